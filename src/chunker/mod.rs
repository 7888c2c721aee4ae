//! SeqCDC content-defined chunking: slices in, cut points out.
//!
//! A chunk ends at a run of rising bytes, and the scan jumps over regions where many bytes fall.
//! Every [`Kernel`] gives the same cut points, on every CPU.
//!
//! ```
//! use seqbak::chunker::{Chunker, Kernel, Params};
//!
//! let chunker = Chunker::new(Params::default(), Kernel::best())?;
//! let data: Vec<u8> = (0..100_000u32).map(|n| (n % 251) as u8).collect();
//! let chunks: Vec<&[u8]> = chunker.chunks(&data).collect();
//! assert!(chunks.len() > 1);
//! assert_eq!(chunks.concat(), data);
//! # Ok::<(), seqbak::chunker::ParamsError>(())
//! ```

mod cutter;
mod kernel;
mod params;
mod scalar;
mod scan;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[allow(unsafe_code)]
mod simd;
mod stream;
#[cfg(test)]
mod tests;

pub(crate) use cutter::Cutter;
pub use kernel::{Kernel, KernelError};
pub use params::{Mode, Params, ParamsError};
pub use stream::{Chunk, ChunkStream};

/// The fallback scores the window of this many bytes before each possible cut.
const WINDOW: usize = 4;
const SCORE_ADDEND: u32 = 0x7F4A_7C15;
const SCORE_FACTOR: u32 = 0x9E37_79B1;

/// Why a chunk ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// A run of rising (or falling) bytes.
    Sequence,
    /// No run was found, so the lowest-scoring window was taken.
    Fallback,
    /// No run was found, and the fallback is off or the bytes are all the same.
    MaxSize,
    /// The data ended.
    End,
}

/// The end of one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cut {
    /// The chunk's length in bytes.
    pub len: usize,
    /// Why it ends there.
    pub reason: Reason,
}

/// Whether all bytes are the same.
pub(crate) fn is_constant(bytes: &[u8]) -> bool {
    bytes.is_empty() || bytes[1..] == bytes[..bytes.len() - 1]
}

/// Finds cut points. It holds no state between chunks.
#[derive(Clone, Copy, Debug)]
pub struct Chunker {
    params: Params,
    kernel: Kernel,
}

impl Chunker {
    /// Fails if the parameters are impossible.
    pub fn new(params: Params, kernel: Kernel) -> Result<Self, ParamsError> {
        params.validate()?;
        Ok(Self { params, kernel })
    }

    /// The parameters in use.
    pub fn params(&self) -> &Params {
        &self.params
    }

    /// The kernel in use.
    pub fn kernel(&self) -> Kernel {
        self.kernel
    }

    /// How many bytes of a stream [`cut`](Self::cut) must see, unless the stream ends sooner.
    pub fn lookahead(&self) -> usize {
        self.params.max_size as usize + 1
    }

    /// Where the chunk that starts at `data[0]` ends. `data` is the rest of the input, or at least
    /// [`lookahead`](Self::lookahead) bytes of it.
    ///
    /// On data with few runs, [`chunks`](Self::chunks) and [`stream`](Self::stream) are faster than
    /// repeated calls, because they carry what they have seen from one chunk to the next.
    pub fn cut(&self, data: &[u8]) -> Cut {
        let min = self.params.min_size as usize;
        let max = self.params.max_size as usize;
        // On other data this stops at once, and it is far quicker than the scan.
        if data.len() > max && is_constant(&data[min - WINDOW..max]) {
            return Cut { len: max, reason: Reason::MaxSize };
        }
        if data.len() > min
            && let Some(len) = self.kernel.find_sequence(&self.params, data)
        {
            return Cut { len, reason: Reason::Sequence };
        }
        if data.len() <= max {
            return Cut { len: data.len(), reason: Reason::End };
        }
        if !self.params.fallback {
            return Cut { len: max, reason: Reason::MaxSize };
        }
        let region = &data[min - WINDOW..max];
        Cut { len: min + self.kernel.lowest_window(region), reason: Reason::Fallback }
    }

    /// The chunks of all that `input` delivers, read through a buffer of fixed size. They are the
    /// same as [`chunks`](Self::chunks) gives for the same bytes, however the reads fall.
    pub fn stream<R: std::io::Read>(&self, input: R) -> ChunkStream<R> {
        ChunkStream::new(*self, input)
    }

    /// The chunks of a whole input, in order.
    pub fn chunks<'a>(&self, mut data: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut cutter = Cutter::new(*self);
        std::iter::from_fn(move || {
            if data.is_empty() {
                return None;
            }
            data.split_off(..cutter.cut(data).len)
        })
    }
}
