//! The kernel without vector instructions. It compares eight bytes at a time in an ordinary word.

use super::cutter::{STRETCH, STRETCH_BYTES};
use super::scan::{self, BLOCK, BlockOps};
use super::{Params, SCORE_ADDEND, SCORE_FACTOR, WINDOW};

/// The top bit of each byte of a word.
const TOPS: u64 = 0x8080_8080_8080_8080;
/// Multiplying by this moves those eight bits to the top byte, in their order.
const GATHER: u64 = 0x0002_0408_1020_4081;

/// Bit `k` says that byte `k` of `a` is less than byte `k` of `b`.
fn bytes_less(a: u64, b: u64) -> u64 {
    // With its top bit set, no byte borrows from the next. It loses that bit if its other seven are less.
    let low_bits_less = !((a | TOPS) - (b & !TOPS));
    let tops_differ = a ^ b;
    let less = (tops_differ & b) | (!tops_differ & low_bits_less);
    (less & TOPS).wrapping_mul(GATHER) >> 56
}

#[derive(Clone, Copy)]
struct Words;

impl BlockOps for Words {
    #[inline(always)]
    fn steps(self, bytes: &[u8; BLOCK + 1]) -> (u64, u64) {
        let earlier_words = bytes.as_chunks().0;
        let later_words = bytes[1..].as_chunks().0;
        let mut rising = 0;
        let mut falling = 0;
        for number in 0..BLOCK / 8 {
            let earlier = u64::from_le_bytes(earlier_words[number]);
            let later = u64::from_le_bytes(later_words[number]);
            rising |= bytes_less(earlier, later) << (8 * number);
            falling |= bytes_less(later, earlier) << (8 * number);
        }
        (rising, falling)
    }

    #[inline(always)]
    fn select(self, mask: u64, rank: u32) -> u32 {
        scan::select_by_table(mask, rank)
    }
}

pub(super) fn find_sequence(params: &Params, data: &[u8]) -> Option<usize> {
    scan::find_sequence(Words, params, data)
}

fn scores(bytes: &[u8]) -> impl Iterator<Item = u32> {
    let score = |window: &[u8; WINDOW]| {
        u32::from_le_bytes(*window).wrapping_add(SCORE_ADDEND).wrapping_mul(SCORE_FACTOR)
    };
    bytes.array_windows().map(score)
}

/// A minimum needs no branches, so only the stretch with the lowest score is searched for its position.
pub(super) fn lowest_window(region: &[u8]) -> usize {
    let stretch_at = |start: usize| &region[start..region.len().min(start + STRETCH_BYTES)];
    let mut lowest = u32::MAX;
    let mut best_start = 0;
    for start in (0..region.len()).step_by(STRETCH) {
        let low = scores(stretch_at(start)).fold(u32::MAX, u32::min);
        if low < lowest {
            lowest = low;
            best_start = start;
        }
    }
    best_start + scores(stretch_at(best_start)).take_while(|score| *score != lowest).count()
}
