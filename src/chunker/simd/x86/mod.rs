//! The x86-64 kernels, and the choice among them.

mod avx2;
mod avx512;
mod sse;

use std::arch::x86_64::{__cpuid, _MM_HINT_T1, _mm_prefetch};

use crate::chunker::Params;
use crate::chunker::cutter::Summary;

#[inline(always)]
pub(in crate::chunker) fn prefetch(data: &[u8], at: usize) {
    // SAFETY: a prefetch never faults, whatever the address, and SSE is part of x86-64.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(data.as_ptr().wrapping_add(at).cast()) }
}

/// Proof that this CPU runs an instruction set: only [`Vector::detect`] makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::chunker) struct Vector(Set);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Set {
    Avx512,
    Avx2 { pdep: bool },
    Sse,
}

impl Vector {
    /// Fastest first.
    pub fn detect() -> impl Iterator<Item = Self> {
        let sse = is_x86_feature_detected!("sse4.1") && is_x86_feature_detected!("popcnt");
        let avx2 = sse
            && is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt");
        let avx512 =
            avx2 && is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
        [(avx512, Set::Avx512), (avx2, Set::Avx2 { pdep: pdep_is_fast() }), (sse, Set::Sse)]
            .into_iter()
            .filter_map(|(present, set)| present.then_some(Self(set)))
    }

    /// The AVX2 variant that this CPU would not choose.
    #[cfg(test)]
    pub fn sibling(self) -> Option<Self> {
        let Set::Avx2 { pdep } = self.0 else { return None };
        Some(Self(Set::Avx2 { pdep: !pdep }))
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Set::Avx512 => "avx512",
            Set::Avx2 { .. } => "avx2",
            Set::Sse => "sse",
        }
    }

    pub fn find_sequence(self, params: &Params, data: &[u8]) -> Option<usize> {
        // SAFETY: `detect` saw every feature that these functions enable.
        unsafe {
            match self.0 {
                Set::Avx512 => avx512::find_sequence(params, data),
                Set::Avx2 { pdep: true } => avx2::find_sequence::<true>(params, data),
                Set::Avx2 { pdep: false } => avx2::find_sequence::<false>(params, data),
                Set::Sse => sse::find_sequence(params, data),
            }
        }
    }

    /// What is in the stretch whose first window is at `start`.
    pub fn summarize(self, params: &Params, data: &[u8], start: usize) -> Summary {
        // SAFETY: `detect` saw every feature that these functions enable.
        unsafe {
            match self.0 {
                Set::Avx512 => avx512::summarize(params, data, start),
                Set::Avx2 { .. } => avx2::summarize(params, data, start),
                Set::Sse => sse::summarize(params, data, start),
            }
        }
    }

    pub fn lowest_window(self, region: &[u8]) -> usize {
        // SAFETY: `detect` saw every feature that these functions enable.
        unsafe {
            match self.0 {
                Set::Avx512 => avx512::lowest_window(region),
                Set::Avx2 { .. } => avx2::lowest_window(region),
                Set::Sse => sse::lowest_window(region),
            }
        }
    }
}

/// AMD and Hygon processors before Zen 3 (family 0x19) run `pdep` in microcode.
fn pdep_is_fast() -> bool {
    let vendor = __cpuid(0).ebx.to_le_bytes();
    let signature = __cpuid(1).eax;
    let family = ((signature >> 8) & 0xF) + ((signature >> 20) & 0xFF);
    !matches!(&vendor, b"Auth" | b"Hygo") || family >= 0x19
}
