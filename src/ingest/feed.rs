//! The producer's end of the pipeline: it reads data into batches and cuts it there.

use std::io::{self, Read};
use std::ops::Range;

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::chunker::Chunker;
use crate::common::ByteString;
use crate::error::{Error, Result};
use crate::repo::{ChunkId, Repository};
use crate::runtime::Cancel;
use crate::runtime::parallel::BufferPool;
use crate::snapshot::{Content, Entry};

/// A batch is sent off once it has this many events, however little data it holds.
const MOST_EVENTS: usize = 1024;

/// How a file compares with the same path in the parent snapshot.
pub enum Change {
    New,
    Changed,
    Unmodified,
    /// It is unmodified if its content turns out to be this, and changed if not.
    UnmodifiedIfContent {
        content: Content,
        /// If it is unmodified, this takes the place of its entry.
        earlier_entry: Option<Box<Entry>>,
    },
}

/// Where a file's content comes from.
pub(super) enum Origin {
    /// The chunks and holes since the last entry.
    Fed,
    /// It is in the entry already.
    Given,
    /// An earlier name of the same inode; `last` if no more will come.
    Link { last: bool },
}

/// An entry other than a folder, on its way to the assembler.
pub(super) struct FedEntry {
    pub entry: Entry,
    pub origin: Origin,
    pub change: Change,
}

/// One call to the [`Feed`], as the assembler replays it.
pub(super) enum Event {
    /// A chunk of the current file, at `range` in its batch. A hashing thread fills in the `id`.
    Chunk {
        range: Range<usize>,
        id: ChunkId,
    },
    Hole(u64),
    Follow(Box<Content>),
    Discard,
    RememberNext,
    Entry(Box<FedEntry>),
    Enter(ByteString),
    Leave(Box<Entry>),
}

/// The unit of work in the pipeline: some events, and the file data that they refer to.
pub(super) struct Batch {
    pub buffer: Vec<u8>,
    pub events: Vec<Event>,
}

/// A batch whose chunks are to be hashed, and where it goes afterwards.
pub(super) struct HashJob {
    pub batch: Batch,
    pub when_done: Sender<Batch>,
}

/// Takes in a tree, in the order of the snapshot: folders are entered and left, and a file's data
/// comes before its entry.
pub struct Feed<'a> {
    repository: &'a Repository,
    chunker: Chunker,
    buffers: &'a BufferPool,
    abandoned: &'a Cancel,
    to_hash: Sender<HashJob>,
    /// Tells the assembler, in order, where each batch will arrive once it has been hashed.
    in_order: Sender<Receiver<Batch>>,
    batch: Batch,
    /// How much of the batch's buffer is in use.
    filled: usize,
    pub bytes_read: u64,
}

fn new_batch(buffers: &BufferPool, chunker: &Chunker) -> Batch {
    let mut buffer = buffers.take();
    if buffer.is_empty() {
        buffer = vec![0; Feed::buffer_len(chunker)];
    }
    Batch { buffer, events: Vec::new() }
}

impl<'a> Feed<'a> {
    pub(super) fn buffer_len(chunker: &Chunker) -> usize {
        (3 * chunker.lookahead()).max(1 << 20)
    }

    pub(super) fn new(
        repository: &'a Repository,
        chunker: Chunker,
        buffers: &'a BufferPool,
        abandoned: &'a Cancel,
        to_hash: Sender<HashJob>,
        in_order: Sender<Receiver<Batch>>,
    ) -> Self {
        let batch = new_batch(buffers, &chunker);
        Self {
            repository,
            chunker,
            buffers,
            abandoned,
            to_hash,
            in_order,
            batch,
            filled: 0,
            bytes_read: 0,
        }
    }

