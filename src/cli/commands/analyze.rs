//! `seqbak analyze` shows what deduplication would save on some data.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use seqbak::chunker::{Mode, Params};
use seqbak::internal::{Analysis, analyze, fixed_size};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::flags::{ChunkerArgs, preset_name};
use crate::cli::output::format::{count, percent, size, table};
use crate::cli::session::Session;

const BAR_WIDTH: u64 = 40;

#[derive(Args)]
#[command(
    after_help = "Give it several versions of your data to see what later backups would save."
)]
pub struct AnalyzeArgs {
    /// Files and folders
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Set every preset, both modes and fixed-size chunks side by side
    #[arg(long)]
    compare: bool,
    #[command(flatten)]
    chunker: ChunkerArgs,
}

pub fn mode_name(mode: Mode) -> &'static str {
    if mode == Mode::Decreasing { "decreasing" } else { "increasing" }
}

/// What one set of parameters makes of the data.
#[derive(Serialize)]
pub struct FiguresJson {
    total_bytes: u64,
    unique_bytes: u64,
    dedup_savings: f64,
    chunks: u64,
    unique_chunks: u64,
    mean_chunk_size: u64,
    fallback_share: f64,
    chunking_bytes_per_second: u64,
}

impl FiguresJson {
    pub fn new(analysis: &Analysis) -> Self {
        Self {
            total_bytes: analysis.total_bytes,
            unique_bytes: analysis.unique_bytes,
            dedup_savings: analysis.savings(),
            chunks: analysis.chunks,
            unique_chunks: analysis.unique_chunks,
            mean_chunk_size: analysis.mean_size().round() as u64,
            fallback_share: analysis.fallback_share(),
            chunking_bytes_per_second: analysis.bytes_per_second().round() as u64,
        }
    }
}

#[derive(Serialize)]
struct AnalyzeJson<'a> {
    #[serde(flatten)]
    figures: FiguresJson,
    kernel: &'static str,
    histogram: Vec<BinJson>,
    compare: Vec<ComparedJson<'a>>,
    errors: u64,
}

#[derive(Serialize)]
struct BinJson {
    from: u32,
    chunks: u64,
}

#[derive(Serialize)]
struct ComparedJson<'a> {
    name: &'a str,
    #[serde(flatten)]
    figures: FiguresJson,
}

/// One row of `--compare`.
struct Alternative {
    name: String,
    params: Params,
}

fn speed(analysis: &Analysis) -> String {
    format!("{:.1} GB/s", analysis.bytes_per_second() / 1e9)
}

/// Every preset in both modes, and fixed-size chunks of its size.
fn alternatives(fallback: bool) -> Vec<Alternative> {
    let mut alternatives = Vec::new();
    for size in Params::preset_sizes() {
        let Some(mut params) = Params::preset(size) else { continue };
        let preset = preset_name(size);
        params.fallback = fallback;
        for mode in [Mode::Increasing, Mode::Decreasing] {
            params.mode = mode;
            alternatives
                .push(Alternative { name: format!("{preset} {}", mode_name(mode)), params });
        }
        alternatives
            .push(Alternative { name: format!("{preset} fixed"), params: fixed_size(size) });
    }
    alternatives
}

fn describe(analysis: &Analysis, kernel: &str) -> String {
    let mut lines = vec![
        format!(
            "data      {} in {} of mean size {}",
            size(analysis.total_bytes),
            count(analysis.chunks, "chunk"),
            size(analysis.mean_size() as u64)
        ),
        format!(
            "unique    {} ({} saved by deduplication, before any compression)",
            size(analysis.unique_bytes),
            percent(analysis.savings())
        ),
        format!("fallback  {} of cuts", percent(analysis.fallback_share())),
        format!(
            "speed     {} finding cuts ({kernel}, one core)\n\nchunk sizes from",
            speed(analysis)
        ),
    ];
    let tallest = analysis.histogram().map(|(_, chunks)| chunks).max().unwrap_or(0).max(1);
    for (from, chunks) in analysis.histogram() {
        let bar = "#".repeat((chunks * BAR_WIDTH).div_ceil(tallest) as usize);
        let width = BAR_WIDTH as usize;
        lines.push(format!(
            "{:>11}  {bar:<width$} {:>6}",
            size(from.into()),
            percent(chunks as f64 / analysis.chunks.max(1) as f64)
        ));
    }
    lines.join("\n")
}

fn row((alternative, analysis): (&Alternative, &Analysis)) -> [String; 6] {
    let or_dash = |text: String| {
        if analysis.params.min_size == analysis.params.max_size { "-".to_owned() } else { text }
    };
    let savings = percent(analysis.savings());
    let mean = size(analysis.mean_size() as u64);
    [
        alternative.name.clone(),
        savings,
        mean,
        analysis.chunks.to_string(),
        or_dash(percent(analysis.fallback_share())),
        or_dash(speed(analysis)),
    ]
}

impl AnalyzeArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let kernel = session.context.kernel;
        let chosen = *self.chunker.chunker(kernel)?.params();
        let alternatives = if self.compare { alternatives(chosen.fallback) } else { Vec::new() };
        let mut all_params: Vec<Params> = alternatives.iter().map(|each| each.params).collect();
        let chosen_position =
            all_params.iter().position(|&params| params == chosen).unwrap_or(all_params.len());
        if chosen_position == all_params.len() {
            all_params.push(chosen);
        }
        let (analyses, unreadable) = analyze(&session.context, &self.paths, &all_params)?;
        let main = &analyses[chosen_position];
        let compared = || alternatives.iter().zip(&analyses);

        ui.document(&AnalyzeJson {
            figures: FiguresJson::new(main),
            kernel: kernel.name(),
            histogram: main.histogram().map(|(from, chunks)| BinJson { from, chunks }).collect(),
            compare: compared()
                .map(|(each, analysis)| ComparedJson {
                    name: &each.name,
                    figures: FiguresJson::new(analysis),
                })
                .collect(),
            errors: unreadable,
        });
        if !ui.json {
            ui.line(describe(main, kernel.name()))?;
            if self.compare {
                let headings =
                    ["Chunking", ">Saved", ">Mean size", ">Chunks", ">Fallback", ">Speed"];
                ui.line(format_args!("\n{}", table(headings, compared().map(row))))?;
            }
        }
        if unreadable > 0 {
            ui.complain(&format!(
                "{} could not be read, and so not counted",
                count(unreadable, "path")
            ));
        }
        Ok(Exit::failed_if(unreadable > 0))
    }
}
