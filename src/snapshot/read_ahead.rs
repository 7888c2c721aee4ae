//! Reads stored files from start to end, one after another.
//!
//! It looks far ahead, across the ends of files, so that the frames which many small files share, or
//! over which a much-edited one is scattered, are decoded once.

use std::collections::VecDeque;
use std::io::{self, Read};

use bytes::{Buf, Bytes};

use super::{FileContent, Span, Spans};
use crate::error::{Error, Result};
use crate::repo::{ChunkQueue, PartQueue, TreeReader};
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
    /// The spans to read after it, if any.
    pub spans: Option<Spans>,
}

/// A source with a single file.
pub struct OneFile(Option<Spans>);

impl FileSource for OneFile {
    type Item = ();

    fn next(&mut self, _: &mut TreeReader<'_>) -> Result<Option<Upcoming<()>>> {
        Ok(self.0.take().map(|spans| Upcoming { item: (), weight: 0, spans: Some(spans) }))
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
    /// The next chunk or segment of the queue.
    Data,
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
    spans: Option<Spans>,
    has_seen_all: bool,
    slots: VecDeque<Slot<S::Item>>,
    item_weight: usize,
    parts: PartQueue<'a>,
}

impl<'a> ReadAhead<'a, OneFile> {
    /// Reads one file from the start of the span that holds `offset`. Its parts come at once,
    /// with no item before them.
    pub fn of_file(
        trees: &mut TreeReader<'a>,
        content: FileContent<'_>,
        offset: u64,
        memory_limit: usize,
    ) -> Result<Self> {
        let source = OneFile(Some(content.spans_from(offset)));
        let mut reader = Self::new(source, ChunkQueue::new(trees.repository, memory_limit));
        reader.next_item(trees)?;
        Ok(reader)
    }
}

impl<'a, S: FileSource> ReadAhead<'a, S> {
    pub fn new(source: S, chunks: ChunkQueue<'a>) -> Self {
        Self {
            source,
            spans: None,
            has_seen_all: false,
            slots: VecDeque::new(),
            item_weight: 0,
            parts: PartQueue::new(chunks),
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
                Some(Slot::Data) => self.parts.skip(),
                Some(Slot::Hole(_)) => {}
                Some(Slot::Failure(error)) => return Err(*error),
                None => return Ok(None),
            }
        }
    }

    /// The next part of the current item's content, or `None` at its end.
    pub fn next_part(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<FilePart>> {
        self.look_ahead(trees);
        // A failure of the source belongs to the next item, and one of the spans to this one.
        let ends_file = |slot: &mut Slot<_>| match slot {
            Slot::Item { .. } => true,
            Slot::Failure(_) => self.spans.is_none(),
            Slot::Data | Slot::Hole(_) => false,
        };
        match self.slots.pop_front_if(|slot| !ends_file(slot)) {
            Some(Slot::Data) => Ok(Some(FilePart::Data(self.parts.pop()?))),
            Some(Slot::Hole(len)) => Ok(Some(FilePart::Hole(len))),
            Some(Slot::Failure(error)) => Err(*error),
            Some(Slot::Item { .. }) | None => Ok(None),
        }
    }

    fn is_full(&self) -> bool {
        let slot_weight = self.slots.len() * size_of::<Slot<S::Item>>();
        self.parts.is_full() || self.item_weight + slot_weight >= memory::UPCOMING_FILES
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
        if let Some(spans) = &mut self.spans {
            match spans.next(trees)? {
                Some((_, Span::Chunk { id, len })) => {
                    self.parts.push_chunk(id, len)?;
                    self.slots.push_back(Slot::Data);
                }
                Some((_, Span::Segment(segment))) => {
                    self.parts.push_segment(spans.order(trees, &segment)?)?;
                    self.slots.push_back(Slot::Data);
                }
                Some((_, Span::Hole { len })) => self.slots.push_back(Slot::Hole(len)),
                None => self.spans = None,
            }
        } else if let Some(Upcoming { item, weight, spans }) = self.source.next(trees)? {
            self.slots.push_back(Slot::Item { item: Box::new(item), weight });
            self.item_weight += weight;
            self.spans = spans;
        } else {
            self.has_seen_all = true;
        }
        Ok(())
    }
}

/// Reads one file as a stream, with zeros for its holes. Its errors are ours, wrapped.
pub struct FileReader<'a, 't> {
    trees: &'t mut TreeReader<'a>,
    file: ReadAhead<'a, OneFile>,
    unread: FilePart,
}

impl<'a, 't> FileReader<'a, 't> {
    pub fn new(
        trees: &'t mut TreeReader<'a>,
        content: FileContent<'_>,
        memory_limit: usize,
    ) -> Result<Self> {
        let file = ReadAhead::of_file(trees, content, 0, memory_limit)?;
        Ok(Self { trees, file, unread: FilePart::Hole(0) })
    }
}

impl Read for FileReader<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.size() == 0
            && let Some(part) = self.file.next_part(self.trees).map_err(io::Error::other)?
        {
            self.unread = part;
        }
        let len = self.unread.size().min(buffer.len() as u64) as usize;
        match &mut self.unread {
            FilePart::Data(data) => data.copy_to_slice(&mut buffer[..len]),
            FilePart::Hole(left) => {
                buffer[..len].fill(0);
                *left -= len as u64;
            }
        }
        Ok(len)
    }
}
