//! Reads stored files from start to end, one after another.
//!
//! It looks far ahead, across the ends of files, so that the frames which many small files share, or
//! over which a much-edited one is scattered, are decoded once.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{Content, Extent, Extents};
use crate::error::{Error, Result};
use crate::repo::{ChunkQueue, TreeReader};
use crate::runtime::memory;

/// Tells a [`ReadAhead`] which files are going to be read.
pub trait FileSource {
    /// Whatever the reader needs to know of a file, or of something between two files.
    type Item;

    /// The next item, or `None` after the last.
    fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<Upcoming<Self::Item>>>;
}

/// An item of a [`FileSource`].
pub struct Upcoming<T> {
    pub item: T,
    /// Roughly the memory that the item takes.
    pub weight: usize,
    /// The extents to read after it, if any.
    pub extents: Option<Extents>,
}

/// A source with a single file.
pub struct OneFile(Option<Extents>);

impl FileSource for OneFile {
    type Item = ();

    fn next(&mut self, _: &mut TreeReader<'_>) -> Result<Option<Upcoming<()>>> {
        Ok(self.0.take().map(|extents| Upcoming { item: (), weight: 0, extents: Some(extents) }))
    }
}

/// A stretch of a file's content.
pub enum FilePart {
    Data(Bytes),
    /// This many zeros, which the file did not store.
    Hole(u64),
}

impl FilePart {
    /// How many bytes of the file it stands for.
    pub fn size(&self) -> u64 {
        match self {
            Self::Data(data) => data.len() as u64,
            Self::Hole(len) => *len,
        }
    }
}

/// Something that has been looked at, and waits for its turn.
enum Slot<T> {
    Item {
        item: Box<T>,
        weight: usize,
    },
    /// The next chunk of the chunk queue.
    Chunk,
    Hole(u64),
    /// Looking further ahead failed. Nothing follows this.
    Failure(Box<Error>),
}

/// Hands out the items of a source in order, and after each the parts of its content.
///
/// An error is handed out at the place where it belongs, so all that comes before it is whole.
pub struct ReadAhead<'a, S: FileSource> {
    source: S,
    /// The rest of the file that is being looked at.
    extents: Option<Extents>,
    has_seen_all: bool,
    slots: VecDeque<Slot<S::Item>>,
    item_weight: usize,
    chunks: ChunkQueue<'a>,
}

impl<'a> ReadAhead<'a, OneFile> {
    /// Reads one file from the start of the extent that holds `offset`. Its parts come at once,
    /// with no item before them.
    pub fn of_file(
        trees: &mut TreeReader<'a>,
        content: &Content,
        offset: u64,
        memory_limit: usize,
    ) -> Result<Self> {
        let source = OneFile(Some(Extents::starting_at(content, offset)));
        let mut reader = Self::new(source, ChunkQueue::new(trees.repository, memory_limit));
        reader.next_item(trees)?;
        Ok(reader)
    }
}

impl<'a, S: FileSource> ReadAhead<'a, S> {
    pub fn new(source: S, chunks: ChunkQueue<'a>) -> Self {
        Self {
            source,
            extents: None,
            has_seen_all: false,
            slots: VecDeque::new(),
            item_weight: 0,
            chunks,
        }
    }

    /// The next item. Whatever was left of the content before it is skipped.
    pub fn next_item(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<S::Item>> {
        loop {
            self.look_ahead(trees);
            match self.slots.pop_front() {
                Some(Slot::Item { item, weight }) => {
                    self.item_weight -= weight;
                    return Ok(Some(*item));
                }
                Some(Slot::Chunk) => self.chunks.skip(),
                Some(Slot::Hole(_)) => {}
                Some(Slot::Failure(error)) => return Err(*error),
                None => return Ok(None),
            }
        }
    }

    /// The next part of the current item's content, or `None` at its end.
    pub fn next_part(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<FilePart>> {
        self.look_ahead(trees);
        // A failure of the source belongs to the next item, and one of the extents to this one.
        let ends_file = |slot: &mut Slot<_>| match slot {
            Slot::Item { .. } => true,
            Slot::Failure(_) => self.extents.is_none(),
            Slot::Chunk | Slot::Hole(_) => false,
        };
        match self.slots.pop_front_if(|slot| !ends_file(slot)) {
            Some(Slot::Chunk) => Ok(Some(FilePart::Data(self.chunks.pop()?))),
            Some(Slot::Hole(len)) => Ok(Some(FilePart::Hole(len))),
            Some(Slot::Failure(error)) => Err(*error),
            Some(Slot::Item { .. }) | None => Ok(None),
        }
    }

    fn is_full(&self) -> bool {
        let slot_weight = self.slots.len() * size_of::<Slot<S::Item>>();
        self.chunks.is_full() || self.item_weight + slot_weight >= memory::UPCOMING_FILES
    }

    fn look_ahead(&mut self, trees: &mut TreeReader<'_>) {
        while !self.has_seen_all && !self.is_full() {
            if let Err(error) = self.look_one_step(trees) {
                self.slots.push_back(Slot::Failure(Box::new(error)));
                self.has_seen_all = true;
            }
        }
    }

    fn look_one_step(&mut self, trees: &mut TreeReader<'_>) -> Result<()> {
        if let Some(extents) = &mut self.extents {
            match extents.next(trees)? {
                Some((_, Extent { id: Some(id), len })) => {
                    self.chunks.push(id, len)?;
                    self.slots.push_back(Slot::Chunk);
                }
                Some((_, Extent { id: None, len })) => self.slots.push_back(Slot::Hole(len)),
                None => self.extents = None,
            }
        } else if let Some(Upcoming { item, weight, extents }) = self.source.next(trees)? {
            self.slots.push_back(Slot::Item { item: Box::new(item), weight });
            self.item_weight += weight;
            self.extents = extents;
        } else {
            self.has_seen_all = true;
        }
        Ok(())
    }
}
