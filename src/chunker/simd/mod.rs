//! The vector kernels: the algorithms once, over a trait with a short file per instruction set.

mod fallback;
#[cfg(target_arch = "aarch64")]
mod neon;
mod summary;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::marker::PhantomData;

#[cfg(target_arch = "aarch64")]
use neon as arch;
#[cfg(target_arch = "x86_64")]
use x86 as arch;

pub(super) use arch::{Vector, prefetch};

use super::Params;
use super::scan::{self, BLOCK, BlockOps};

/// One instruction set.
///
/// # Safety
///
/// Every method needs the CPU features of its implementation. `at` must be readable for as many
/// bytes as the method says.
trait Simd: Copy {
    /// `BYTES / 4` lanes of 32 bits.
    type Words: Copy;
    const BYTES: usize;

    /// Reads `at[-1..64]`. Bit `k` of the masks says that `at[k]` is greater, or less, than `at[k - 1]`.
    unsafe fn steps(at: *const u8) -> (u64, u64);
    /// The position of the set bit that has `rank` set bits below it, which must exist.
    unsafe fn select(mask: u64, rank: u32) -> u32;
    /// Reads `BYTES` bytes, and scores each lane.
    unsafe fn scores(at: *const u8) -> Self::Words;
    unsafe fn min(a: Self::Words, b: Self::Words) -> Self::Words;
    unsafe fn lowest_lane(words: Self::Words) -> u32;
    /// Bit `k` says that lane `k` holds `value`.
    unsafe fn lanes_equal(words: Self::Words, value: u32) -> u32;
}

/// The scan's operations in one instruction set. Only [`find_sequence`] makes one, so the CPU has it.
#[derive(Clone, Copy)]
struct Proven<S>(PhantomData<S>);

impl<S: Simd> BlockOps for Proven<S> {
    #[inline(always)]
    fn steps(self, bytes: &[u8; BLOCK + 1]) -> (u64, u64) {
        // SAFETY: it reads exactly these bytes, and `self` vouches for the CPU.
        unsafe { S::steps(bytes.as_ptr().add(1)) }
    }

    #[inline(always)]
    fn select(self, mask: u64, rank: u32) -> u32 {
        // SAFETY: `self` vouches for the CPU.
        unsafe { S::select(mask, rank) }
    }
}

/// # Safety
///
/// The CPU must have the features of `S`.
#[inline(always)]
unsafe fn find_sequence<S: Simd>(params: &Params, data: &[u8]) -> Option<usize> {
    scan::find_sequence(Proven::<S>(PhantomData), params, data)
}
