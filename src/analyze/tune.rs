//! The parameter search of the SeqCDC paper: simulate on random data to find parameters that give
//! the wanted size, then rank those on a sample.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::blocks::{Block, Files, Part, read_blocks};
use super::measure::{Analysis, Meter};
use crate::chunker::{Chunker, Mode, Params};
use crate::common::SplitMix;
use crate::error::{Result, refused};
use crate::runtime::{Context, Phase, parallel};

const SMALLEST_TARGET: u64 = 256;
const LARGEST_TARGET: u64 = 4 << 20;
const SAMPLE_BYTES: u64 = 256 << 20;
/// Chunks for each estimate of a mean.
const TRIALS: usize = 400;
/// How far from the target a candidate's mean on random data may be.
const TOLERANCE: f64 = 0.2;
/// What a chunk's id costs in tables and trees, so that smaller chunks do not win for nothing.
const BYTES_PER_CHUNK: u64 = 70;

/// One set of parameters that gives about the wanted chunk size.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub mean_on_random: f64,
    pub on_sample: Analysis,
}

/// The result of a search for parameters.
#[derive(Debug)]
pub struct Tuning {
    /// Best first.
    pub candidates: Vec<Candidate>,
    pub unreadable: u64,
}

fn mean_on_random(context: &Context, params: Params, noise: &[u8]) -> Result<f64> {
    context.cancel.check()?;
    let chunker = Chunker::new(params, context.kernel)?;
    let mut random = SplitMix(2);
    let total: usize = (0..TRIALS)
        .map(|_| chunker.cut(&noise[random.below(noise.len() - chunker.lookahead())..]).len)
        .sum();
    Ok(total as f64 / TRIALS as f64)
}

/// Of the skip sizes that are 0 or a power of two, the one that brings the mean closest to `target`.
fn fit_skip(
    context: &Context,
    base: Params,
    target: u32,
    noise: &[u8],
) -> Result<Option<(Params, f64)>> {
    let miss = |mean: f64| (mean / f64::from(target) - 1.0).abs();
    let mut best: Option<(Params, f64)> = None;
    // Without a skip the trigger is of no account, so that case is tried with one trigger only.
    let none = (base.skip_trigger == Params::default().skip_trigger).then_some(0);
    for skip_size in
        none.into_iter().chain((5..).map(|power| 1 << power).take_while(|&size| size <= target / 4))
    {
        let params = Params { skip_size, ..base };
        let mean = mean_on_random(context, params, noise)?;
        if miss(mean) <= best.map_or(TOLERANCE, |(_, mean)| miss(mean)) {
            best = Some((params, mean));
        }
        if mean > f64::from(target) {
            break;
        }
    }
    Ok(best)
}

fn simulate(context: &Context, target: u32) -> Result<Vec<(Params, f64)>> {
    let noise = SplitMix(1).bytes((64 * target as usize).clamp(8 << 20, 128 << 20));
    let mut grid = Vec::new();
    // A run of n steps turns up about once in (n + 1)! bytes; far rarer than a chunk is of no use.
    let spacing = |steps: u32| (2..=u64::from(steps) + 1).product::<u64>();
    for seq_length in (3..=10)
        .filter(|&steps| (u64::from(target) / 200..=u64::from(target)).contains(&spacing(steps)))
    {
        for (min_size, skip_trigger) in [target / 4, target / 2]
            .into_iter()
            .flat_map(|min| [50, 100, 400].map(|trigger| (min, trigger)))
        {
            grid.push(Params {
                min_size,
                max_size: 2 * target,
                seq_length,
                skip_trigger,
                ..Params::default()
            });
        }
    }
    let fitted =
        parallel::map(context.threads, &grid, |&base| fit_skip(context, base, target, &noise))?;
    // Random data has no direction, so one simulation serves both modes.
    let both = |(params, mean): (Params, f64)| {
        [Mode::Increasing, Mode::Decreasing].map(|mode| (Params { mode, ..params }, mean))
    };
    Ok(fitted.into_iter().flatten().flat_map(both).collect())
}

/// Random data, and a copy of it with a few bytes inserted every ten chunks or so.
fn synthetic_sample(target: usize) -> Vec<Block> {
    let mut random = SplitMix(3);
    let mut data = random.bytes((2000 * target).min(SAMPLE_BYTES as usize / 2));
    let len = data.len();
    let mut at = 0;
    while at < len {
        let end = len.min(at + 1 + random.below(20 * target));
        data.extend_from_within(at..end);
        let inserted = 1 + random.below(200);
        data.extend(random.bytes(inserted));
        at = end;
    }
    let parts = [0..len, len..data.len()].map(|range| Part { range, ends_file: true });
    vec![Block { parts: parts.into(), data }]
}

/// The starts of files. They are picked by name, so that versions of one file are picked together.
fn real_sample(context: &Context, files: &mut Files, target: u32) -> Result<Vec<Block>> {
    let sampled = |list: &[(PathBuf, u64)], cap: u64| {
        list.iter().map(|(_, size)| cap.min(*size)).sum::<u64>()
    };
    let mut cap = SAMPLE_BYTES;
    while sampled(&files.list, cap) > SAMPLE_BYTES && cap > 32 * u64::from(target) {
        cap -= cap / 8;
    }
    files.list.sort_by_cached_key(|(path, _)| {
        *blake3::hash(path.file_name().unwrap_or_default().as_bytes()).as_bytes()
    });
    let mut total = 0;
    files.list.retain(|(_, size)| {
        total += cap.min(*size);
        total <= SAMPLE_BYTES
    });
    if total == 0 {
        return refused("the paths hold no data to tune on");
    }
    let mut blocks = Vec::new();
    read_blocks(context, files, cap, 2 * target as usize, |block| {
        blocks.push(block.clone());
        Ok(())
    })?;
    Ok(blocks)
}

/// Finds parameters whose mean chunk size is near `target`, and ranks them on a sample of `paths`.
/// With no `paths`, the ranking is on random data with scattered insertions.
pub fn tune(context: &Context, target: u64, paths: &[PathBuf]) -> Result<Tuning> {
    if !(SMALLEST_TARGET..=LARGEST_TARGET).contains(&target) {
        return refused(format!(
            "the target is {target} bytes, but must be from {SMALLEST_TARGET} bytes to 4 MiB"
        ));
    }
    let target = target as u32;
    let mut files = Files::find(context, paths)?;
    let sample = if paths.is_empty() {
        synthetic_sample(target as usize)
    } else {
        real_sample(context, &mut files, target)?
    };
    let simulated = simulate(context, target)?;
    context.reporter.phase(Phase::Ranking);
    context.reporter.expect(
        simulated.len() as u64 * sample.iter().map(|block| block.data.len() as u64).sum::<u64>(),
    );
    let mut candidates =
        parallel::map(context.threads, &simulated, |&(params, mean_on_random)| {
            let mut meter = Meter::new(Chunker::new(params, context.kernel)?);
            for block in &sample {
                context.cancel.check()?;
                meter.take(block);
                context.reporter.advance(block.data.len() as u64);
            }
            Ok(Candidate { mean_on_random, on_sample: meter.analysis })
        })?;
    candidates.sort_by_key(|Candidate { on_sample, .. }| {
        on_sample.unique_bytes + BYTES_PER_CHUNK * on_sample.chunks
    });
    if candidates.is_empty() {
        return refused(format!(
            "no parameters were found that give chunks of about {target} bytes; try a size near it"
        ));
    }
    Ok(Tuning { candidates, unreadable: files.unreadable })
}
