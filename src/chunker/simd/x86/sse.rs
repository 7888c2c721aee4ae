//! SSE4.1: 16 bytes a vector.

use std::arch::x86_64::*;

use crate::chunker::cutter::Summary;
use crate::chunker::simd::{self, Simd, fallback, summary};
use crate::chunker::{Params, SCORE_ADDEND, SCORE_FACTOR, scan};

#[target_feature(enable = "sse4.1,popcnt")]
pub(super) fn find_sequence(params: &Params, data: &[u8]) -> Option<usize> {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { simd::find_sequence::<Sse>(params, data) }
}

#[target_feature(enable = "sse4.1,popcnt")]
pub(super) fn lowest_window(region: &[u8]) -> usize {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { fallback::lowest_window::<Sse>(region) }
}

#[target_feature(enable = "sse4.1,popcnt")]
pub(super) fn summarize(params: &Params, data: &[u8], start: usize) -> Summary {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { summary::summarize::<Sse>(params, data, start) }
}

#[derive(Clone, Copy)]
pub(super) struct Sse;

// Each method is intrinsics alone, under the contract of the trait.
#[allow(unsafe_op_in_unsafe_fn)]
impl Simd for Sse {
    type Words = __m128i;
    const BYTES: usize = 16;

    #[inline(always)]
    unsafe fn steps(at: *const u8) -> (u64, u64) {
        // The compare is signed; flipping the top bit makes it unsigned.
        let top = _mm_set1_epi8(i8::MIN);
        let mut rising = 0;
        let mut falling = 0;
        for part in [0, 16, 32, 48] {
            let before = _mm_xor_si128(_mm_loadu_si128(at.add(part).sub(1).cast()), top);
            let now = _mm_xor_si128(_mm_loadu_si128(at.add(part).cast()), top);
            rising |= u64::from(_mm_movemask_epi8(_mm_cmpgt_epi8(now, before)) as u32) << part;
            falling |= u64::from(_mm_movemask_epi8(_mm_cmpgt_epi8(before, now)) as u32) << part;
        }
        (rising, falling)
    }

    #[inline(always)]
    unsafe fn select(mask: u64, rank: u32) -> u32 {
        scan::select_by_table(mask, rank)
    }

    #[inline(always)]
    unsafe fn scores(at: *const u8) -> __m128i {
        let sum = _mm_add_epi32(_mm_loadu_si128(at.cast()), _mm_set1_epi32(SCORE_ADDEND as i32));
        _mm_mullo_epi32(sum, _mm_set1_epi32(SCORE_FACTOR as i32))
    }

    #[inline(always)]
    unsafe fn min(a: __m128i, b: __m128i) -> __m128i {
        _mm_min_epu32(a, b)
    }

    #[inline(always)]
    unsafe fn lowest_lane(words: __m128i) -> u32 {
        let halves = _mm_min_epu32(words, _mm_shuffle_epi32::<0b01_00_11_10>(words));
        _mm_cvtsi128_si32(_mm_min_epu32(halves, _mm_shuffle_epi32::<0b10_11_00_01>(halves))) as u32
    }

    #[inline(always)]
    unsafe fn lanes_equal(words: __m128i, value: u32) -> u32 {
        _mm_movemask_ps(_mm_castsi128_ps(_mm_cmpeq_epi32(words, _mm_set1_epi32(value as i32))))
            as u32
    }
}
