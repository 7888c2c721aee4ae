//! Holds as much of the input in memory as one stretch of a stream can need.

use std::io::{self, Read};

/// More than a stretch takes, with a stored block at its end and all that frames it.
const AHEAD: usize = 3 << 19;
/// How many of the bytes that have been passed are kept.
pub(super) const BEHIND: usize = 8;

pub(super) struct Lookahead<R> {
    input: R,
    buffer: Vec<u8>,
    position: usize,
    has_ended: bool,
    /// How many bytes have been passed.
    pub passed: u64,
}

impl<R: Read> Lookahead<R> {
    pub fn new(input: R) -> Self {
        Self { input, buffer: vec![0; BEHIND], position: BEHIND, has_ended: false, passed: 0 }
    }

    /// Reads more, if need be. Afterwards [`Self::ahead`] is empty only at the end of the input.
    pub fn fill(&mut self) -> io::Result<()> {
        if self.has_ended || self.buffer.len() - self.position >= AHEAD {
            return Ok(());
        }
        self.buffer.drain(..self.position - BEHIND);
        self.position = BEHIND;
        let count = (&mut self.input).take(AHEAD as u64).read_to_end(&mut self.buffer)?;
        self.has_ended = count < AHEAD;
        Ok(())
    }

    /// The next bytes. How many does not depend on how the input was read.
    pub fn ahead(&self) -> &[u8] {
        let rest = &self.buffer[self.position..];
        &rest[..rest.len().min(AHEAD)]
    }

    /// The same, after the [`BEHIND`] bytes before them. There are zeros before the start of the input.
    pub fn behind_and_ahead(&self) -> &[u8] {
        &self.buffer[self.position - BEHIND..self.position + self.ahead().len()]
    }

    /// Moves past `len` bytes, and returns them.
    pub fn pass(&mut self, len: usize) -> &[u8] {
        self.position += len;
        self.passed += len as u64;
        &self.buffer[self.position - len..self.position]
    }
}
