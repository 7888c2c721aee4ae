//! The producer's end of the pipeline: it cuts data into chunks, and gathers them into batches.

use std::io::{self, Read};

use bytes::Bytes;
use crossbeam_channel::Sender;

use super::block::{Block, BlockPool};
use crate::chunker::{Chunker, Cutter};
use crate::common::ByteString;
use crate::error::{Error, Result};
use crate::repo::{ChunkId, Repository};
use crate::runtime::{Cancel, OwnedWorkers, Pending, Promise, promise};
use crate::snapshot::{Body, Content, Entry, Extent, FileHead, Segment};

/// A batch is sent off once it has this many events, however little data it holds.
const MOST_EVENTS: usize = 1024;

/// How a file compares with the same path in the parent snapshot.
pub enum Change {
    New,
    Changed,
    Unmodified,
    /// It is unmodified if its content turns out to be this, and changed if not.
    UnmodifiedIfContent {
        body: Body,
        /// If it is unmodified, this takes the place of its entry.
        earlier_entry: Option<Box<Entry>>,
    },
}

/// Stands for the content of a file whose entry is to come later.
#[derive(Clone, Copy)]
pub struct KeptContent(pub(super) usize);

/// Where a file's content comes from.
pub(super) enum Origin {
    /// The chunks and holes since the last entry.
    Fed,
    /// It is in the entry already.
    Given,
    Kept(KeptContent),
    /// An earlier name of the same inode; `last` if no more will come.
    Link {
        last: bool,
    },
}

/// An entry other than a folder, on its way to the assembler.
pub(super) struct FedEntry {
    pub entry: Entry,
    pub origin: Origin,
    pub change: Change,
}

/// One call to the [`Feed`], as the assembler replays it.
pub(super) enum Event {
    /// A chunk of the current file. A hashing thread fills in the `id`.
    Chunk {
        data: Bytes,
        id: ChunkId,
    },
    Hole(u64),
    /// A chunk that the repository has already.
    StoredChunk {
        id: ChunkId,
        len: u64,
    },
    /// A segment of the current file. Its `recipe` is to be stored, and named in it.
    Segment {
        segment: Box<Segment>,
        recipe: Option<Bytes>,
    },
    /// The chunks of the current file are its plain content.
    EndUnpacked {
        is_gunzipped: bool,
    },
    Follow(Box<Content>),
    Begin(Box<FileHead>),
    Discard,
    KeepContent,
    RememberNext,
    Entry(Box<FedEntry>),
    Enter {
        name: ByteString,
        entry: Option<Box<Entry>>,
    },
    Leave(Box<Entry>),
}

/// The unit of work in the pipeline: some events, with at most about one block of file data.
pub(super) type Batch = Vec<Event>;

/// A batch whose chunks are to be hashed, and where it goes afterwards.
pub(super) struct HashJob {
    pub batch: Batch,
    pub when_done: Promise<Batch>,
}

/// Takes in a tree, in the order of the snapshot: folders are entered and left, and a file's data
/// comes before its entry.
pub struct Feed<'a> {
    repository: &'a Repository,
    cutter: Cutter,
    blocks: BlockPool,
    abandoned: &'a Cancel,
    to_hash: Sender<HashJob>,
    /// Tells the assembler, in order, where each batch will arrive once it has been hashed.
    in_order: Sender<Pending<Batch>>,
    batch: Batch,
    /// The length of the chunks in the batch.
    batch_bytes: usize,
    /// The end of the latest block, in which the next cut is not yet certain.
    uncut: Bytes,
    kept_contents: usize,
    /// Whether the data is plain content, and so is not what has been read.
    is_unpacking: bool,
    /// Started for the first file that is unpacked.
    pub(super) unpack_workers: Option<OwnedWorkers>,
    pub bytes_read: u64,
}

