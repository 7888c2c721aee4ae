//! Tells the reader of bases which ones the rest of a file may want: those behind the chunks of its
//! earlier version.

use std::collections::VecDeque;

use crate::error::Result;
use crate::repo::{CopyKey, PieceReader, TreeReader};
use crate::runtime::memory;
use crate::snapshot::{Content, Extent, Extents};

/// How many chunks it looks ahead. Each takes about 100 bytes in the reader.
const CHUNKS_AHEAD: usize = memory::ITINERARY / 100;
/// A block that has been moved takes the position elsewhere and back. So old data counts as passed
/// only once the position has stayed beyond it for this many bytes.
const SETTLING_LEN: u64 = 2 << 20;

/// The time of the reader's itinerary is the offset in the earlier version.
pub(super) struct Forecast {
    unread: Extents,
    /// Where the chunks end that the reader has been told of, and that are not yet passed.
    ends: VecDeque<u64>,
    /// The old data before this offset is no longer wanted.
    passed: u64,
    /// The lowest position in the last `unsettled_len` bytes of the new file.
    lowest_position: u64,
    unsettled_len: u64,
}

impl Forecast {
    pub fn new(earlier: &Content) -> Self {
        Self {
            unread: Extents::new(earlier),
            ends: VecDeque::new(),
            passed: 0,
            lowest_position: 0,
            unsettled_len: 0,
        }
    }

    /// Notes that `len` more bytes of the new file have led to this `position` in the old.
    pub fn advance(&mut self, position: u64, len: u64) {
        self.lowest_position = self.lowest_position.min(position);
        self.unsettled_len = self.unsettled_len.saturating_add(len);
        if self.unsettled_len >= SETTLING_LEN {
            self.passed = self.passed.max(self.lowest_position);
            self.lowest_position = position;
            self.unsettled_len = 0;
        }
    }

    /// Brings the reader's itinerary up to date. What is damaged is skipped.
    pub fn tell(&mut self, reader: &mut PieceReader<'_>, trees: &mut TreeReader<'_>) -> Result<()> {
        reader.advance_to(self.passed);
        self.ends.drain(..self.ends.partition_point(|&end| end < self.passed));
        self.unread.skip_to(self.passed);
        while self.ends.len() < CHUNKS_AHEAD {
            match self.unread.next(trees) {
                Ok(Some((start, Extent { id: Some(id), len }))) => {
                    for base in trees.repository.whole_chunks_behind(&id)? {
                        reader.expect(CopyKey::of(&base), start + len);
                    }
                    self.ends.push_back(start + len);
                }
                Ok(Some(_hole)) => {}
                Ok(None) => break,
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
