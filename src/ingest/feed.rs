//! The producer's end of the pipeline: it reads data into batches and cuts it there.

use std::io::{self, Read};
use std::ops::Range;

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::chunker::Chunker;
use crate::common::Text;
use crate::error::{Error, Result};
use crate::repo::{ChunkId, Repository};
use crate::runtime::Cancel;
use crate::runtime::parallel::Pool;
use crate::snapshot::{Content, Entry};

const MOST_EVENTS: usize = 1024;

/// How a file compares with the same path in the parent snapshot.
pub enum Change {
    New,
    Changed,
    Unmodified,
    /// Unmodified if its content turns out to be this; the earlier entry then stays, if given.
    UnlessContent(Content, Option<Box<Entry>>),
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

pub(super) enum Event {
    /// The id is filled in by a hashing thread.
    Chunk(Range<usize>, ChunkId),
    Hole(u64),
    Discard,
    RememberNext,
    Entry(Box<(Entry, Origin, Change)>),
    Enter(Text),
    Leave(Box<Entry>),
}

pub(super) struct Batch {
    pub buffer: Vec<u8>,
    pub events: Vec<Event>,
}

pub struct Feed<'a> {
    repository: &'a Repository,
    chunker: Chunker,
    buffers: &'a Pool,
    abandoned: &'a Cancel,
    to_hash: Sender<(Batch, Sender<Batch>)>,
    in_order: Sender<Receiver<Batch>>,
    batch: Batch,
    filled: usize,
    pub bytes_read: u64,
}

fn new_batch(buffers: &Pool, chunker: &Chunker) -> Batch {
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
        buffers: &'a Pool,
        abandoned: &'a Cancel,
        to_hash: Sender<(Batch, Sender<Batch>)>,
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

    /// Set when nobody is waiting for more, so that a blocked read may give up.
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
        let (done, slot) = bounded(1);
        // These fail only once the other end has an error of its own to report.
        self.in_order.send(slot).or(Err(Error::Interrupted))?;
        self.to_hash
            .send((std::mem::replace(&mut self.batch, next), done))
            .or(Err(Error::Interrupted))
    }

    fn push(&mut self, event: Event) -> Result<()> {
        self.batch.events.push(event);
        if self.batch.events.len() >= MOST_EVENTS { self.send(0) } else { Ok(()) }
    }

    /// Adds up to `limit` bytes to the current file, and returns how many came. The inner error is
    /// the source's; the outer one ends the run.
    pub fn data(&mut self, input: &mut impl Read, limit: u64) -> Result<io::Result<u64>> {
        let (lookahead, capacity) = (self.chunker.lookahead(), self.batch.buffer.len());
        let (mut start, mut total) = (self.filled, 0);
        loop {
            if ((capacity - start) as u64)
                < (limit - total).saturating_add((self.filled - start) as u64).min(lookahead as u64)
            {
                self.send(self.filled - start)?;
                start = 0;
            }
            let wanted = ((capacity - self.filled) as u64).min(limit - total) as usize;
            let count = match fill(input, &mut self.batch.buffer[self.filled..self.filled + wanted])
            {
                Ok(count) => count,
                Err(error) => return Ok(Err(error)),
            };
            self.filled += count;
            total += count as u64;
            self.bytes_read += count as u64;
            self.repository.context.reporter.advance(count as u64);
            let ended = count < wanted || total == limit;
            while self.filled - start >= if ended { 1 } else { lookahead } {
                let end = start + self.chunker.cut(&self.batch.buffer[start..self.filled]).len;
                self.batch.events.push(Event::Chunk(start..end, ChunkId([0; 32])));
                start = end;
            }
            if ended {
                return Ok(Ok(total));
            }
        }
    }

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
        self.push(Event::Entry(Box::new((entry, Origin::Fed, change))))
    }

    /// Adds an entry whose chunks, if it has any, are in the repository.
    pub fn entry(&mut self, entry: Entry, change: Change) -> Result<()> {
        self.repository.context.reporter.advance(entry.size());
        self.push(Event::Entry(Box::new((entry, Origin::Given, change))))
    }

    /// Has the next entry kept for [`Feed::link`].
    pub fn remember_next(&mut self) -> Result<()> {
        self.push(Event::RememberNext)
    }

    /// Adds a further name of the file with `entry`'s link group.
    pub fn link(&mut self, entry: Entry, last: bool, change: Change) -> Result<()> {
        self.push(Event::Entry(Box::new((entry, Origin::Link { last }, change))))
    }

    pub fn enter(&mut self, name: Text) -> Result<()> {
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
