//! NEON, on little-endian aarch64: 16 bytes a vector.

use std::arch::aarch64::*;
use std::arch::{asm, is_aarch64_feature_detected};

use super::{Simd, fallback, summary};
use crate::chunker::cutter::Summary;
use crate::chunker::{Params, SCORE_ADDEND, SCORE_FACTOR, scan};

/// Proof that this CPU runs NEON: only [`Vector::detect`] makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::chunker) struct Vector(());

impl Vector {
    pub fn detect() -> impl Iterator<Item = Self> {
        let is_usable = cfg!(target_endian = "little") && is_aarch64_feature_detected!("neon");
        is_usable.then_some(Self(())).into_iter()
    }

    pub fn name(self) -> &'static str {
        "neon"
    }

    pub fn find_sequence(self, params: &Params, data: &[u8]) -> Option<usize> {
        // SAFETY: `detect` saw NEON.
        unsafe { super::find_sequence::<Neon>(params, data) }
    }

    /// What is in the stretch whose first window is at `start`.
    pub fn summarize(self, params: &Params, data: &[u8], start: usize) -> Summary {
        // SAFETY: `detect` saw NEON.
        unsafe { summary::summarize::<Neon>(params, data, start) }
    }

    pub fn lowest_window(self, region: &[u8]) -> usize {
        // SAFETY: `detect` saw NEON.
        unsafe { fallback::lowest_window::<Neon>(region) }
    }
}

#[inline(always)]
pub(in crate::chunker) fn prefetch(data: &[u8], at: usize) {
    let address = data.as_ptr().wrapping_add(at);
    // SAFETY: a prefetch never faults, whatever the address, and changes nothing.
    unsafe {
        asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
    }
}

/// One bit for each byte of four comparisons, the first byte's lowest.
///
/// NEON has no instruction for that. So each byte keeps the one bit that is its own among eight
/// neighbours, and three rounds of adding pairs gather those eight into one byte.
#[inline(always)]
unsafe fn to_mask([a, b, c, d]: [uint8x16_t; 4]) -> u64 {
    // SAFETY: the caller vouches for the CPU.
    unsafe {
        let own_bits = vreinterpretq_u8_u64(vdupq_n_u64(0x8040_2010_0804_0201));
        let front = vpaddq_u8(vandq_u8(a, own_bits), vandq_u8(b, own_bits));
        let back = vpaddq_u8(vandq_u8(c, own_bits), vandq_u8(d, own_bits));
        let fours = vpaddq_u8(front, back);
        vgetq_lane_u64::<0>(vreinterpretq_u64_u8(vpaddq_u8(fours, fours)))
    }
}

#[derive(Clone, Copy)]
struct Neon;

// Each method is intrinsics alone, under the contract of the trait.
#[allow(unsafe_op_in_unsafe_fn)]
impl Simd for Neon {
    type Words = uint32x4_t;
    const BYTES: usize = 16;

    #[inline(always)]
    unsafe fn steps(at: *const u8) -> (u64, u64) {
        let mut rising = [vdupq_n_u8(0); 4];
        let mut falling = [vdupq_n_u8(0); 4];
        for part in 0..4 {
            let before = vld1q_u8(at.add(16 * part).sub(1));
            let now = vld1q_u8(at.add(16 * part));
            rising[part] = vcgtq_u8(now, before);
            falling[part] = vcgtq_u8(before, now);
        }
        (to_mask(rising), to_mask(falling))
    }

    #[inline(always)]
    unsafe fn select(mask: u64, rank: u32) -> u32 {
        scan::select_by_table(mask, rank)
    }

    #[inline(always)]
    unsafe fn scores(at: *const u8) -> uint32x4_t {
        let words = vreinterpretq_u32_u8(vld1q_u8(at));
        vmulq_n_u32(vaddq_u32(words, vdupq_n_u32(SCORE_ADDEND)), SCORE_FACTOR)
    }

    #[inline(always)]
    unsafe fn min(a: uint32x4_t, b: uint32x4_t) -> uint32x4_t {
        vminq_u32(a, b)
    }

    #[inline(always)]
    unsafe fn lowest_lane(words: uint32x4_t) -> u32 {
        vminvq_u32(words)
    }

    #[inline(always)]
    unsafe fn lanes_equal(words: uint32x4_t, value: u32) -> u32 {
        let own_bits = vld1q_u32([1, 2, 4, 8].as_ptr());
        vaddvq_u32(vandq_u32(vceqq_u32(words, vdupq_n_u32(value)), own_bits))
    }
}
