//! Cuts one input from start to end, and looks at data without runs only once.
//!
//! In such data [`Chunker::cut`] scans a chunk's bytes for a run and then scores them, and the next
//! chunk starts among those bytes. But whether a stretch of the input has a run, and its lowest
//! score, do not depend on where a chunk starts. So both are worked out in one pass, and kept.

use std::collections::VecDeque;
use std::hint::select_unpredictable;
use std::iter::once;

use super::kernel::Vector;
use super::{Chunker, Cut, Reason, WINDOW, is_constant};

/// How many windows make a stretch.
pub(super) const STRETCH: usize = 512;
/// The bytes that those windows cover.
pub(super) const STRETCH_BYTES: usize = STRETCH + WINDOW - 1;
/// A run may begin this many bytes before its stretch.
pub(super) const LEAD: usize = 64;

/// What a kernel has found in one stretch.
#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    pub lowest_score: u32,
    /// It is false only if no run ends with one of its windows, whatever a scan skips.
    pub may_have_run: bool,
}

/// Gives the same cuts as [`Chunker::cut`] for the chunks of one input, one after the other.
#[derive(Debug)]
pub(crate) struct Cutter {
    chunker: Chunker,
    /// Whether the last chunk had no run, in which case the next probably has none either.
    expects_no_run: bool,
    /// The summaries of adjacent stretches, in order.
    known: VecDeque<Summary>,
    /// Where the first of those starts, counted from the start of the next chunk.
    known_from: usize,
}

/// Where in a chunk the window before its earliest cut starts.
fn first_window(chunker: &Chunker) -> usize {
    chunker.params.min_size as usize - WINDOW
}

impl Cutter {
    pub fn new(chunker: Chunker) -> Self {
        Self {
            chunker,
            expects_no_run: false,
            known: VecDeque::new(),
            known_from: first_window(&chunker),
        }
    }

    pub fn chunker(&self) -> &Chunker {
        &self.chunker
    }

    /// Where the next chunk ends. `data` starts where the last chunk ended, and is the rest of the
    /// input or at least [`Chunker::lookahead`] bytes of it.
    pub fn cut(&mut self, data: &[u8]) -> Cut {
        let cut = match self.chunker.kernel.0 {
            Some(vector) if self.can_use_stretches(data) => self.cut_by_stretches(vector, data),
            _ => self.chunker.cut(data),
        };
        self.advance(cut.len);
        self.expects_no_run = matches!(cut.reason, Reason::Fallback | Reason::MaxSize);
        cut
    }

    fn can_use_stretches(&self, data: &[u8]) -> bool {
        let min = self.chunker.params.min_size as usize;
        let max = self.chunker.params.max_size as usize;
        self.chunker.params.fallback
            && data.len() > max
            && min > LEAD + WINDOW
            && max - min >= 2 * STRETCH
    }

    fn cut_by_stretches(&mut self, vector: Vector, data: &[u8]) -> Cut {
        let params = self.chunker.params;
        let min = params.min_size as usize;
        let max = params.max_size as usize;
        // Where runs are common, the scan is quickest, since it skips most bytes.
        let mut has_scanned = !self.expects_no_run;
        if has_scanned && let Some(len) = vector.find_sequence(&params, data) {
            return Cut { len, reason: Reason::Sequence };
        }
        if is_constant(&data[min - WINDOW..max]) {
            return Cut { len: max, reason: Reason::MaxSize };
        }

        // The stretches at both ends overlap their neighbours, so that all fit the chunk exactly.
        let first = first_window(&self.chunker);
        let last = max - STRETCH_BYTES;
        let between = (self.known_from..last).step_by(STRETCH);
        let mut best_start = first;
        let mut best_score = u32::MAX;
        for start in once(first).chain(between).chain(once(last)) {
            let summary = self.summary_at(vector, data, start);
            if summary.may_have_run && !has_scanned {
                if let Some(len) = vector.find_sequence(&params, data) {
                    return Cut { len, reason: Reason::Sequence };
                }
                has_scanned = true;
            }
            // The first stretch with the lowest score holds the first window with it.
            let is_lower = summary.lowest_score < best_score;
            best_start = select_unpredictable(is_lower, start, best_start);
            best_score = best_score.min(summary.lowest_score);
        }
        let window = best_start + vector.lowest_window(&data[best_start..][..STRETCH_BYTES]);
        Cut { len: window + WINDOW, reason: Reason::Fallback }
    }

    /// The summary of the stretch at `start`. It is kept if it follows those that are known.
    fn summary_at(&mut self, vector: Vector, data: &[u8], start: usize) -> Summary {
        let distance = start.wrapping_sub(self.known_from);
        if distance.is_multiple_of(STRETCH)
            && let Some(summary) = self.known.get(distance / STRETCH)
        {
            return *summary;
        }
        let summary = vector.summarize(&self.chunker.params, data, start);
        if distance == self.known.len() * STRETCH {
            self.known.push_back(summary);
        }
        summary
    }

    /// Moves past a chunk, and forgets the stretches that start before the next one's first window.
    pub fn advance(&mut self, chunk_len: usize) {
        let first = first_window(&self.chunker);
        let passed = (chunk_len + first).saturating_sub(self.known_from).div_ceil(STRETCH);
        if passed < self.known.len() {
            self.known.drain(..passed);
            self.known_from = self.known_from + passed * STRETCH - chunk_len;
        } else {
            self.known.clear();
            self.known_from = first;
        }
    }
}