impl<'a> Feed<'a> {
    pub(super) fn new(
        repository: &'a Repository,
        chunker: Chunker,
        blocks: BlockPool,
        abandoned: &'a Cancel,
        to_hash: Sender<HashJob>,
        in_order: Sender<Pending<Batch>>,
    ) -> Self {
        Self {
            repository,
            cutter: Cutter::new(chunker),
            blocks,
            abandoned,
            to_hash,
            in_order,
            batch: Batch::new(),
            batch_bytes: 0,
            uncut: Bytes::new(),
            kept_contents: 0,
            is_unpacking: false,
            unpack_workers: None,
            bytes_read: 0,
        }
    }

    pub fn repository(&self) -> &'a Repository {
        self.repository
    }

    pub fn chunker(&self) -> Chunker {
        *self.cutter.chunker()
    }

    /// Where to get the blocks for [`Feed::block`].
    pub fn blocks(&self) -> &BlockPool {
        &self.blocks
    }

    /// The request to stop that is made when nobody waits for more, so that a blocked read may give
    /// up.
    pub fn abandoned(&self) -> &'a Cancel {
        self.abandoned
    }

    /// Fails if the run has been asked to stop, or has ended for a reason that the other end reports.
    pub fn check_cancel(&self) -> Result<()> {
        self.repository.context.cancel.check()?;
        Ok(self.abandoned.check()?)
    }

    /// Sends the batch off, so that it holds on to no further block.
    pub fn send(&mut self) -> Result<()> {
        self.check_cancel()?;
        if self.batch.is_empty() {
            return Ok(());
        }
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        let (when_done, slot) = promise();
        // These fail only once the other end has an error of its own to report.
        self.in_order.send(slot).map_err(|_| Error::Interrupted)?;
        self.to_hash.send(HashJob { batch, when_done }).map_err(|_| Error::Interrupted)
    }

    fn push_entry(&mut self, entry: Entry, origin: Origin, change: Change) -> Result<()> {
        self.push(Event::Entry(Box::new(FedEntry { entry, origin, change })))
    }

    fn push(&mut self, event: Event) -> Result<()> {
        self.batch.push(event);
        if self.batch.len() >= MOST_EVENTS { self.send() } else { Ok(()) }
    }

    fn push_chunk(&mut self, data: Bytes) {
        self.batch_bytes += data.len();
        self.batch.push(Event::Chunk { data, id: ChunkId([0; 32]) });
    }

    fn count_read(&mut self, len: usize) {
        self.bytes_read += len as u64;
        self.repository.context.reporter.advance(len as u64);
    }

    /// Says that the next file is a later version of `earlier`, in which to look for its bases.
    pub fn follow(&mut self, earlier: &Content) -> Result<()> {
        self.push(Event::Follow(Box::new(earlier.clone())))
    }

    /// Tells what the next data belongs to, so that a checkpoint can keep the start of that file.
    pub fn begin_file(&mut self, head: FileHead) -> Result<()> {
        self.push(Event::Begin(Box::new(head)))
    }

    /// Adds up to `limit` bytes to the current file, and returns how many came. The inner error is
    /// the source's; the outer one ends the run.
    pub fn data(&mut self, input: &mut impl Read, limit: u64) -> Result<io::Result<u64>> {
        let mut total = 0;
        loop {
            let mut block = self.blocks.take();
            let wanted = (block.room() as u64).min(limit - total) as usize;
            let count = match block.fill(input, wanted) {
                Ok(count) => count,
                Err(error) => return Ok(Err(error)),
            };
            total += count as u64;
            let is_last = count < wanted || total == limit;
            self.block(block, is_last)?;
            if is_last {
                return Ok(Ok(total));
            }
        }
    }

    /// Adds a block to the current file. It `is_last` if a hole or the end of the file follows.
    pub fn block(&mut self, mut block: Block, is_last: bool) -> Result<()> {
        if !self.is_unpacking {
            self.count_read(block.data().len());
        }
        block.prepend(&self.uncut);
        let guessed = block.guessed_chunks();
        // A little data must not keep a whole block in use, since a batch may have many such.
        let worth_a_block = self.blocks.capacity() / 2;
        let mut data = if block.data().len() < worth_a_block {
            Bytes::copy_from_slice(block.data())
        } else {
            block.share()
        };
        let least_to_see = if is_last { 1 } else { self.cutter.chunker().lookahead() };
        let mut start = 0;
        while data.len() >= least_to_see {
            let len = match guessed.binary_search_by_key(&start, |chunk| chunk.start) {
                Ok(number) => {
                    self.cutter.advance(guessed[number].len());
                    guessed[number].len()
                }
                Err(_) => self.cutter.cut(&data).len,
            };
            start += len;
            self.push_chunk(data.split_to(len));
        }
        self.uncut = data;
        if is_last {
            self.end_data();
        }
        if self.batch_bytes >= worth_a_block { self.send() } else { Ok(()) }
    }

    /// Says that the data of the current file is its plain content, and that its segments follow.
    pub fn begin_unpacked(&mut self) {
        self.is_unpacking = true;
    }

    /// Adds plain content, of which more may come.
    pub(super) fn plain(&mut self, plain: &[u8]) -> Result<()> {
        for part in plain.chunks(self.blocks.capacity()) {
            let mut block = self.blocks.take();
            block.fill(&mut &*part, part.len()).map_err(Error::from_reader)?;
            self.block(block, false)?;
        }
        Ok(())
    }

    pub fn segment(&mut self, segment: Segment, recipe: Option<Bytes>) -> Result<()> {
        self.count_read(segment.size as usize);
        self.batch_bytes += recipe.as_ref().map_or(0, Bytes::len);
        self.push(Event::Segment { segment: Box::new(segment), recipe })?;
        if self.batch_bytes >= self.blocks.capacity() { self.send() } else { Ok(()) }
    }

    pub fn end_unpacked(&mut self, is_gunzipped: bool) -> Result<()> {
        self.block(self.blocks.take(), true)?;
        self.is_unpacking = false;
        self.push(Event::EndUnpacked { is_gunzipped })
    }

    /// Adds a chunk to a file that has been cut already.
    pub fn chunk(&mut self, data: Bytes) {
        self.count_read(data.len());
        self.push_chunk(data);
    }

    /// Forgets all of the latest data, since what comes next does not continue it.
    fn end_data(&mut self) {
        self.uncut = Bytes::new();
        self.cutter = Cutter::new(self.chunker());
    }

    /// Adds a hole to the current file.
    pub fn hole(&mut self, len: u64) -> Result<()> {
        self.repository.context.reporter.advance(len);
        if len > 0 { self.push(Event::Hole(len)) } else { Ok(()) }
    }

    /// Adds a hole, or a chunk that the repository has, to the current file.
    pub fn stored(&mut self, Extent { id, len }: Extent) -> Result<()> {
        let Some(id) = id else { return self.hole(len) };
        self.repository.context.reporter.advance(len);
        self.push(Event::StoredChunk { id, len })
    }

    /// Forgets the data of the current file.
    pub fn discard(&mut self) -> Result<()> {
        self.end_data();
        self.is_unpacking = false;
        self.push(Event::Discard)
    }

    /// Ends the current file: its content is what was fed.
    pub fn file(&mut self, entry: Entry, change: Change) -> Result<()> {
        self.push_entry(entry, Origin::Fed, change)
    }

    /// Ends the current file without an entry. This is for files that come out of order.
    pub fn keep_content(&mut self) -> Result<KeptContent> {
        self.push(Event::KeepContent)?;
        self.kept_contents += 1;
        Ok(KeptContent(self.kept_contents - 1))
    }

    /// Adds a file whose content has been kept.
    pub fn kept_file(&mut self, entry: Entry, content: KeptContent) -> Result<()> {
        self.push_entry(entry, Origin::Kept(content), Change::New)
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
        self.push(Event::Enter { name, entry: None })
    }

    /// Starts a folder, with the metadata that it is to have in a checkpoint.
    pub fn enter_known(&mut self, folder: Entry) -> Result<()> {
        self.push(Event::Enter { name: folder.name.clone(), entry: Some(Box::new(folder)) })
    }

    /// Ends the current folder: its content is the entries since `enter`.
    pub fn leave(&mut self, folder: Entry) -> Result<()> {
        self.push(Event::Leave(Box::new(folder)))
    }
}
