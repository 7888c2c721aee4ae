//! Finds the position in a file's earlier version again, where no duplicate tells it.
//!
//! An *anchor* is a short window whose hash has a rare form, so the same content has the same anchors
//! wherever it stands. Once new data has gone unmatched for a while, a few anchors are taken from each
//! stretch of the earlier version that nothing has matched. A new chunk is then looked up by its own.

use foldhash::HashMap;

use super::fetch::BaseFetcher;
use crate::error::{Result, unless_damaged};
use crate::repo::{ChunkId, ChunkLocation};
use crate::runtime::memory;
use crate::snapshot::{Content, Extent, Extents};

const WINDOW: usize = 32;
const ONE_ANCHOR_IN: u64 = 256;
const ANCHORS_PER_STRETCH: usize = 4;
const SHORTEST_STRETCH: u64 = 32 << 10;
/// A large file has longer stretches. Each anchor takes up to 50 bytes in its map.
const MOST_STRETCHES: u64 = (memory::ANCHORS / 50 / ANCHORS_PER_STRETCH) as u64;
/// A shorter run of unmatched data is most likely new, or soon ends by itself.
const LOST_AFTER: u64 = 192 << 10;
/// How many old bytes are searched for each unmatched one.
const OLD_BYTES_PER_UNMATCHED: u64 = 16;
/// A search reads this many frames wherever it needs them. After that, each must lie further on by
/// one part in as many of the way so far. So really new data costs only a few of a large file's
/// frames, and a part that has moved far is found once it has run up to the next of them.
const FRAMES_WITHOUT_GAPS: u64 = 8;
/// If more than one in this many bytes are duplicates, the next one will soon tell the position.
const RARE_DUPLICATES: u64 = 10;

struct Anchor {
    /// Where its window ends.
    offset: u64,
    hash: u64,
}

