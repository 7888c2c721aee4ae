//! The flags that set the parameters of the chunker.

use anyhow::Result;
use clap::{Args, ValueEnum};
use seqbak::chunker::{Chunker, Kernel, Mode, Params};
use seqbak::internal::{Error, parse_size};

fn parse_small_size(text: &str) -> Result<u32, String> {
    parse_size(text)?.try_into().map_err(|_| format!("{text:?} is too large"))
}

pub fn preset_name(size: u32) -> String {
    if size >= 1 << 20 { format!("{}M", size >> 20) } else { format!("{}K", size >> 10) }
}

fn parse_preset(text: &str) -> Result<Params, String> {
    let size = parse_small_size(text)?;
    // "16KB" means the 16K preset too.
    let named = Params::preset_sizes().find(|&preset| {
        preset == size || parse_small_size(&(preset_name(preset) + "B")) == Ok(size)
    });
    named.and_then(Params::preset).ok_or_else(|| {
        let presets: Vec<String> = Params::preset_sizes().map(preset_name).collect();
        format!(
            "the presets are {}; `seqbak tune` finds parameters for other sizes",
            presets.join(", ")
        )
    })
}

#[derive(Clone, Copy, ValueEnum)]
enum Direction {
    Increasing,
    Decreasing,
}

#[derive(Args)]
#[command(next_help_heading = "Chunking")]
pub struct ChunkerArgs {
    /// Preset: 4K, 8K, 16K, 64K, 256K or 1M [default: 16K]
    #[arg(long, value_name = "SIZE", value_parser = parse_preset)]
    chunk_size: Option<Params>,
    /// Cut at runs of rising or of falling bytes
    #[arg(long, value_enum, default_value = "increasing")]
    mode: Direction,
    /// Where there is no run, cut at the maximum size and not by content
    #[arg(long)]
    no_fallback: bool,
    /// Smallest chunk, in place of the preset's
    #[arg(long, value_name = "SIZE", value_parser = parse_small_size)]
    min_size: Option<u32>,
    /// Largest chunk, in place of the preset's
    #[arg(long, value_name = "SIZE", value_parser = parse_small_size)]
    max_size: Option<u32>,
    /// Steps in a run that ends a chunk
    #[arg(long, value_name = "N")]
    seq_length: Option<u32>,
    /// Opposing steps that cause a skip
    #[arg(long, value_name = "N")]
    skip_trigger: Option<u32>,
    /// Bytes to skip; 0 scans them all
    #[arg(long, value_name = "SIZE", value_parser = parse_small_size)]
    skip_size: Option<u32>,
}

impl ChunkerArgs {
    pub fn chunker(&self, kernel: Kernel) -> Result<Chunker, Error> {
        let mut params = self.chunk_size.unwrap_or_default();
        params.mode = if matches!(self.mode, Direction::Decreasing) {
            Mode::Decreasing
        } else {
            Mode::Increasing
        };
        params.fallback = !self.no_fallback;
        params.min_size = self.min_size.unwrap_or(params.min_size);
        params.max_size = self.max_size.unwrap_or(params.max_size);
        params.seq_length = self.seq_length.unwrap_or(params.seq_length);
        params.skip_trigger = self.skip_trigger.unwrap_or(params.skip_trigger);
        params.skip_size = self.skip_size.unwrap_or(params.skip_size);
        Ok(Chunker::new(params, kernel)?)
    }
}
