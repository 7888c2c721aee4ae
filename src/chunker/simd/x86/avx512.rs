//! AVX-512: 64 bytes a vector, with unsigned compares straight into masks.

use std::arch::x86_64::*;

use crate::chunker::cutter::Summary;
use crate::chunker::simd::{self, Simd, fallback, summary};
use crate::chunker::{Params, SCORE_ADDEND, SCORE_FACTOR};

#[target_feature(enable = "avx512f,avx512bw,bmi1,bmi2,lzcnt,popcnt")]
pub(super) fn find_sequence(params: &Params, data: &[u8]) -> Option<usize> {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { simd::find_sequence::<Avx512>(params, data) }
}

#[target_feature(enable = "avx512f,avx512bw,bmi1,bmi2,lzcnt,popcnt")]
pub(super) fn lowest_window(region: &[u8]) -> usize {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { fallback::lowest_window::<Avx512>(region) }
}

#[target_feature(enable = "avx512f,avx512bw,bmi1,bmi2,lzcnt,popcnt")]
pub(super) fn summarize(params: &Params, data: &[u8], start: usize) -> Summary {
    // SAFETY: this function runs only with the features that it enables.
    unsafe { summary::summarize::<Avx512>(params, data, start) }
}

#[derive(Clone, Copy)]
struct Avx512;

// Each method is intrinsics alone, under the contract of the trait.
#[allow(unsafe_op_in_unsafe_fn)]
impl Simd for Avx512 {
    type Words = __m512i;
    const BYTES: usize = 64;

    #[inline(always)]
    unsafe fn steps(at: *const u8) -> (u64, u64) {
        let before = _mm512_loadu_si512(at.sub(1).cast());
        let now = _mm512_loadu_si512(at.cast());
        (_mm512_cmpgt_epu8_mask(now, before), _mm512_cmplt_epu8_mask(now, before))
    }

    #[inline(always)]
    unsafe fn select(mask: u64, rank: u32) -> u32 {
        _pdep_u64(1 << rank, mask).trailing_zeros()
    }

    #[inline(always)]
    unsafe fn scores(at: *const u8) -> __m512i {
        let addend = _mm512_set1_epi32(SCORE_ADDEND as i32);
        let sum = _mm512_add_epi32(_mm512_loadu_si512(at.cast()), addend);
        _mm512_mullo_epi32(sum, _mm512_set1_epi32(SCORE_FACTOR as i32))
    }

    #[inline(always)]
    unsafe fn min(a: __m512i, b: __m512i) -> __m512i {
        _mm512_min_epu32(a, b)
    }

    #[inline(always)]
    unsafe fn lowest_lane(words: __m512i) -> u32 {
        _mm512_reduce_min_epu32(words)
    }

    #[inline(always)]
    unsafe fn lanes_equal(words: __m512i, value: u32) -> u32 {
        _mm512_cmpeq_epi32_mask(words, _mm512_set1_epi32(value as i32)).into()
    }
}
