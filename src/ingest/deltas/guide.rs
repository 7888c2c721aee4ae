//! A position in the earlier version of the file that is being read.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::Neighbourhood;
use crate::error::Result;
use crate::repo::{ChunkId, NewDelta, Repository, TreeReader};
use crate::snapshot::{Content, Extent, Extents};

/// How many chunks before and after the position a duplicate is looked for among: about 128 MB.
const SEARCH_DISTANCE: usize = 8192;

#[derive(Clone, Copy)]
struct OldChunk {
    id: ChunkId,
    /// Its offsets in the old file.
    start: u64,
    end: u64,
}

/// The old file's chunks around the offset that corresponds to the next new chunk.
pub(super) struct Guide {
    pub content: Content,
    unread: Extents,
    chunks: VecDeque<OldChunk>,
    /// Where each of those ends; `None` for one that repeats, and so tells nothing.
    ends: HashMap<ChunkId, Option<u64>>,
    pub position: u64,
}

impl Guide {
    pub fn new(content: Content, position: u64) -> Self {
        Self {
            unread: Extents::starting_at(&content, position),
            content,
            chunks: VecDeque::new(),
            ends: HashMap::default(),
            position,
        }
    }

    /// Takes in the old file's next chunk. Returns false at its end. What is damaged is skipped.
    fn read_one(&mut self, trees: &mut TreeReader<'_>) -> Result<bool> {
        let chunk = loop {
            match self.unread.next(trees) {
                Ok(Some((start, Extent { id: Some(id), len }))) => {
                    break OldChunk { id, start, end: start + len };
                }
                Ok(Some(_hole)) => {}
                Ok(None) => return Ok(false),
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error),
            }
        };
        if self.chunks.len() == 2 * SEARCH_DISTANCE
            && let Some(oldest) = self.chunks.pop_front()
        {
            self.ends.remove(&oldest.id);
        }
        self.chunks.push_back(chunk);
        match self.ends.entry(chunk.id) {
            Entry::Vacant(entry) => drop(entry.insert(Some(chunk.end))),
            Entry::Occupied(mut entry) => drop(entry.insert(None)),
        }
        Ok(true)
    }

    /// Takes in the chunks up to `distance` bytes after the position.
    fn read_ahead(&mut self, trees: &mut TreeReader<'_>, distance: u64) -> Result<()> {
        let end = self.position.saturating_add(distance);
        while self.chunks.back().is_none_or(|last| last.end < end) && self.read_one(trees)? {}
        Ok(())
    }

    /// The number of the first chunk that ends after the position.
    fn current(&self) -> usize {
        self.chunks.partition_point(|chunk| chunk.end <= self.position)
    }

    /// The chunks that have a part in the `distance` bytes from the position on.
    fn chunks_within(&self, distance: u64) -> impl Iterator<Item = &OldChunk> {
        let end = self.position.saturating_add(distance);
        self.chunks.range(self.current()..).take_while(move |chunk| chunk.start < end)
    }

    /// The chunks that have a part in the next `len` bytes, or in a quarter as many on either side.
    pub fn ids_around(&self, len: u64) -> impl Iterator<Item = ChunkId> {
        let start = self.position.saturating_sub(len / 4);
        let end = self.position.saturating_add(len + len / 4);
        let first = self.chunks.partition_point(|chunk| chunk.end <= start);
        self.chunks.range(first..).take_while(move |chunk| chunk.start < end).map(|chunk| chunk.id)
    }

    /// Whether the old file has this chunk, before the position or within `distance` after it.
    pub fn lists(
        &mut self,
        trees: &mut TreeReader<'_>,
        id: &ChunkId,
        distance: u64,
    ) -> Result<bool> {
        self.read_ahead(trees, distance)?;
        Ok(self.ends.contains_key(id))
    }

    /// Moves past new data that is taken to replace as much old data.
    pub fn pass(&mut self, len: u64) {
        self.position = self.position.saturating_add(len);
    }

    /// Moves past a chunk that the repository has: to its end in the old file, if it is there.
    pub fn pass_duplicate(
        &mut self,
        trees: &mut TreeReader<'_>,
        id: &ChunkId,
        len: u64,
    ) -> Result<()> {
        // Before the first new chunk the two are taken to be in step, so that a file which has only
        // been touched costs no reading of its old list.
        if self.chunks.is_empty() {
            self.pass(len);
            return Ok(());
        }
        self.read_ahead(trees, len)?;
        let in_step = self.chunks_within(len).find(|chunk| chunk.id == *id).copied();
        if let Some(chunk) = in_step {
            self.position = chunk.end;
            return Ok(());
        }
        let mut chunks_ahead = self.chunks.len() - self.current();
        while !self.ends.contains_key(id)
            && chunks_ahead < SEARCH_DISTANCE
            && self.read_one(trees)?
        {
            chunks_ahead += 1;
        }
        match self.ends.get(id) {
            Some(&Some(end)) => self.position = end,
            _ => self.pass(len),
        }
        Ok(())
    }

    /// Moves past a chunk of `len` bytes that has become a delta.
    pub fn pass_delta(&mut self, delta: &NewDelta, len: u64) {
        let expected = self.position.saturating_add(len);
        let near = || self.chunks_within(2 * len);
        let position = match near().find(|chunk| chunk.id == delta.last_base) {
            Some(base) => base.start + delta.end_offset as u64,
            // The old chunk was a delta too. But cuts mostly stay where they were.
            None => {
                let nearest_cut =
                    near().map(|chunk| chunk.end).min_by_key(|end| end.abs_diff(expected));
                nearest_cut.filter(|cut| cut.abs_diff(expected) < len / 4).unwrap_or(expected)
            }
        };
        self.position = position;
    }

    /// The whole chunks behind the `distance` bytes from the position on, which must have been read.
    pub fn neighbourhood(&self, repository: &Repository, distance: u64) -> Result<Neighbourhood> {
        let mut found = Neighbourhood::default();
        for chunk in self.chunks_within(distance) {
            for whole in repository.whole_chunks_behind(&chunk.id)? {
                if whole.entry().id != chunk.id {
                    found.is_indirect = true;
                } else if found.copies.is_empty() {
                    found.start = self.position.saturating_sub(chunk.start) as usize;
                }
                found.add(whole);
            }
        }
        Ok(found)
    }
}
