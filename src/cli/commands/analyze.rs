use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use seqbak::chunker::{Mode, Params};
use seqbak::internal::{Analysis, analyze, fixed_size};
use serde_json::{Value, json};

use crate::cli::args::{ChunkerArgs, preset_name};
use crate::cli::exit::Exit;
use crate::cli::format::{count, merged, percent, size, table};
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

pub fn figures(analysis: &Analysis) -> Value {
    json!({
        "total_bytes": analysis.total_bytes,
        "unique_bytes": analysis.unique_bytes,
        "dedup_savings": analysis.savings(),
        "chunks": analysis.chunks,
        "unique_chunks": analysis.unique_chunks,
        "mean_chunk_size": analysis.mean_size().round() as u64,
        "fallback_share": analysis.fallback_share(),
        "chunking_bytes_per_second": analysis.bytes_per_second().round() as u64,
    })
}

fn speed(analysis: &Analysis) -> String {
    format!("{:.1} GB/s", analysis.bytes_per_second() / 1e9)
}

fn rivals(fallback: bool) -> Vec<(String, Params)> {
    let mut rules = Vec::new();
    for (size, mut params) in
        Params::preset_sizes().filter_map(|size| Some((size, Params::preset(size)?)))
    {
        for mode in [Mode::Increasing, Mode::Decreasing] {
            (params.mode, params.fallback) = (mode, fallback);
            rules.push((format!("{} {}", preset_name(size), mode_name(mode)), params));
        }
        rules.push((format!("{} fixed", preset_name(size)), fixed_size(size)));
    }
    rules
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
        let (bar, width) =
            ("#".repeat((chunks * BAR_WIDTH).div_ceil(tallest) as usize), BAR_WIDTH as usize);
        lines.push(format!(
            "{:>11}  {bar:<width$} {:>6}",
            size(from.into()),
            percent(chunks as f64 / analysis.chunks.max(1) as f64)
        ));
    }
    lines.join("\n")
}

fn row((name, analysis): &(String, Analysis)) -> [String; 6] {
    let or_dash = |text: String| {
        if analysis.params.min_size == analysis.params.max_size { "-".to_owned() } else { text }
    };
    let (savings, mean) = (percent(analysis.savings()), size(analysis.mean_size() as u64));
    [
        name.clone(),
        savings,
        mean,
        analysis.chunks.to_string(),
        or_dash(percent(analysis.fallback_share())),
        or_dash(speed(analysis)),
    ]
}

impl AnalyzeArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let (ui, kernel) = (&session.ui, session.context.kernel);
        let chosen = *self.chunker.chunker(kernel)?.params();
        let (names, mut rules): (Vec<String>, Vec<Params>) =
            if self.compare { rivals(chosen.fallback) } else { Vec::new() }.into_iter().unzip();
        let at = rules.iter().position(|&params| params == chosen).unwrap_or_else(|| {
            rules.push(chosen);
            rules.len() - 1
        });
        let (analyses, unreadable) = analyze(&session.context, &self.paths, &rules)?;
        let (main, compared) =
            (analyses[at].clone(), names.into_iter().zip(analyses).collect::<Vec<_>>());

        let histogram: Value = main
            .histogram()
            .map(|(from, chunks)| json!({ "from": from, "chunks": chunks }))
            .collect();
        let rows: Value = compared
            .iter()
            .map(|(name, analysis)| merged(figures(analysis), json!({ "name": name })))
            .collect();
        ui.document(&merged(figures(&main), json!({ "kernel": kernel.name(), "histogram": histogram, "compare": rows, "errors": unreadable })))?;
        if !ui.json {
            ui.line(describe(&main, kernel.name()))?;
            if self.compare {
                ui.line(format_args!(
                    "\n{}",
                    table(
                        ["Chunking", ">Saved", ">Mean size", ">Chunks", ">Fallback", ">Speed"],
                        compared.iter().map(row)
                    )
                ))?;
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
