//! The threads behind a writer: those that turn frames into packs, and those that store the packs.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, bounded};
use foldhash::HashSet;

use crate::error::{Error, Result};
use crate::repo::format::pack::{PackBuilder, faulty_hardware};
use crate::repo::{
    ChunkId, FrameContents, FrameDecoder, FrameEncoder, PackHeader, PackKind, Repository,
    WriteOptions,
};
use crate::runtime::parallel::{BufferPool, FirstError, lock};
use crate::store::FileKind;

/// A dry run has no index to put its chunks in, so it notices repeats among this many only.
const DRY_RUN_CHUNKS: usize = 1_700_000;

/// The room that is reserved for a pack; what a pack does not fill takes no memory. glibc returns a
/// block of over 32 MiB to the system when it is freed, and would keep a smaller one for good.
const PACK_BUFFER_BYTES: usize = 33 << 20;

/// A frame on its way into a pack.
pub(super) struct NewFrame {
    pub kind: PackKind,
    pub contents: FrameContents,
    pub bytes: Vec<u8>,
    /// Whether `bytes` is a finished frame, and not the pieces end to end.
    pub is_encoded: bool,
}

/// A frame's place in the line for its pack. Frames go into packs in the order of the source, since
/// that order leads a later backup from one base to the next.
pub(super) struct Turn {
    /// Its sender is dropped once the frame before has been packed, or given up.
    previous: Option<Receiver<()>>,
    _held_until_done: Sender<()>,
}

impl Turn {
    /// Joins a line. `last` stands for whoever is last in it, and is replaced.
    pub fn after(last: &mut Option<Receiver<()>>) -> Self {
        let (sender, receiver) = bounded(0);
        Self { previous: last.replace(receiver), _held_until_done: sender }
    }

    fn wait(&self) {
        if let Some(previous) = &self.previous {
            // Nothing is ever sent.
            let _ = previous.recv();
        }
    }
}

/// A frame or a pack in a queue. It counts as unfinished until it is dropped, even by a panic.
pub(super) struct Queued<'a, T> {
    work: T,
    _ticket: Ticket<'a>,
}

struct Ticket<'a> {
    pipeline: &'a Pipeline<'a>,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        *lock(&self.pipeline.unfinished) -= 1;
        self.pipeline.work_finished.notify_all();
    }
}

/// What one compressing thread keeps from frame to frame.
pub(super) struct Compressor {
    encoder: FrameEncoder,
    decoder: FrameDecoder,
    encoded: Vec<u8>,
    scratch: Vec<u8>,
}

impl Compressor {
    pub fn new(options: WriteOptions) -> Result<Self> {
        Ok(Self {
            encoder: FrameEncoder::new(options.compression)?,
            decoder: FrameDecoder::new()?,
            encoded: Vec::new(),
            scratch: Vec::new(),
        })
    }

    fn encode(&mut self, frame: &NewFrame) -> Result<()> {
        let lengths = frame.contents.piece_lens().collect();
        self.encoder.encode(lengths, &frame.bytes, &mut self.encoded)
    }

    /// Whether the latest encoding gives `frame` back.
    fn decodes_to(&mut self, frame: &NewFrame) -> bool {
        let Ok(decoded) = self.decoder.decode(&self.encoded) else { return false };
        let lengths = frame.contents.piece_lens().map(|len| len as usize);
        decoded.data == frame.bytes && decoded.chunks().map(<[u8]>::len).eq(lengths)
    }
}

/// What a writer and its threads share.
pub(super) struct Pipeline<'a> {
    pub repository: &'a Repository,
    pub options: WriteOptions,
    /// The pack that is being filled, for each kind.
    pub open_packs: [Mutex<Option<PackBuilder>>; PackKind::ALL.len()],
    /// The chunks that have been accepted, and are not yet in the index.
    pub pending: Mutex<HashSet<ChunkId>>,
    /// How many frames and packs are queued or being worked on.
    unfinished: Mutex<usize>,
    work_finished: Condvar,
    pub frame_buffers: BufferPool,
    pack_buffers: BufferPool,
    pub stored_bytes: AtomicU64,
    pub failure: FirstError,
}

impl<'a> Pipeline<'a> {
    pub fn new(repository: &'a Repository, options: WriteOptions) -> Self {
        Self {
            repository,
            options,
            open_packs: Default::default(),
            pending: Mutex::default(),
            unfinished: Mutex::new(0),
            work_finished: Condvar::new(),
            frame_buffers: BufferPool::default(),
            pack_buffers: BufferPool::default(),
            stored_bytes: AtomicU64::new(0),
            failure: FirstError::default(),
        }
    }

