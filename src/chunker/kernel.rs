//! The choice of instruction set, made at run time.

use std::fmt;
use std::str::FromStr;

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) use super::simd::{Vector, prefetch};
use super::{Params, scalar};

/// An implementation of the scan. A value exists only if this CPU can run it.
///
/// Parse one from `auto`, `avx512`, `avx2`, `sse`, `neon` or `scalar`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(pub(super) Option<Vector>);

/// A kernel name that is unknown, or that this CPU cannot run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelError(String);

impl fmt::Display for KernelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for KernelError {}

const NAMES: [&str; 5] = ["avx512", "avx2", "sse", "neon", "scalar"];

impl Kernel {
    /// The kernels that this CPU can run, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        Vector::detect().map(Some).chain([None]).map(Self)
    }

    /// The fastest kernel that this CPU can run.
    pub fn best() -> Self {
        Self(Vector::detect().next())
    }

    /// `avx512`, `avx2`, `sse`, `neon` or `scalar`.
    pub fn name(self) -> &'static str {
        self.0.map_or("scalar", Vector::name)
    }

    /// Step 2 of the cut rule; `data` is longer than the minimum size.
    pub(super) fn find_sequence(self, params: &Params, data: &[u8]) -> Option<usize> {
        match self.0 {
            Some(vector) => vector.find_sequence(params, data),
            None => scalar::find_sequence(params, data),
        }
    }

    /// The offset of the first window in `region` with the lowest score.
    pub(super) fn lowest_window(self, region: &[u8]) -> usize {
        match self.0 {
            Some(vector) => vector.lowest_window(region),
            None => scalar::lowest_window(region),
        }
    }
}

impl FromStr for Kernel {
    type Err = KernelError;

    fn from_str(name: &str) -> Result<Self, KernelError> {
        Self::available().find(|kernel| name == "auto" || kernel.name() == name).ok_or_else(|| {
            let here = Self::available().map(Self::name).collect::<Vec<_>>().join(", ");
            KernelError(if NAMES.contains(&name) {
                format!("this CPU cannot run the {name} kernel; choose auto, {here}")
            } else {
                format!("unknown kernel {name:?}; choose auto, {here}")
            })
        })
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub(super) fn prefetch(_: &[u8], _: usize) {}

/// Other architectures have no vector kernel.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Vector {}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
impl Vector {
    fn detect() -> impl Iterator<Item = Self> {
        std::iter::empty()
    }

    fn name(self) -> &'static str {
        match self {}
    }

    pub fn summarize(self, _: &Params, _: &[u8], _: usize) -> super::cutter::Summary {
        match self {}
    }

    pub fn find_sequence(self, _: &Params, _: &[u8]) -> Option<usize> {
        match self {}
    }

    pub fn lowest_window(self, _: &[u8]) -> usize {
        match self {}
    }
}
