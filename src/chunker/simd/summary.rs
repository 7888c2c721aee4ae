//! One pass over a stretch, which looks for runs and scores the windows.

use super::Simd;
use super::arch::prefetch;
use super::fallback::lowest_scores;
use crate::chunker::cutter::{LEAD, STRETCH, STRETCH_BYTES, Summary};
use crate::chunker::scan::{BLOCK, run_ends};
use crate::chunker::{Mode, Params, WINDOW};

/// Stretches are mostly read in order, so the bytes this far ahead are asked for early.
const PREFETCH_DISTANCE: usize = 4096;

/// # Safety
///
/// The CPU must have the features of `S`.
#[inline(always)]
pub(super) unsafe fn summarize<S: Simd>(params: &Params, data: &[u8], start: usize) -> Summary {
    // SAFETY: passed on from the caller.
    unsafe {
        // The presets' length is a constant here, which unrolls `run_ends`.
        match (params.mode, params.seq_length) {
            (Mode::Increasing, 5) => pass::<S>(data, start, false, 5),
            (Mode::Decreasing, 5) => pass::<S>(data, start, true, 5),
            (mode, length) => pass::<S>(data, start, mode == Mode::Decreasing, length),
        }
    }
}

#[inline(always)]
unsafe fn pass<S: Simd>(data: &[u8], start: usize, flip: bool, length: u32) -> Summary {
    assert!(start >= LEAD && start + STRETCH_BYTES <= data.len());
    // SAFETY: all reads are between `start - LEAD` and `start + STRETCH_BYTES`. The caller vouches
    // for the CPU.
    unsafe {
        let stretch = data.as_ptr().add(start);
        // A run counts for the window that ends with its last byte.
        let last_bytes = stretch.add(WINDOW - 1);
        let mut earlier_steps = steps_with::<S>(last_bytes.sub(BLOCK), flip);
        let mut may_have_run = false;
        let mut lowest = S::scores(stretch);
        for block in (0..STRETCH).step_by(BLOCK) {
            prefetch(data, start + block + PREFETCH_DISTANCE);
            let steps = steps_with::<S>(last_bytes.add(block), flip);
            may_have_run |= run_ends(steps, length) != 0;
            may_have_run |= earlier_steps.leading_ones() + steps.trailing_ones() >= length;
            earlier_steps = steps;
            for offset in (block..block + BLOCK).step_by(S::BYTES) {
                lowest = S::min(lowest, lowest_scores::<S>(stretch.add(offset)));
            }
        }
        Summary { lowest_score: S::lowest_lane(lowest), may_have_run }
    }
}

/// The steps in the direction of a run, as [`Simd::steps`] gives them.
#[inline(always)]
unsafe fn steps_with<S: Simd>(at: *const u8, flip: bool) -> u64 {
    // SAFETY: passed on from the caller.
    let (rising, falling) = unsafe { S::steps(at) };
    if flip { falling } else { rising }
}