    /// Puts work into a queue, and waits if that is full.
    pub fn send<T>(&'a self, queue: &Sender<Queued<'a, T>>, work: T) -> Result<()> {
        *lock(&self.unfinished) += 1;
        let sent = queue.send(Queued { work, _ticket: Ticket { pipeline: self } });
        self.failure.check()?;
        sent.map_err(|_| Error::system("a worker thread stopped"))
    }

    /// Works through a queue. After a failure it only drains it, so that no sender is left waiting.
    pub fn serve<T>(
        &self,
        queue: Receiver<Queued<'_, T>>,
        mut handle: impl FnMut(T) -> Result<()>,
    ) {
        for Queued { work, _ticket } in queue {
            if self.check().is_ok() {
                self.failure.note(handle(work));
            }
        }
    }

    /// Fails if a thread has failed, or the run has been asked to stop.
    pub fn check(&self) -> Result<()> {
        self.failure.note(self.repository.context.cancel.check().map_err(Error::from));
        self.failure.check()
    }

    /// Waits until all that has been sent is done.
    pub fn wait_until_idle(&self) -> Result<()> {
        let idle = self.work_finished.wait_while(lock(&self.unfinished), |count| *count > 0);
        drop(idle.unwrap_or_else(PoisonError::into_inner));
        self.failure.check()
    }

    /// Compresses a frame and adds it to the open pack. A pack that is full goes to `uploads`.
    pub fn pack_frame(
        &'a self,
        frame: NewFrame,
        turn: Turn,
        compressor: &mut Compressor,
        uploads: &Sender<Queued<'a, PackBuilder>>,
    ) -> Result<()> {
        if !frame.is_encoded {
            compressor.encode(&frame)?;
            if self.options.verify && !compressor.decodes_to(&frame) {
                return Err(faulty_hardware());
            }
        }
        let NewFrame { kind, contents, bytes, is_encoded } = frame;

        turn.wait();
        // This is held while a full pack waits for an uploader, so that only one can be waiting.
        let mut open_pack = lock(&self.open_packs[kind as usize]);
        let mut pack = match open_pack.take() {
            Some(pack) => pack,
            None => {
                // Other packs are mostly small, and would hold on to all the memory of a used buffer.
                let buffer = if kind == PackKind::Data {
                    self.pack_buffers.take_empty(PACK_BUFFER_BYTES)
                } else {
                    Vec::with_capacity(PACK_BUFFER_BYTES)
                };
                PackBuilder::new(&self.repository.keys, kind, buffer)?
            }
        };
        let encoded = if is_encoded { &bytes } else { &compressor.encoded };
        let scratch = if self.options.verify { Some(&mut compressor.scratch) } else { None };
        pack.add(encoded, contents, scratch)?;
        self.frame_buffers.give(bytes);
        if pack.is_full() {
            return self.send(uploads, pack);
        }
        *open_pack = Some(pack);
        Ok(())
    }

    /// Finishes a pack, and makes it durable and known to the index.
    pub fn upload(&self, pack: PackBuilder) -> Result<()> {
        let (header, bytes) = pack.finish(&self.repository.keys)?;
        let bytes = Bytes::from(bytes);
        if !self.options.dry_run {
            self.store(&header, &bytes)?;
        } else if lock(&self.pending).len() > DRY_RUN_CHUNKS {
            lock(&self.pending).clear();
        }
        self.stored_bytes.fetch_add(header.size, Ordering::Relaxed);
        if header.table.kind == PackKind::Data
            && let Ok(buffer) = bytes.try_into_mut()
        {
            self.pack_buffers.give(buffer.into());
        }
        Ok(())
    }

    fn store(&self, header: &PackHeader, bytes: &Bytes) -> Result<()> {
        let repository = self.repository;
        let name = header.id.to_string();
        repository.store.put(FileKind::Pack, &name, bytes.clone())?;
        if header.table.kind == PackKind::Tree
            && let Some(cache) = repository.file_cache()
        {
            cache.keep(FileKind::Pack, &name, bytes);
        }
        // Into the index first and out of `pending` second, so that a chunk is always in one.
        repository.index_pack(header)?;
        let mut pending = lock(&self.pending);
        for chunk in header.table.chunks() {
            pending.remove(&chunk.id);
        }
        Ok(())
    }
}
