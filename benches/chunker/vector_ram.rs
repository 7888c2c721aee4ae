//! RAM (Rapid Asymmetric Maximum) with AVX2, as in VectorCDC: take the largest byte of a leading
//! window, then cut at the first later byte that is at least as large.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

/// The mean chunk is a little longer than the window.
const WINDOW: usize = 16384 - 256;
const MAX: usize = 32768;

/// The cut function, if this CPU has AVX2.
pub fn detect() -> Option<fn(&[u8]) -> usize> {
    // SAFETY: the function is handed out only where AVX2 is present.
    is_x86_feature_detected!("avx2").then_some(|data| unsafe { cut(data) })
}

/// The same rule in plain code, to check the vector version against.
pub fn plain_cut(data: &[u8]) -> usize {
    let data = &data[..data.len().min(MAX)];
    let Some((window, rest)) = data.split_at_checked(WINDOW) else { return data.len() };
    let largest = window.iter().max();
    rest.iter().position(|byte| Some(byte) >= largest).map_or(data.len(), |at| WINDOW + at)
}

#[target_feature(enable = "avx2")]
fn load(bytes: &[u8; 32]) -> __m256i {
    // SAFETY: the array is as long as the vector.
    unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
}

#[target_feature(enable = "avx2")]
fn cut(data: &[u8]) -> usize {
    if data.len() < MAX {
        return plain_cut(data);
    }
    let mut largest = [_mm256_setzero_si256(); 4];
    for group in data[..WINDOW].as_chunks::<32>().0.as_chunks::<4>().0 {
        // The same help that the SeqCDC kernels get.
        _mm_prefetch::<_MM_HINT_T0>(group.as_ptr().cast::<i8>().wrapping_add(2048));
        _mm_prefetch::<_MM_HINT_T0>(group.as_ptr().cast::<i8>().wrapping_add(2048 + 64));
        for (largest, bytes) in largest.iter_mut().zip(group) {
            *largest = _mm256_max_epu8(*largest, load(bytes));
        }
    }
    let [a, b, c, d] = largest;
    let folded = _mm256_max_epu8(_mm256_max_epu8(a, b), _mm256_max_epu8(c, d));
    // SAFETY: both types are 32 plain bytes.
    let lanes: [u8; 32] = unsafe { std::mem::transmute(folded) };
    let threshold = _mm256_set1_epi8(lanes.into_iter().fold(0, u8::max) as i8);
    for (n, bytes) in data[WINDOW..MAX].as_chunks::<32>().0.iter().enumerate() {
        let bytes = load(bytes);
        let reached =
            _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_max_epu8(bytes, threshold), bytes));
        if reached != 0 {
            return WINDOW + 32 * n + reached.trailing_zeros() as usize;
        }
    }
    MAX
}
