//! Reserves the room of a large file before it is written. The file system then has far less to do
//! for each write, during which no other thread can write to that file.

use std::fs::File;
use std::ops::Range;

use crate::sys::{gains_by_preallocation, preallocate};

/// A shorter stretch is not worth a system call.
const SHORTEST_STRETCH: u64 = 1 << 20;

/// The parts of a file that are going to be written, and have no room yet. Holes never get any.
#[derive(Default)]
pub(super) struct Reservation {
    long_stretches: Vec<Range<u64>>,
    /// The stretch that may still grow.
    latest: Range<u64>,
    /// Whether the file system has been asked for any room.
    pub is_made: bool,
}

impl Reservation {
    /// Adds a chunk, which comes after all others.
    pub fn add(&mut self, offset: u64, len: u64) {
        if offset != self.latest.end {
            self.end_stretch();
            self.latest.start = offset;
        }
        self.latest.end = offset.saturating_add(len);
    }

    fn end_stretch(&mut self) {
        if self.latest.end - self.latest.start >= SHORTEST_STRETCH {
            self.long_stretches.push(self.latest.clone());
        }
        self.latest.start = self.latest.end;
    }

    /// Reserves the room for all that has been added since the last time.
    pub fn make(&mut self, file: &File) {
        self.end_stretch();
        let stretches = std::mem::take(&mut self.long_stretches);
        if !stretches.is_empty() && gains_by_preallocation(file) {
            self.is_made = true;
            for stretch in stretches {
                // If this fails, the writes find their own room, or the error.
                let _ = preallocate(file, stretch.start, stretch.end - stretch.start);
            }
        }
    }
}
