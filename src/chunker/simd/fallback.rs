//! The search for the lowest-scoring window, a vector of windows at a time.

use super::Simd;
use super::arch::prefetch;
use crate::chunker::cutter::{STRETCH, STRETCH_BYTES};
use crate::chunker::{WINDOW, scalar};

/// Scores the `S::BYTES` windows from `at` on, and keeps the lowest of each four.
///
/// # Safety
///
/// The CPU must have the features of `S`, and `S::BYTES + WINDOW - 1` bytes must be readable.
#[inline(always)]
pub(super) unsafe fn lowest_scores<S: Simd>(at: *const u8) -> S::Words {
    // SAFETY: passed on from the caller.
    unsafe {
        let front = S::min(S::scores(at), S::scores(at.add(1)));
        let back = S::min(S::scores(at.add(2)), S::scores(at.add(3)));
        S::min(front, back)
    }
}

/// Only the stretch with the lowest score is searched for the window's position.
///
/// # Safety
///
/// The CPU must have the features of `S`.
#[inline(always)]
pub(super) unsafe fn lowest_window<S: Simd>(region: &[u8]) -> usize {
    let Some(last) = region.len().checked_sub(STRETCH_BYTES) else {
        return scalar::lowest_window(region);
    };
    let mut lowest = u32::MAX;
    let mut best = 0;
    let mut next = 0;
    // SAFETY: a stretch reads `STRETCH_BYTES` bytes, and none starts after `last`. The
    // caller vouches for the CPU.
    unsafe {
        while next < last + STRETCH {
            // The final stretch overlaps the one before it, which wins any tie.
            let start = next.min(last);
            let stretch = region.as_ptr().add(start);
            let mut low = S::scores(stretch);
            for offset in (0..STRETCH).step_by(S::BYTES) {
                if offset % 64 == 0 {
                    // Data without runs tends to go on, so the next chunk will need all this.
                    prefetch(region, start + offset + region.len());
                }
                low = S::min(low, lowest_scores::<S>(stretch.add(offset)));
            }
            let low = S::lowest_lane(low);
            (lowest, best) =
                std::hint::select_unpredictable(low < lowest, (low, start), (lowest, best));
            next += STRETCH;
        }
        for offset in (best..best + STRETCH).step_by(S::BYTES) {
            let mut first = usize::MAX;
            for shift in 0..WINDOW {
                let lanes = S::lanes_equal(S::scores(region.as_ptr().add(offset + shift)), lowest);
                if lanes != 0 {
                    first = first.min(offset + shift + WINDOW * lanes.trailing_zeros() as usize);
                }
            }
            if first != usize::MAX {
                return first;
            }
        }
    }
    unreachable!("the lowest score came from this stretch")
}
