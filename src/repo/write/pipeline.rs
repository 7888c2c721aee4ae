//! The threads behind a writer: those that compress frames, the one that seals them into packs, and
//! those that store the packs.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender};
use foldhash::HashMap;

use super::pace::{LinkReading, Pace};
use super::writer::Epoch;
use crate::error::{Error, Result};
use crate::repo::format::pack::{PackBuilder, faulty_hardware};
use crate::repo::{
    ChunkId, ChunkKind, Compression, FrameContents, FrameDecoder, FrameEncoder, PackHeader,
    PackKind, Repository, WriteOptions,
};
use crate::runtime::parallel::{BufferPool, FirstError, lock, worker_stopped};
use crate::runtime::{Pending, Promise};
use crate::store::FileKind;
use crate::sys::page_cache;

/// A dry run has no index to put its chunks in, so it notices repeats among this many only.
const DRY_RUN_CHUNKS: usize = 1_700_000;

/// The room that is reserved for a pack; what a pack does not fill takes no memory. glibc returns a
/// block of over 32 MiB to the system when it is freed, and would keep a smaller one for good.
const PACK_BUFFER_BYTES: usize = 33 << 20;

/// How long a pipeline that winds down goes on taking up file data.
const TIME_FOR_FILE_DATA: Duration = Duration::from_millis(500);

/// A frame on its way into a pack.
pub(super) struct NewFrame {
    pub kind: PackKind,
    pub contents: FrameContents,
    /// Its pieces end to end or, once it has been compressed, the finished frame.
    pub bytes: Vec<u8>,
}

/// A frame that is to be compressed, and where it goes afterwards.
pub(super) struct CompressJob {
    pub frame: NewFrame,
    pub when_done: Promise<NewFrame>,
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
    compression: Compression,
    encoder: FrameEncoder,
    decoder: FrameDecoder,
}

impl Compressor {
    pub fn new(options: WriteOptions) -> Result<Self> {
        let compression = options.compression;
        let encoder = FrameEncoder::new(compression)?;
        Ok(Self { compression, encoder, decoder: FrameDecoder::new()? })
    }

    fn switch_to(&mut self, compression: Compression) -> Result<()> {
        if compression != self.compression {
            self.encoder = FrameEncoder::new(compression)?;
            self.compression = compression;
        }
        Ok(())
    }

    /// Whether `encoded` gives `frame` back.
    fn decodes_to(&mut self, encoded: &[u8], frame: &NewFrame) -> bool {
        let Ok(decoded) = self.decoder.decode(encoded) else { return false };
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
    pub pending: Mutex<HashMap<(ChunkKind, ChunkId), Epoch>>,
    /// How many frames and packs are queued or being worked on.
    unfinished: Mutex<usize>,
    work_finished: Condvar,
    pub frame_buffers: BufferPool,
    pub encoded_buffers: BufferPool,
    pack_buffers: BufferPool,
    /// `None` if the level is fixed, or no link is in the way.
    pace: Option<Mutex<Pace>>,
    pub packed_bytes: AtomicU64,
    pub stored_bytes: AtomicU64,
    /// Whether a request to stop leaves time for a checkpoint, and so is no failure here.
    pub winds_down: AtomicBool,
    pub failure: FirstError,
}

fn read_link(repository: &Repository) -> Option<LinkReading> {
    Some(LinkReading { bytes_sent: repository.store.bytes_sent()?, time: Instant::now() })
}

impl<'a> Pipeline<'a> {
    pub fn new(repository: &'a Repository, options: WriteOptions) -> Self {
        let adapts = options.compression == Compression::Auto && !options.dry_run;
        let link = read_link(repository).filter(|_| adapts);
        Self {
            repository,
            options,
            open_packs: Default::default(),
            pending: Mutex::default(),
            unfinished: Mutex::new(0),
            work_finished: Condvar::new(),
            frame_buffers: BufferPool::default(),
            encoded_buffers: BufferPool::default(),
            pack_buffers: BufferPool::default(),
            pace: link.map(|now| Mutex::new(Pace::new(repository.context.threads, now))),
            packed_bytes: AtomicU64::new(0),
            stored_bytes: AtomicU64::new(0),
            winds_down: AtomicBool::new(false),
            failure: FirstError::default(),
        }
    }

    /// Runs `work` if the level adapts. The link is read under the lock, so readings come in order.
    fn with_pace<T>(&self, work: impl FnOnce(&mut Pace, LinkReading) -> T) -> Option<T> {
        let mut pace = lock(self.pace.as_ref()?);
        Some(work(&mut pace, read_link(self.repository)?))
    }

    /// Gives a pack to the threads that store them, and waits if all are busy.
    pub fn hand_over(
        &'a self,
        uploads: &Sender<Queued<'a, PackBuilder>>,
        pack: PackBuilder,
    ) -> Result<()> {
        self.with_pace(|pace, now| pace.note_handed_over(pack.len(), now));
        self.send(uploads, pack)
    }

