//! Counts what one cut rule makes of the data.

use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::blocks::{Block, Part};
use crate::chunker::{Chunker, Cut, Params, Reason};

const BINS: usize = 12;

/// What one set of parameters has made of the data.
#[derive(Clone, Debug, Default)]
pub struct Analysis {
    pub params: Params,
    pub total_bytes: u64,
    pub unique_bytes: u64,
    /// Repeats included.
    pub chunks: u64,
    pub unique_chunks: u64,
    pub fallback_cuts: u64,
    pub max_size_cuts: u64,
    /// Spent finding cuts, and on nothing else.
    pub cutting: Duration,
    /// Chunks under the minimum size, then in equal steps from there to the maximum.
    histogram: [u64; BINS + 1],
}

/// The rule that cuts every `size` bytes, whatever they are.
pub fn fixed_size(size: u32) -> Params {
    Params { min_size: size, max_size: size, seq_length: 1, fallback: false, ..Params::default() }
}

impl Analysis {
    fn step(&self) -> u32 {
        (self.params.max_size - self.params.min_size).div_ceil(BINS as u32).max(1)
    }

    /// The smallest size of each bin, and its number of chunks.
    pub fn histogram(&self) -> impl Iterator<Item = (u32, u64)> {
        let starts = [0]
            .into_iter()
            .chain((self.params.min_size..=self.params.max_size).step_by(self.step() as usize));
        starts.zip(self.histogram)
    }

    pub fn savings(&self) -> f64 {
        (self.total_bytes - self.unique_bytes) as f64 / self.total_bytes.max(1) as f64
    }

    pub fn mean_size(&self) -> f64 {
        self.total_bytes as f64 / self.chunks.max(1) as f64
    }

    pub fn fallback_share(&self) -> f64 {
        self.fallback_cuts as f64 / self.chunks.max(1) as f64
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.total_bytes as f64 / self.cutting.as_secs_f64().max(1e-9)
    }
}

/// Cuts blocks with one set of parameters, and counts the result.
pub(super) struct Meter {
    chunker: Chunker,
    seen: HashSet<u128>,
    /// The bytes at the end of the last block that were not yet cut.
    uncut: usize,
    pub analysis: Analysis,
}

impl Meter {
    pub fn new(chunker: Chunker) -> Self {
        let analysis = Analysis { params: *chunker.params(), ..Analysis::default() };
        Self { chunker, seen: HashSet::default(), uncut: 0, analysis }
    }

    pub fn take(&mut self, block: &Block) {
        let mut cuts: Vec<(usize, Cut)> = Vec::new();
        let started = Instant::now();
        for Part { range: part, ends_file } in &block.parts {
            let mut start = part.start - self.uncut;
            let least_to_see = if *ends_file { 1 } else { self.chunker.lookahead() };
            while part.end - start >= least_to_see {
                let cut = self.chunker.cut(&block.data[start..part.end]);
                cuts.push((start, cut));
                start += cut.len;
            }
            self.uncut = part.end - start;
        }
        let analysis = &mut self.analysis;
        analysis.cutting += started.elapsed();

        for (start, Cut { len, reason }) in cuts {
            let hash = blake3::hash(&block.data[start..start + len]);
            if self.seen.insert(u128::from_le_bytes(hash.as_bytes().as_chunks().0[0])) {
                analysis.unique_bytes += len as u64;
                analysis.unique_chunks += 1;
            }
            analysis.total_bytes += len as u64;
            analysis.chunks += 1;
            analysis.fallback_cuts += u64::from(reason == Reason::Fallback);
            analysis.max_size_cuts += u64::from(reason == Reason::MaxSize);
            let bin = (len as u32)
                .checked_sub(analysis.params.min_size)
                .map_or(0, |above| 1 + above / analysis.step());
            analysis.histogram[BINS.min(bin as usize)] += 1;
        }
    }
}