    /// The request to stop that is made when nobody waits for more, so that a blocked read may give
    /// up.
    pub fn abandoned(&self) -> &'a Cancel {
        self.abandoned
    }

    /// Sends the batch off. Its last `carried` bytes, not yet cut, start the next one.
    pub(super) fn send(&mut self, carried: usize) -> Result<()> {
        self.repository.context.cancel.check()?;
        let mut next = new_batch(self.buffers, &self.chunker);
        next.buffer[..carried]
            .copy_from_slice(&self.batch.buffer[self.filled - carried..self.filled]);
        self.filled = carried;
        let batch = std::mem::replace(&mut self.batch, next);
        let (when_done, slot) = bounded(1);
        // These fail only once the other end has an error of its own to report.
        self.in_order.send(slot).map_err(|_| Error::Interrupted)?;
        self.to_hash.send(HashJob { batch, when_done }).map_err(|_| Error::Interrupted)
    }

    fn push_entry(&mut self, entry: Entry, origin: Origin, change: Change) -> Result<()> {
        self.push(Event::Entry(Box::new(FedEntry { entry, origin, change })))
    }

    fn push(&mut self, event: Event) -> Result<()> {
        self.batch.events.push(event);
        if self.batch.events.len() >= MOST_EVENTS { self.send(0) } else { Ok(()) }
    }

    /// Says that the next file is a later version of `earlier`, in which to look for its bases.
    pub fn follow(&mut self, earlier: &Content) -> Result<()> {
        self.push(Event::Follow(Box::new(earlier.clone())))
    }

    /// Adds up to `limit` bytes to the current file, and returns how many came. The inner error is
    /// the source's; the outer one ends the run.
    pub fn data(&mut self, input: &mut impl Read, limit: u64) -> Result<io::Result<u64>> {
        let capacity = self.batch.buffer.len();
        let mut uncut_from = self.filled;
        let mut total = 0;
        loop {
            // The next chunk must fit into this batch, with all that the chunker has to see.
            let uncut = self.filled - uncut_from;
            let still_to_cut = (limit - total).saturating_add(uncut as u64);
            let room_needed = still_to_cut.min(self.chunker.lookahead() as u64) as usize;
            if capacity - uncut_from < room_needed {
                self.send(uncut)?;
                uncut_from = 0;
            }

            let wanted = ((capacity - self.filled) as u64).min(limit - total) as usize;
            let count = match fill(input, &mut self.batch.buffer[self.filled..][..wanted]) {
                Ok(count) => count,
                Err(error) => return Ok(Err(error)),
            };
            self.filled += count;
            total += count as u64;
            self.bytes_read += count as u64;
            self.repository.context.reporter.advance(count as u64);

            let has_ended = count < wanted || total == limit;
            uncut_from = self.cut_chunks(uncut_from, has_ended);
            if has_ended {
                return Ok(Ok(total));
            }
        }
    }

    /// Cuts the buffer's data from `start` on, as far as the cuts are certain. Returns where the
    /// rest starts.
    fn cut_chunks(&mut self, mut start: usize, has_ended: bool) -> usize {
        let least_to_see = if has_ended { 1 } else { self.chunker.lookahead() };
        while self.filled - start >= least_to_see {
            let end = start + self.chunker.cut(&self.batch.buffer[start..self.filled]).len;
            self.batch.events.push(Event::Chunk { range: start..end, id: ChunkId([0; 32]) });
            start = end;
        }
        start
    }

    /// Adds a hole to the current file.
    pub fn hole(&mut self, len: u64) -> Result<()> {
        self.repository.context.reporter.advance(len);
        if len > 0 { self.push(Event::Hole(len)) } else { Ok(()) }
    }

    /// Forgets the data of the current file.
    pub fn discard(&mut self) -> Result<()> {
        self.push(Event::Discard)
    }

    /// Ends the current file: its content is what was fed.
    pub fn file(&mut self, entry: Entry, change: Change) -> Result<()> {
        self.push_entry(entry, Origin::Fed, change)
    }

    /// Adds an entry whose chunks, if it has any, are in the repository.
    pub fn entry(&mut self, entry: Entry, change: Change) -> Result<()> {
        self.repository.context.reporter.advance(entry.size());
        self.push_entry(entry, Origin::Given, change)
    }

    /// Has the next entry kept for [`Feed::link`].
    pub fn remember_next(&mut self) -> Result<()> {
        self.push(Event::RememberNext)
    }

    /// Adds a further name of the file with `entry`'s link group.
    pub fn link(&mut self, entry: Entry, last: bool, change: Change) -> Result<()> {
        self.push_entry(entry, Origin::Link { last }, change)
    }

    /// Starts a folder.
    pub fn enter(&mut self, name: ByteString) -> Result<()> {
        self.push(Event::Enter(name))
    }

    /// Ends the current folder: its content is the entries since `enter`.
    pub fn leave(&mut self, folder: Entry) -> Result<()> {
        self.push(Event::Leave(Box::new(folder)))
    }
}

/// Reads until `buffer` is full or the input ends, and returns how much came.
fn fill(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match input.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}
