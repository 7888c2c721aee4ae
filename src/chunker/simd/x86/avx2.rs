//! AVX2: 32 bytes a vector.

use std::arch::x86_64::*;

use super::sse::Sse;
use crate::chunker::cutter::Summary;
use crate::chunker::simd::{self, Simd, fallback, summary};
use crate::chunker::{Params, SCORE_ADDEND, SCORE_FACTOR, scan};

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub(super) fn find_sequence<const PDEP: bool>(params: &Params, data: &[u8]) -> Option<usize> {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { simd::find_sequence::<Avx2<PDEP>>(params, data) }
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub(super) fn lowest_window(region: &[u8]) -> usize {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { fallback::lowest_window::<Avx2<false>>(region) }
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub(super) fn summarize(params: &Params, data: &[u8], start: usize) -> Summary {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { summary::summarize::<Avx2<false>>(params, data, start) }
}

#[derive(Clone, Copy)]
struct Avx2<const PDEP: bool>;

// Each method is intrinsics alone, under the contract of the trait.
#[allow(unsafe_op_in_unsafe_fn)]
impl<const PDEP: bool> Simd for Avx2<PDEP> {
    type Words = __m256i;
    const BYTES: usize = 32;

    #[inline(always)]
    unsafe fn steps(at: *const u8) -> (u64, u64) {
        // The compare is signed; flipping the top bit makes it unsigned.
        let top = _mm256_set1_epi8(i8::MIN);
        let mut rising = 0;
        let mut falling = 0;
        for part in [0, 32] {
            let before = _mm256_xor_si256(_mm256_loadu_si256(at.add(part).sub(1).cast()), top);
            let now = _mm256_xor_si256(_mm256_loadu_si256(at.add(part).cast()), top);
            rising |=
                u64::from(_mm256_movemask_epi8(_mm256_cmpgt_epi8(now, before)) as u32) << part;
            falling |=
                u64::from(_mm256_movemask_epi8(_mm256_cmpgt_epi8(before, now)) as u32) << part;
        }
        (rising, falling)
    }

    #[inline(always)]
    unsafe fn select(mask: u64, rank: u32) -> u32 {
        if PDEP {
            _pdep_u64(1 << rank, mask).trailing_zeros()
        } else {
            scan::select_by_table(mask, rank)
        }
    }

    #[inline(always)]
    unsafe fn scores(at: *const u8) -> __m256i {
        let addend = _mm256_set1_epi32(SCORE_ADDEND as i32);
        let sum = _mm256_add_epi32(_mm256_loadu_si256(at.cast()), addend);
        _mm256_mullo_epi32(sum, _mm256_set1_epi32(SCORE_FACTOR as i32))
    }

    #[inline(always)]
    unsafe fn min(a: __m256i, b: __m256i) -> __m256i {
        _mm256_min_epu32(a, b)
    }

    #[inline(always)]
    unsafe fn lowest_lane(words: __m256i) -> u32 {
        let high = _mm256_extracti128_si256::<1>(words);
        Sse::lowest_lane(_mm_min_epu32(_mm256_castsi256_si128(words), high))
    }

    #[inline(always)]
    unsafe fn lanes_equal(words: __m256i, value: u32) -> u32 {
        let equal = _mm256_cmpeq_epi32(words, _mm256_set1_epi32(value as i32));
        _mm256_movemask_ps(_mm256_castsi256_ps(equal)) as u32
    }
}
