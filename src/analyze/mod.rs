//! What chunking would save on some data, and which parameters suit it. No repository is involved.

mod blocks;
mod measure;
mod tune;

use std::path::PathBuf;

pub use measure::{Analysis, fixed_size};
pub use tune::{Candidate, Tuning, tune};

use crate::chunker::{Chunker, Params};
use crate::error::Result;
use crate::runtime::{Context, Phase, parallel};
use blocks::{Files, read_blocks};
use measure::Meter;

/// Reads the files once and chunks them with each of `rules`. Also returns how many paths could not
/// be read.
pub fn analyze(
    context: &Context,
    paths: &[PathBuf],
    rules: &[Params],
) -> Result<(Vec<Analysis>, u64)> {
    let mut meters = rules
        .iter()
        .map(|&params| Ok(Meter::new(Chunker::new(params, context.kernel)?)))
        .collect::<Result<Vec<_>>>()?;
    let mut files = Files::find(context, paths)?;
    context.reporter.phase(Phase::Analyzing);
    context.reporter.expect(files.list.iter().map(|(_, size)| size).sum());
    let overlap = rules.iter().map(|params| params.max_size as usize).max().unwrap_or(0);
    read_blocks(context, &mut files, u64::MAX, overlap, |block| {
        parallel::for_each(
            context.threads,
            meters.iter_mut(),
            || Ok(()),
            |(), meter| {
                meter.take(block);
                Ok(())
            },
        )
    })?;
    Ok((meters.into_iter().map(|meter| meter.analysis).collect(), files.unreadable))
}
