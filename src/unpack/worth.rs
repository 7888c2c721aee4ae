//! Tells by small trials whether a file is worth unpacking.

use std::io::{self, Read};

use super::containers::StreamFinder;
use super::kind::Compressed;
use super::split::Splitter;

/// How much a trial wants to see of a file or a stream.
pub const HEAD_LEN: usize = 256 << 10;
const TRIAL_SEGMENT_LEN: usize = HEAD_LEN / 4;
/// The content of each member of a tar begins at a multiple of this.
const TAR_RECORD_LEN: u64 = 512;

/// Whether a file that begins with `head` is of a kind that can be unpacked, and looks as if a
/// compressor had made it that the matcher knows.
pub fn is_worth_unpacking(head: &[u8]) -> bool {
    let kind = Compressed::of(head);
    if !kind.is_some_and(Compressed::can_be_unpacked) {
        return head.get(257..262) == Some(b"ustar");
    }
    // A trial of a small file would cost as much as the work.
    if head.len() < HEAD_LEN {
        return true;
    }
    let mut splitter = Splitter::with_segment_len(head, TRIAL_SEGMENT_LEN);
    let Ok(Some(draft)) = splitter.next_draft() else { return false };
    let segment = draft.finish();
    segment.foreign_len <= segment.unpacked_len
        && (segment.unpacked_len > 0 || kind != Some(Compressed::Gzip))
}

/// Looks through an archive, block by block, for a first stream that can be unpacked.
#[derive(Default)]
pub struct Scout {
    /// How much of the file has been looked at.
    offset: u64,
    /// Whether the file, or a member of a tar so far, is of a kind that can be unpacked. Until then,
    /// the search for streams is spared.
    has_seen_container: bool,
    finder: StreamFinder,
}

impl Scout {
    /// Whether one begins in the next `block`. What comes `after` it is read only for a trial.
    pub fn finds_stream(&mut self, block: &[u8], after: impl Read) -> io::Result<bool> {
        let first_record = self.offset.next_multiple_of(TAR_RECORD_LEN) - self.offset;
        self.offset += block.len() as u64;
        let records = (first_record as usize..block.len()).step_by(TAR_RECORD_LEN as usize);
        let mut kinds = records.filter_map(|start| Compressed::of(&block[start..]));
        self.has_seen_container |= kinds.any(Compressed::can_be_unpacked);
        if !self.has_seen_container || self.finder.find(block, 0..block.len()).is_none() {
            return Ok(false);
        }
        let input = block.chain(after.take(HEAD_LEN as u64));
        let mut splitter = Splitter::with_segment_len(input, TRIAL_SEGMENT_LEN);
        splitter.finder = std::mem::take(&mut self.finder);
        let mut tried_len = 0;
        while tried_len < block.len()
            && let Some(draft) = splitter.next_draft()?
        {
            let segment = draft.finish();
            if segment.recipe.is_some() {
                return Ok(true);
            }
            tried_len += segment.original.len();
        }
        self.finder = splitter.finder;
        Ok(false)
    }
}
