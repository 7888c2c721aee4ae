//! Gathers the chunks that one frame gives for one output, so that a sink gets few, long pieces.

use std::ops::Range;

use super::{ChunkSink, Piece};
use crate::error::Result;

/// One base can give any number of chunks, so they are sent on once they take this much.
const MOST_REBUILT_BYTES: usize = 2 << 20;

/// Which buffer holds a chunk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Buffer {
    Frame,
    Rebuilt,
}

/// Chunks that follow each other both in a buffer and in the output.
struct Run {
    offset: u64,
    buffer: Buffer,
    range: Range<usize>,
}

/// A sink, and the chunks that are on their way to it.
pub(super) struct Outbox<S> {
    sink: S,
    /// The chunks that have been made from deltas.
    pub rebuilt: Vec<u8>,
    runs: Vec<Run>,
}

impl<S: ChunkSink> Outbox<S> {
    pub fn new(sink: S) -> Self {
        Self { sink, rebuilt: Vec::new(), runs: Vec::new() }
    }

    /// Adds the chunk at `range` of a buffer, which belongs at `offset` in the output.
    pub fn push(&mut self, offset: u64, buffer: Buffer, range: Range<usize>) {
        if let Some(last) = self.runs.last_mut()
            && last.buffer == buffer
            && last.range.end == range.start
            && last.offset + last.range.len() as u64 == offset
        {
            last.range.end = range.end;
        } else {
            self.runs.push(Run { offset, buffer, range });
        }
    }

    pub fn is_full(&self) -> bool {
        self.rebuilt.len() >= MOST_REBUILT_BYTES
    }

    /// Gives the sink all that was added. `frame` is the decoded frame.
    pub fn send(&mut self, output: u32, frame: &[u8]) -> Result<()> {
        let mut pieces = Vec::with_capacity(self.runs.len());
        for Run { offset, buffer, range } in self.runs.drain(..) {
            let bytes = if buffer == Buffer::Frame { frame } else { &self.rebuilt };
            pieces.push(Piece { offset, data: &bytes[range] });
        }
        if !pieces.is_empty() {
            self.sink.deliver(output, &pieces)?;
        }
        self.rebuilt.clear();
        Ok(())
    }
}
