//! The buffers into which file data is read. They are used again, since fresh memory costs a page
//! fault for every 4 KiB.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::chunker::{Chunker, Cutter};
use crate::runtime::parallel::BufferPool;

/// Hands out blocks, and takes them back when they are dropped.
#[derive(Clone)]
pub struct BlockPool {
    buffers: Arc<BufferPool>,
    /// The room before a block's data, for the end of the block before it.
    headroom: usize,
    capacity: usize,
}

impl BlockPool {
    pub(super) fn new(chunker: &Chunker) -> Self {
        let headroom = chunker.lookahead();
        let capacity = (2 * chunker.params().max_size as usize).max(1 << 20);
        Self { buffers: Arc::default(), headroom, capacity }
    }

    /// How much data a block holds.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// An empty block.
    pub fn take(&self) -> Block {
        let mut buffer = self.buffers.take();
        if buffer.is_empty() {
            buffer = vec![0; self.headroom + self.capacity];
        }
        Block {
            buffer,
            start: self.headroom,
            end: self.headroom,
            guessed_chunks: Vec::new(),
            pool: self.buffers.clone(),
        }
    }
}

/// A part of one file, or several small files end to end.
pub struct Block {
    buffer: Vec<u8>,
    /// Where the data lies in the buffer.
    start: usize,
    end: usize,
    /// In the buffer too, and in order.
    guessed_chunks: Vec<Range<usize>>,
    pool: Arc<BufferPool>,
}

impl Block {
    pub fn data(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// How many more bytes fit.
    pub fn room(&self) -> usize {
        self.buffer.len() - self.end
    }

    /// Appends `wanted` bytes, which must fit, or all that `input` has if that is less. Returns
    /// how many came.
    pub fn fill(&mut self, input: &mut impl Read, wanted: usize) -> io::Result<usize> {
        let space = &mut self.buffer[self.end..][..wanted];
        let mut filled = 0;
        while filled < wanted {
            match input.read(&mut space[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.end += filled;
        Ok(filled)
    }

    /// Cuts the data as if a chunk began at its start, so that many blocks of one file can be cut at
    /// once. A cut depends only on where its chunk starts. So from the first true cut that meets a
    /// guessed one, which takes a few chunks, all guesses are right.
    pub fn guess_chunks(&mut self, chunker: Chunker) {
        let mut cutter = Cutter::new(chunker);
        let mut start = self.start;
        while self.end - start >= chunker.lookahead() {
            let end = start + cutter.cut(&self.buffer[start..self.end]).len;
            self.guessed_chunks.push(start..end);
            start = end;
        }
    }

    /// Where the guessed chunks are in the data.
    pub(super) fn guessed_chunks(&self) -> Vec<Range<usize>> {
        let in_data = |chunk: &Range<usize>| chunk.start - self.start..chunk.end - self.start;
        self.guessed_chunks.iter().map(in_data).collect()
    }

    /// Puts bytes that were left uncut before the data. There is room for that once.
    pub(super) fn prepend(&mut self, uncut: &[u8]) {
        self.start -= uncut.len();
        self.buffer[self.start..][..uncut.len()].copy_from_slice(uncut);
    }

    /// The data, in a form that its chunks can share. The buffer is in use until all are dropped.
    pub fn share(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        self.data()
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        self.pool.give(std::mem::take(&mut self.buffer));
    }
}
