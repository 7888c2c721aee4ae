//! The vector kernels: the algorithms once, over a trait with a short file per instruction set.

mod fallback;
#[cfg(target_arch = "aarch64")]
mod neon;
mod scan;
mod summary;
#[cfg(target_arch = "x86_64")]
mod x86;

#[cfg(target_arch = "aarch64")]
use neon as arch;
#[cfg(target_arch = "x86_64")]
use x86 as arch;

pub(super) use arch::Vector;

/// One instruction set.
///
/// # Safety
///
/// Every method needs the CPU features of its implementation. `at` must be readable for as many
/// bytes as the method says.
trait Simd {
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
