//! Cuts a stream into chunks through a buffer of fixed size.

use std::fmt;
use std::io::{self, ErrorKind, Read};

use super::{Chunker, Cutter, Reason};

/// The buffer holds this many chunks of the largest size.
const CHUNKS_IN_BUFFER: usize = 4;

/// One chunk of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Chunk<'a> {
    /// Where it starts in the stream.
    pub offset: u64,
    /// Its bytes, which are never empty.
    pub data: &'a [u8],
    /// Why it ends where it does.
    pub reason: Reason,
}

/// The chunks of anything that can be read. [`Chunker::stream`] makes one.
///
/// ```
/// use std::io::Read;
///
/// use seqbak::chunker::{Chunker, Kernel, Params};
///
/// let chunker = Chunker::new(Params::default(), Kernel::best())?;
/// let mut stream = chunker.stream(std::io::repeat(7).take(100_000));
/// let mut total = 0;
/// while let Some(chunk) = stream.next_chunk()? {
///     total += chunk.data.len();
/// }
/// assert_eq!(total, 100_000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ChunkStream<R> {
    cutter: Cutter,
    input: R,
    buffer: Vec<u8>,
    /// The bytes from `start` to `end` in the buffer have been read, and not yet cut.
    start: usize,
    end: usize,
    /// The position in the stream of the byte at `start`.
    offset: u64,
    input_has_ended: bool,
}

impl<R: Read> ChunkStream<R> {
    pub(super) fn new(chunker: Chunker, input: R) -> Self {
        let buffer = vec![0; CHUNKS_IN_BUFFER * chunker.lookahead()];
        let cutter = Cutter::new(chunker);
        Self { cutter, input, buffer, start: 0, end: 0, offset: 0, input_has_ended: false }
    }

    /// The next chunk, or `None` at the end of the input. After an error nothing is lost, so the
    /// call may be tried again.
    pub fn next_chunk(&mut self) -> io::Result<Option<Chunk<'_>>> {
        self.read_enough()?;
        let uncut = &self.buffer[self.start..self.end];
        if uncut.is_empty() {
            return Ok(None);
        }
        let cut = self.cutter.cut(uncut);
        let chunk = Chunk { offset: self.offset, data: &uncut[..cut.len], reason: cut.reason };
        self.start += cut.len;
        self.offset += cut.len as u64;
        Ok(Some(chunk))
    }

    /// Reads until the chunker can see as far as it needs, or the input ends.
    fn read_enough(&mut self) -> io::Result<()> {
        let lookahead = self.cutter.chunker().lookahead();
        while !self.input_has_ended && self.end - self.start < lookahead {
            if self.buffer.len() - self.start < lookahead {
                self.buffer.copy_within(self.start..self.end, 0);
                self.end -= self.start;
                self.start = 0;
            }
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.input_has_ended = true,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl<R> fmt::Debug for ChunkStream<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChunkStream")
            .field("chunker", self.cutter.chunker())
            .field("offset", &self.offset)
            .finish_non_exhaustive()
    }
}