    /// Puts work into a queue, and waits if that is full.
    pub fn send<T>(&'a self, queue: &Sender<Queued<'a, T>>, work: T) -> Result<()> {
        *lock(&self.unfinished) += 1;
        let sent = queue.send(Queued { work, _ticket: Ticket { pipeline: self } });
        self.failure.check()?;
        sent.map_err(|_| worker_stopped())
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

    /// Fails if a thread has failed, or the run has been asked to stop at once.
    pub fn check(&self) -> Result<()> {
        if !self.winds_down.load(Ordering::Relaxed) {
            self.failure.note(self.repository.context.cancel.check().map_err(Error::from));
        }
        self.failure.check()
    }

    /// Whether it is too late for work of this kind. Its chunks then stay pending.
    fn drops(&self, kind: PackKind) -> bool {
        kind != PackKind::Tree
            && self.winds_down.load(Ordering::Relaxed)
            && self.repository.context.cancel.is_older_than(TIME_FOR_FILE_DATA)
    }

    /// Waits until all that has been sent is done.
    pub fn wait_until_idle(&self) -> Result<()> {
        let idle = self.work_finished.wait_while(lock(&self.unfinished), |count| *count > 0);
        drop(idle.unwrap_or_else(PoisonError::into_inner));
        self.failure.check()
    }

    /// Compresses a frame, and hands it on.
    pub fn compress(&self, job: CompressJob, compressor: &mut Compressor) {
        let CompressJob { mut frame, when_done } = job;
        if self.drops(frame.kind) {
            return;
        }
        // A failure is noted before `when_done` is dropped, so that it is the one that is reported.
        if self.failure.note(self.encode(&mut frame, compressor)).is_some() {
            when_done.fulfil(frame);
        }
    }

    fn encode(&self, frame: &mut NewFrame, compressor: &mut Compressor) -> Result<()> {
        self.check()?;
        let mut encoded = self.encoded_buffers.take();
        let lengths = frame.contents.piece_lens().collect();
        let effort = self.with_pace(|pace, now| pace.effort(now));
        compressor
            .switch_to(effort.map_or(self.options.compression, |effort| effort.compression))?;
        let started = Instant::now();
        compressor.encoder.encode(lengths, &frame.bytes, &mut encoded)?;
        if let Some(effort) = effort {
            self.with_pace(|pace, _| pace.note_frame(effort, started.elapsed(), encoded.len()));
        }
        if self.options.verify && !compressor.decodes_to(&encoded, frame) {
            return Err(faulty_hardware());
        }
        self.frame_buffers.give(std::mem::replace(&mut frame.bytes, encoded));
        Ok(())
    }

    /// Waits for a compressed frame, and adds it to the open pack. A pack that is full goes to
    /// `uploads`.
    pub fn pack_frame(
        &'a self,
        slot: Pending<NewFrame>,
        scratch: &mut Vec<u8>,
        uploads: &Sender<Queued<'a, PackBuilder>>,
    ) -> Result<()> {
        let NewFrame { kind, contents, bytes } = match slot.wait() {
            // It has been dropped, or its failure has been noted.
            Err(_) if self.drops(PackKind::Data) => return Ok(()),
            frame => frame?,
        };
        self.packed_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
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
        pack.add(&bytes, contents, self.options.verify.then_some(scratch))?;
        self.encoded_buffers.give(bytes);
        let is_wanted_early = self.with_pace(|pace, _| pack.len() >= pace.pack_bytes);
        if pack.is_full() || is_wanted_early == Some(true) {
            return self.hand_over(uploads, pack);
        }
        *open_pack = Some(pack);
        Ok(())
    }

    /// Finishes a pack, and makes it durable and known to the index.
    pub fn upload(&self, pack: PackBuilder) -> Result<()> {
        let handed_len = pack.len();
        let (header, bytes) = pack.finish(&self.repository.keys)?;
        let bytes = Bytes::from(bytes);
        if self.drops(header.table.kind) {
            return Ok(());
        }
        if !self.options.dry_run {
            match self.store(&header, &bytes) {
                // The store has given up on it.
                Err(Error::Interrupted) if self.drops(header.table.kind) => return Ok(()),
                result => result?,
            }
        } else if lock(&self.pending).len() > DRY_RUN_CHUNKS {
            lock(&self.pending).clear();
        }
        self.with_pace(|pace, now| pace.note_stored(handed_len, now));
        self.stored_bytes.fetch_add(header.size, Ordering::Relaxed);
        if header.table.kind == PackKind::Data
            && let Ok(buffer) = bytes.try_into_mut()
        {
            self.pack_buffers.give(buffer.into());
        }
        Ok(())
    }

    /// Drops a new pack of file data from the page cache, unless most of what went into the packs
    /// came from the cache. Then there is evidently room for data of that size.
    fn spare_page_cache(&self, header: &PackHeader) {
        let stored = self.stored_bytes.load(Ordering::Relaxed) + header.size;
        if header.table.kind != PackKind::Tree
            && page_cache::uncached_bytes_read() > stored / 2
            && let Some(path) = self.repository.pack_path(header.id)
        {
            page_cache::evict_file(&path);
        }
    }

    fn store(&self, header: &PackHeader, bytes: &Bytes) -> Result<()> {
        let repository = self.repository;
        let name = header.id.to_string();
        let reporter = &repository.context.reporter;
        reporter.expect_upload(header.size);
        repository.store.put(FileKind::Pack, &name, bytes.clone())?;
        // After the pack, so that an append-only server can hold the one against the other.
        let parity_size = repository.write_parity(header.id, bytes)?;
        self.stored_bytes.fetch_add(parity_size, Ordering::Relaxed);
        reporter.finish_upload(header.size);
        self.spare_page_cache(header);
        if header.table.kind == PackKind::Tree
            && let Some(cache) = repository.file_cache()
        {
            cache.keep(FileKind::Pack, &name, bytes);
        }
        // Into the index first and out of `pending` second, so that a chunk is always in one.
        repository.index_pack(header)?;
        let mut pending = lock(&self.pending);
        for chunk in header.table.chunks() {
            pending.remove(&(header.table.kind.chunk_kind(), chunk.id));
        }
        Ok(())
    }
}
