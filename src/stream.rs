//! Cuts a stream into chunks through a buffer of fixed size.

use std::io::{self, ErrorKind, Read};

use crate::chunker::{Chunker, Reason};

pub struct ChunkStream<R> {
    chunker: Chunker,
    input: R,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    ended: bool,
}

impl<R: Read> ChunkStream<R> {
    pub fn new(chunker: Chunker, input: R) -> Self {
        let buffer = vec![0; 4 * chunker.lookahead()];
        Self { chunker, input, buffer, start: 0, end: 0, ended: false }
    }

    pub fn next_chunk(&mut self) -> io::Result<Option<(&[u8], Reason)>> {
        if !self.ended && self.end - self.start < self.chunker.lookahead() {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            self.end += fill(&mut self.input, &mut self.buffer[self.end..])?;
            self.ended = self.end < self.buffer.len();
        }
        let rest = &self.buffer[self.start..self.end];
        let cut = self.chunker.cut(rest);
        self.start += cut.len;
        Ok((cut.len > 0).then(|| (&rest[..cut.len], cut.reason)))
    }
}

/// Reads until `buffer` is full or the input ends, and returns how much came.
pub fn fill(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match input.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}
