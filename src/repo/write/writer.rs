//! The way of new chunks into the store: frame, compress, verify, seal, pack, upload, index.
//!
//! The caller's thread fills frames in source order. Workers compress them and add them to the open
//! pack, and uploaders store full packs. Every queue between them is bounded.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, PoisonError};

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, bounded};
use foldhash::HashSet;

use crate::error::{Error, Result};
use crate::repo::format::pack::{PACK_BYTES, PackBuilder, faulty_hardware};
use crate::repo::{
    ChunkEntry, ChunkId, ChunkKind, Compression, FrameDecoder, FrameEncoder, Repository,
};
use crate::runtime::parallel::{Failure, Pool, lock, spawn};
use crate::store::FileKind;

/// Larger frames compress a little better, but a reader of one chunk must decode them whole.
pub const FRAME_BYTES: usize = 2 << 20;
const TREE_FRAME_BYTES: usize = 256 << 10;
/// A hit in the index loads the ids of a whole frame.
const FRAME_CHUNKS: usize = 2048;
/// A dry run has no index to put its chunks in, so it notices repeats among this many only.
const DRY_RUN_CHUNKS: usize = 1_700_000;

#[derive(Clone, Copy, Debug)]
pub struct WriteOptions {
    pub compression: Compression,
    /// Decode each frame and compare it with its input before it is written.
    pub verify: bool,
    /// Do all the work, but store nothing.
    pub dry_run: bool,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self { compression: Compression::default(), verify: true, dry_run: false }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Written {
    /// File content before compression.
    pub data_bytes: u64,
    /// Packs as they are stored, trees and tables included.
    pub stored_bytes: u64,
}

impl std::ops::AddAssign for Written {
    fn add_assign(&mut self, more: Self) {
        self.data_bytes += more.data_bytes;
        self.stored_bytes += more.stored_bytes;
    }
}

struct Job {
    kind: ChunkKind,
    chunks: Vec<ChunkEntry>,
    bytes: Vec<u8>,
    /// Whether `bytes` is a finished frame, not the chunks end to end.
    encoded: bool,
}

struct Shared<'a> {
    repository: &'a Repository,
    options: WriteOptions,
    open_packs: [Mutex<Option<PackBuilder>>; 2],
    /// Chunks that were accepted, and are not yet in the index.
    pending: Mutex<HashSet<ChunkId>>,
    /// Frames and packs that are queued or being worked on.
    busy: (Mutex<usize>, Condvar),
    frame_buffers: Pool,
    pack_buffers: Pool,
    stored_bytes: AtomicU64,
    failure: Failure,
}

/// Counts as unfinished work until it is dropped, even by a panic.
struct Busy<'a>(&'a Shared<'a>);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        *lock(&self.0.busy.0) -= 1;
        self.0.busy.1.notify_all();
    }
}