/// The hash rolls: each byte is shifted out again once a window's worth of others has followed.
fn anchors_of(data: &[u8]) -> impl Iterator<Item = Anchor> {
    let mut hash: u64 = 0;
    let windows = data.iter().zip(1..).map(move |(&byte, offset)| {
        let spread = (u64::from(byte) + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        hash = (hash << (64 / WINDOW)).wrapping_add(spread);
        Anchor { offset, hash }
    });
    windows.skip(WINDOW).filter(|window| window.hash < u64::MAX / ONE_ANCHOR_IN)
}

/// What has happened since the last match.
#[derive(Default)]
struct Search {
    unmatched_len: u64,
    /// The length of the old stretches that it has gone over, whether it has read them or not.
    distance: u64,
    frames_read: u64,
    /// The distance from which the next frame may be read.
    next_frame_at: u64,
}

impl Search {
    /// Counts the reading of a frame, unless it is too soon for that. Returns whether it may be read.
    fn allows_frame(&mut self) -> bool {
        if self.frames_read >= FRAMES_WITHOUT_GAPS && self.distance < self.next_frame_at {
            return false;
        }
        self.frames_read += 1;
        self.next_frame_at = self.distance + self.distance / FRAMES_WITHOUT_GAPS;
        true
    }
}

/// What is known of where content stands in the earlier version of one file.
pub(super) struct Likeness {
    stretch_len: u64,
    /// For each stretch, whether it has been matched or has given its anchors.
    is_known: Vec<bool>,
    /// Where the search for an unknown stretch goes on. It starts where the position was lost.
    next_stretch: usize,
    /// By its hash, the offset of each anchor; `None` for one that repeats, and so tells nothing.
    offsets: HashMap<u64, Option<u64>>,
    /// The bytes of the new file so far, and the duplicates among them.
    new_len: u64,
    duplicate_len: u64,
    search: Search,
}

impl Likeness {
    pub fn new(earlier: &Content) -> Self {
        let stretch_len = SHORTEST_STRETCH.max(earlier.size().div_ceil(MOST_STRETCHES));
        Self {
            stretch_len,
            is_known: vec![false; earlier.size().div_ceil(stretch_len) as usize],
            next_stretch: 0,
            offsets: HashMap::default(),
            new_len: 0,
            duplicate_len: 0,
            search: Search::default(),
        }
    }

    pub fn note_unmatched(&mut self, len: u64) {
        self.new_len += len;
        self.search.unmatched_len += len;
    }

    /// Notes that `len` new bytes correspond to the old ones that end at `position`.
    pub fn note_match(&mut self, position: u64, len: u64) {
        let first = (position.saturating_sub(len) / self.stretch_len) as usize;
        self.next_stretch = (position / self.stretch_len) as usize;
        for is_known in self.is_known.iter_mut().take(self.next_stretch).skip(first) {
            *is_known = true;
        }
        self.new_len += len;
        self.search = Search::default();
    }

    pub fn note_duplicate(&mut self, position: u64, len: u64) {
        self.note_match(position, len);
        self.duplicate_len += len;
    }

    /// Where in the `earlier` version data like `chunk` starts, as far as is known or can be found
    /// out by now.
    pub fn find(
        &mut self,
        chunk: &[u8],
        earlier: &Content,
        fetcher: &mut BaseFetcher<'_>,
    ) -> Result<Option<u64>> {
        if self.duplicate_len > self.new_len / RARE_DUPLICATES {
            return Ok(None);
        }
        if self.search.unmatched_len >= LOST_AFTER {
            self.gather_anchors(earlier, fetcher)?;
        }
        if self.offsets.is_empty() {
            return Ok(None);
        }
        Ok(anchors_of(chunk).find_map(|anchor| {
            let old_offset = (*self.offsets.get(&anchor.hash)?)?;
            Some(old_offset.saturating_sub(anchor.offset))
        }))
    }

    /// Takes anchors from the next unknown stretches, as far as the unmatched data has paid for that.
    fn gather_anchors(&mut self, earlier: &Content, fetcher: &mut BaseFetcher<'_>) -> Result<()> {
        let mut extents = Extents::new(earlier);
        let paid_for = self.search.unmatched_len.saturating_mul(OLD_BYTES_PER_UNMATCHED);
        while self.search.distance < paid_for.min(earlier.size()) {
            let mut stretches = self.next_stretch..self.is_known.len();
            let Some(stretch) = stretches.find(|&stretch| !self.is_known[stretch]) else {
                self.next_stretch = 0;
                break;
            };
            self.next_stretch = stretch + 1;
            self.search.distance += self.stretch_len;

            extents.skip_to(stretch as u64 * self.stretch_len);
            let extent = unless_damaged(extents.next(&mut fetcher.trees))?.flatten();
            let Some((start, Extent { id: Some(id), len })) = extent else { continue };
            let Some(copy) = most_alike_whole_chunk(fetcher, &id, len)? else { continue };
            if !fetcher.has(&copy) && !self.search.allows_frame() {
                continue;
            }
            // If it is not worth fetching, neither is the next one yet.
            let Some(data) = fetcher.get(&copy)? else { break };
            self.is_known[stretch] = true;
            for anchor in anchors_of(&data).take(ANCHORS_PER_STRETCH) {
                let entry = self.offsets.entry(anchor.hash);
                entry.and_modify(|offset| *offset = None).or_insert(Some(start + anchor.offset));
            }
        }
        Ok(())
    }
}

/// A chunk itself or, if it is a delta, the base that is nearest to it in length. Cuts mostly stay
/// where they were, so that one is likely to start where the chunk does.
fn most_alike_whole_chunk(
    fetcher: &BaseFetcher<'_>,
    id: &ChunkId,
    len: u64,
) -> Result<Option<ChunkLocation>> {
    let copies = fetcher.trees.repository.whole_chunks_behind(id)?;
    Ok(copies.into_iter().min_by_key(|copy| len.abs_diff(copy.entry().len.into())))
}
