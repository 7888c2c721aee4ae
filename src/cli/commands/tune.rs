//! `seqbak tune` finds chunker parameters.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use seqbak::chunker::Params;
use seqbak::internal::{Candidate, parse_size, tune};
use serde::Serialize;

use super::analyze::{FiguresJson, mode_name};
use crate::cli::exit::Exit;
use crate::cli::output::format::{count, percent, size, table};
use crate::cli::session::Session;

const SHOWN: usize = 10;

#[derive(Args)]
pub struct TuneArgs {
    /// The mean chunk size to aim for, from 256 bytes to 4M
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    target: u64,
    /// Rank the candidates on a sample of this data, best with several versions [default: random data with insertions]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

fn flags(params: &Params) -> String {
    let Params { min_size, max_size, seq_length, skip_trigger, skip_size, mode, .. } = *params;
    format!(
        "--min-size {min_size} --max-size {max_size} --seq-length {seq_length} --skip-trigger {skip_trigger} --skip-size {skip_size} --mode {}",
        mode_name(mode)
    )
}

fn row(Candidate { mean_on_random, on_sample }: &Candidate) -> [String; 8] {
    let params = on_sample.params;
    let [min, steps, trigger, skip] =
        [params.min_size, params.seq_length, params.skip_trigger, params.skip_size]
            .map(|value| value.to_string());
    [
        percent(on_sample.savings()),
        size(on_sample.mean_size() as u64),
        size(*mean_on_random as u64),
        min,
        steps,
        trigger,
        skip,
        mode_name(params.mode).into(),
    ]
}

#[derive(Serialize)]
struct TuneJson {
    flags: String,
    candidates: Vec<CandidateJson>,
}

#[derive(Serialize)]
struct CandidateJson {
    flags: String,
    mean_chunk_size_on_random: u64,
    #[serde(flatten)]
    figures: FiguresJson,
}

impl CandidateJson {
    fn new(Candidate { mean_on_random, on_sample }: &Candidate) -> Self {
        Self {
            flags: flags(&on_sample.params),
            mean_chunk_size_on_random: mean_on_random.round() as u64,
            figures: FiguresJson::new(on_sample),
        }
    }
}

impl TuneArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let tuning = tune(&session.context, self.target, &self.paths)?;
        let best = &tuning.candidates[0].on_sample;
        let candidates = tuning.candidates.iter().map(CandidateJson::new).collect();
        ui.document(&TuneJson { flags: flags(&best.params), candidates });
        if !ui.json {
            let sample =
                if self.paths.is_empty() { "random data with insertions" } else { "your data" };
            ui.line(format_args!(
                "{}, ranked on {} of {sample}:\n",
                count(tuning.candidates.len(), "candidate"),
                size(best.total_bytes)
            ))?;
            let headings = [
                ">Saved",
                ">Mean size",
                ">On random",
                ">Min",
                ">Steps",
                ">Trigger",
                ">Skip",
                "Mode",
            ];
            ui.line(table(headings, tuning.candidates.iter().take(SHOWN).map(row)))?;
            ui.line(format_args!("\nseqbak init {}", flags(&best.params)))?;
        }
        Ok(Exit::failed_if(tuning.unreadable > 0))
    }
}