impl<'a> Shared<'a> {
    fn send<T>(&'a self, queue: &Sender<(T, Busy<'a>)>, work: T) -> Result<()> {
        *lock(&self.busy.0) += 1;
        let sent = queue.send((work, Busy(self)));
        self.failure.check()?;
        sent.map_err(|_| Error::system("a worker thread stopped"))
    }

    /// Works through a queue. After a failure it only drains it, so that no sender is left waiting.
    fn serve<T>(&self, queue: Receiver<(T, Busy<'_>)>, mut work: impl FnMut(T) -> Result<()>) {
        for (item, _busy) in queue {
            if self.failure.check().is_ok() {
                self.failure.note(
                    self.repository
                        .context
                        .cancel
                        .check()
                        .map_err(Error::from)
                        .and_then(|()| work(item)),
                );
            }
        }
    }

    fn pack(
        &'a self,
        job: Job,
        tools: &mut Tools,
        uploads: &Sender<(PackBuilder, Busy<'a>)>,
    ) -> Result<()> {
        let Job { kind, chunks, bytes, encoded } = job;
        if !encoded {
            tools.encoder.encode(
                chunks.iter().map(|chunk| chunk.len).collect(),
                &bytes,
                &mut tools.frame,
            )?;
            let same = |decoded: crate::repo::Decoded<&[u8]>| {
                decoded.data == bytes
                    && decoded
                        .chunks()
                        .map(<[u8]>::len)
                        .eq(chunks.iter().map(|chunk| chunk.len as usize))
            };
            if self.options.verify && !tools.decoder.decode(&tools.frame).is_ok_and(same) {
                return Err(faulty_hardware());
            }
        }
        // Held while a full pack waits for an uploader, so that only one can be waiting.
        let mut slot = lock(&self.open_packs[kind as usize]);
        let mut pack = match slot.take() {
            Some(pack) => pack,
            None => {
                let buffer = self.pack_buffers.take_empty(PACK_BYTES + 2 * FRAME_BYTES);
                PackBuilder::new(&self.repository.keys, kind, buffer)?
            }
        };
        let frame = if encoded { &bytes } else { &tools.frame };
        pack.add(frame, chunks, self.options.verify.then_some(&mut tools.scratch))?;
        self.frame_buffers.give(bytes);
        if pack.is_full() {
            return self.send(uploads, pack);
        }
        *slot = Some(pack);
        Ok(())
    }

    fn upload(&self, pack: PackBuilder) -> Result<()> {
        let repository = self.repository;
        let (header, bytes) = pack.finish(&repository.keys)?;
        let (name, bytes) = (header.id.to_string(), Bytes::from(bytes));
        if !self.options.dry_run {
            repository.store.put(FileKind::Pack, &name, bytes.clone())?;
            if let Some(cache) =
                repository.file_cache().filter(|_| header.table.kind == ChunkKind::Tree)
            {
                cache.keep(FileKind::Pack, &name, &bytes);
            }
            // Into the index first and out of `pending` second, so that a chunk is always in one.
            repository.index_pack(&header)?;
            let mut pending = lock(&self.pending);
            for chunk in header.table.frames.iter().flat_map(|frame| &frame.chunks) {
                pending.remove(&chunk.id);
            }
        } else if lock(&self.pending).len() > DRY_RUN_CHUNKS {
            lock(&self.pending).clear();
        }
        self.stored_bytes.fetch_add(header.size, Ordering::Relaxed);
        if let Ok(buffer) = bytes.try_into_mut() {
            self.pack_buffers.give(buffer.into());
        }
        Ok(())
    }
}

struct Tools {
    encoder: FrameEncoder,
    decoder: FrameDecoder,
    frame: Vec<u8>,
    scratch: Vec<u8>,
}

pub struct Writer<'a> {
    shared: &'a Shared<'a>,
    jobs: Sender<(Job, Busy<'a>)>,
    uploads: Sender<(PackBuilder, Busy<'a>)>,
    open_frames: [Option<Job>; 2],
    data_bytes: u64,
}

impl Repository {
    /// Runs `fill` with a writer. All that it added is durable when this returns.
    pub fn write<T>(
        &self,
        options: WriteOptions,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<T>,
    ) -> Result<(T, Written)> {
        let (open_packs, pending, busy, frame_buffers, pack_buffers, stored_bytes, failure) =
            Default::default();
        let shared = &Shared {
            repository: self,
            options,
            open_packs,
            pending,
            busy,
            frame_buffers,
            pack_buffers,
            stored_bytes,
            failure,
        };
        std::thread::scope(|scope| {
            let (jobs, job_queue) = bounded(2);
            let (uploads, upload_queue) = bounded(0);
            for _ in 0..self.context.threads {
                let (encoder, decoder) =
                    (FrameEncoder::new(options.compression)?, FrameDecoder::new()?);
                let mut tools = Tools { encoder, decoder, frame: Vec::new(), scratch: Vec::new() };
                let (queue, uploads) = (job_queue.clone(), uploads.clone());
                spawn(scope, move || {
                    shared.serve(queue, |job| shared.pack(job, &mut tools, &uploads))
                })?;
            }
            for _ in 0..if self.is_remote() { 4 } else { 3 } {
                let queue = upload_queue.clone();
                spawn(scope, move || shared.serve(queue, |pack| shared.upload(pack)))?;
            }
            drop((job_queue, upload_queue));
            let mut writer =
                Writer { shared, jobs, uploads, open_frames: [None, None], data_bytes: 0 };
            let result = fill(&mut writer).and_then(|value| Ok((value, writer.flush()?)));
            // The workers then drop what is still queued.
            shared.failure.note(result.as_ref().map_err(Error::clone));
            result
        })
    }
}

impl<'a> Writer<'a> {
    pub fn repository(&self) -> &'a Repository {
        self.shared.repository
    }

    /// Fails if a frame or a pack has, or if the run was interrupted.
    pub fn check(&self) -> Result<()> {
        self.shared.repository.context.cancel.check()?;
        self.shared.failure.check()
    }

    /// Adds a chunk unless the repository has a copy that is not suspect.
    pub fn add(&mut self, kind: ChunkKind, id: ChunkId, chunk: &[u8]) -> Result<()> {
        if lock(&self.shared.pending).contains(&id) || self.shared.repository.has_sound_copy(&id)? {
            return Ok(());
        }
        lock(&self.shared.pending).insert(id);
        self.add_copy(kind, id, chunk)
    }

    /// Adds a chunk even if the repository has it.
    pub fn add_copy(&mut self, kind: ChunkKind, id: ChunkId, chunk: &[u8]) -> Result<()> {
        let limit = if kind == ChunkKind::Data { FRAME_BYTES } else { TREE_FRAME_BYTES };
        let full = |job: &mut Job| {
            job.bytes.len() + chunk.len() > limit || job.chunks.len() >= FRAME_CHUNKS
        };
        if let Some(job) = self.open_frames[kind as usize].take_if(full) {
            self.shared.send(&self.jobs, job)?;
        }
        let job = self.open_frames[kind as usize].get_or_insert_with(|| Job {
            kind,
            chunks: Vec::new(),
            bytes: self.shared.frame_buffers.take_empty(FRAME_BYTES),
            encoded: false,
        });
        job.chunks.push(ChunkEntry { id, len: chunk.len() as u32 });
        job.bytes.extend_from_slice(chunk);
        if kind == ChunkKind::Data {
            self.data_bytes += chunk.len() as u64;
        }
        Ok(())
    }

    /// Adds a verified frame from another pack without compressing it again.
    pub fn add_frame(
        &mut self,
        kind: ChunkKind,
        chunks: Vec<ChunkEntry>,
        encoded: &[u8],
    ) -> Result<()> {
        let mut bytes = self.shared.frame_buffers.take_empty(encoded.len());
        bytes.extend_from_slice(encoded);
        self.shared.send(&self.jobs, Job { kind, chunks, bytes, encoded: true })
    }

    fn wait(&self) -> Result<()> {
        let (busy, changed) = &self.shared.busy;
        drop(
            changed
                .wait_while(lock(busy), |busy| *busy > 0)
                .unwrap_or_else(PoisonError::into_inner),
        );
        self.shared.failure.check()
    }

    /// Makes all that was added durable.
    pub fn flush(&mut self) -> Result<Written> {
        for job in std::mem::take(&mut self.open_frames).into_iter().flatten() {
            self.shared.send(&self.jobs, job)?;
        }
        self.wait()?;
        for slot in &self.shared.open_packs {
            if let Some(pack) = lock(slot).take() {
                self.shared.send(&self.uploads, pack)?;
            }
        }
        self.wait()?;
        Ok(Written {
            data_bytes: self.data_bytes,
            stored_bytes: self.shared.stored_bytes.load(Ordering::Relaxed),
        })
    }
}
