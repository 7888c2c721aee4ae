//! Takes new chunks, leaves out those that the repository has, and gathers the others into frames.

use std::sync::atomic::Ordering;
use std::thread::Scope;

use crossbeam_channel::{Sender, bounded};

use super::pipeline::{CompressJob, Compressor, NewFrame, Pipeline, Queued};
use crate::error::{Error, Result};
use crate::repo::format::pack::PackBuilder;
use crate::repo::{
    ChunkEntry, ChunkId, ChunkKind, FrameContents, PackKind, Presence, Repository, WriteOptions,
};
use crate::runtime::parallel::{lock, spawn, worker_stopped};
use crate::runtime::{Pending, Promise, promise};

/// Larger frames compress a little better, but a reader of one chunk must decode them whole.
pub const FRAME_BYTES: usize = 2 << 20;
const TREE_FRAME_BYTES: usize = 256 << 10;
/// A hit in the index loads the ids of a whole frame.
const FRAME_CHUNKS: usize = 2048;
/// The same for deltas, each of which brings the ids of its bases too.
const FRAME_DELTAS: usize = 1024;
/// How many frames may wait for a compressing thread.
const QUEUED_FRAMES: usize = 2;
/// How many may wait for an earlier one, so that a slow frame leaves no thread idle.
const EARLY_FRAMES: usize = 1;
pub const LOCAL_UPLOADERS: usize = 3;
const REMOTE_UPLOADERS: usize = 4;

/// A stretch of a writer's work. They are numbered in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(u32);

/// How much a writer has added to the repository.
#[derive(Clone, Copy, Debug, Default)]
pub struct Written {
    /// File content, before deltas and compression.
    pub data_bytes: u64,
    /// How much less than that content its deltas took, before compression.
    pub delta_saved_bytes: u64,
    /// Packs as they are stored, trees and tables included.
    pub stored_bytes: u64,
}

impl std::ops::AddAssign for Written {
    fn add_assign(&mut self, more: Self) {
        self.data_bytes += more.data_bytes;
        self.delta_saved_bytes += more.delta_saved_bytes;
        self.stored_bytes += more.stored_bytes;
    }
}

impl Repository {
    /// Runs `fill` with a writer. All that it added is durable when this returns.
    pub fn write<T>(
        &self,
        options: WriteOptions,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<T>,
    ) -> Result<(T, Written)> {
        let pipeline = &Pipeline::new(self, options);
        std::thread::scope(|scope| {
            let mut writer = Writer::start(scope, pipeline, options)?;
            let result = fill(&mut writer).and_then(|value| Ok((value, writer.flush()?)));
            // After an error, the threads drop what is still queued.
            pipeline.failure.note(result.as_ref().map_err(Error::clone));
            result
        })
    }
}

/// Adds chunks to a repository. [`Repository::write`] makes one.
pub struct Writer<'a> {
    pipeline: &'a Pipeline<'a>,
    to_compress: Sender<CompressJob>,
    /// Tells where each frame will arrive once it has been compressed. Frames go into packs in this
    /// order, that of the source, since it leads a later backup from one base to the next.
    in_order: Sender<Queued<'a, Pending<NewFrame>>>,
    uploads: Sender<Queued<'a, PackBuilder>>,
    /// The frame that is being filled, for each kind of pack.
    open_frames: [Option<NewFrame>; PackKind::ALL.len()],
    written: Written,
    epoch: Epoch,
}

impl<'a> Writer<'a> {
    /// Starts the pipeline's threads. They end when the writer is dropped.
    fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        pipeline: &'a Pipeline<'a>,
        options: WriteOptions,
    ) -> Result<Self>
    where
        'a: 'scope,
    {
        let repository = pipeline.repository;
        let threads = repository.context.threads;
        let (to_compress, uncompressed) = bounded(QUEUED_FRAMES);
        let (in_order, slots) = bounded(QUEUED_FRAMES + threads + EARLY_FRAMES);
        let (uploads, upload_queue) = bounded(0);
        for _ in 0..threads {
            let mut compressor = Compressor::new(options)?;
            let jobs = uncompressed.clone();
            spawn(scope, "compress", move || {
                for job in jobs {
                    pipeline.compress(job, &mut compressor);
                }
            })?;
        }
        let full_packs = uploads.clone();
        let mut scratch = Vec::new();
        spawn(scope, "seal", move || {
            pipeline.serve(slots, |slot| pipeline.pack_frame(slot, &mut scratch, &full_packs))
        })?;
        let uploaders = if repository.is_remote() { REMOTE_UPLOADERS } else { LOCAL_UPLOADERS };
        for _ in 0..uploaders {
            let queue = upload_queue.clone();
            spawn(scope, "store", move || pipeline.serve(queue, |pack| pipeline.upload(pack)))?;
        }
        Ok(Self {
            pipeline,
            to_compress,
            in_order,
            uploads,
            open_frames: Default::default(),
            written: Written::default(),
            epoch: Epoch::default(),
        })
    }

    pub fn repository(&self) -> &'a Repository {
        self.pipeline.repository
    }

    /// Fails if something that was added could not be stored, or if the run has been asked to stop.
    pub fn check(&self) -> Result<()> {
        self.pipeline.check()?;
        Ok(self.repository().context.cancel.check()?)
    }

    /// Keeps the writer working after a request to stop, so that a checkpoint can be saved. File data
    /// is then stored for a moment longer, and trees for as long as the store allows.
    pub fn wind_down_when_stopped(&self) {
        self.pipeline.winds_down.store(true, Ordering::Relaxed);
    }

    /// Returns the current epoch, and begins the next.
    pub fn end_epoch(&mut self) -> Epoch {
        let next = Epoch(self.epoch.0.saturating_add(1));
        std::mem::replace(&mut self.epoch, next)
    }

    /// How much has gone into packs, whether or not they have been stored.
    pub fn packed_bytes(&self) -> u64 {
        self.pipeline.packed_bytes.load(Ordering::Relaxed)
    }

    pub fn written(&self) -> Written {
        let stored_bytes = self.pipeline.stored_bytes.load(Ordering::Relaxed);
        Written { stored_bytes, ..self.written }
    }

    pub fn options(&self) -> WriteOptions {
        self.pipeline.options
    }

    /// What the repository has of a chunk. One that is on its way counts as sound.
    pub fn presence_of(&self, kind: ChunkKind, id: &ChunkId) -> Result<Presence> {
        let is_on_its_way = lock(&self.pipeline.pending).contains_key(&(kind, *id));
        if is_on_its_way { Ok(Presence::Sound) } else { self.repository().presence_of(kind, id) }
    }

    /// Notes that a chunk is about to be added, and so is on its way from now on.
    pub fn announce(&mut self, kind: ChunkKind, id: ChunkId) {
        lock(&self.pipeline.pending).insert((kind, id), self.epoch);
    }

    /// Adds a chunk whole, unless there is a sound copy.
    pub fn add(&mut self, kind: ChunkKind, id: ChunkId, chunk: &[u8]) -> Result<()> {
        if self.presence_of(kind, &id)? == Presence::Sound {
            return Ok(());
        }
        self.announce(kind, id);
        self.add_copy(kind, id, chunk)
    }

    /// Adds a chunk whole, even if the repository has it.
    pub fn add_copy(&mut self, kind: ChunkKind, id: ChunkId, chunk: &[u8]) -> Result<()> {
        self.add_piece(kind.pack_kind(), ChunkEntry { id, len: chunk.len() as u32 }, chunk, &[])
    }

    /// Adds a data chunk as a delta, even if the repository has it.
    pub fn add_delta(&mut self, chunk: ChunkEntry, delta: &[u8], bases: &[ChunkId]) -> Result<()> {
        self.add_piece(PackKind::Delta, chunk, delta, bases)
    }

    /// Adds a chunk's piece: the chunk itself or, for a delta pack, its delta against `bases`.
    pub fn add_piece(
        &mut self,
        kind: PackKind,
        chunk: ChunkEntry,
        piece: &[u8],
        bases: &[ChunkId],
    ) -> Result<()> {
        let most_bytes = if kind == PackKind::Tree { TREE_FRAME_BYTES } else { FRAME_BYTES };
        let most_chunks = if kind == PackKind::Delta { FRAME_DELTAS } else { FRAME_CHUNKS };
        let has_no_room = |frame: &mut NewFrame| {
            frame.bytes.len() + piece.len() > most_bytes
                || frame.contents.chunks.len() >= most_chunks
        };
        if let Some(full) = self.open_frames[kind as usize].take_if(has_no_room) {
            self.send(full)?;
        }
        let frame = self.open_frames[kind as usize].get_or_insert_with(|| NewFrame {
            kind,
            contents: FrameContents::default(),
            bytes: self.pipeline.frame_buffers.take_empty(FRAME_BYTES),
        });
        frame.contents.push(chunk, piece.len() as u32, bases);
        frame.bytes.extend_from_slice(piece);
        if kind != PackKind::Tree {
            self.written.data_bytes += u64::from(chunk.len);
            self.written.delta_saved_bytes +=
                u64::from(chunk.len).saturating_sub(piece.len() as u64);
        }
        Ok(())
    }

    /// Adds a verified frame from another pack without compressing it again.
    pub fn add_frame(
        &mut self,
        kind: PackKind,
        contents: FrameContents,
        encoded: &[u8],
    ) -> Result<()> {
        let mut bytes = self.pipeline.encoded_buffers.take_empty(encoded.len());
        bytes.extend_from_slice(encoded);
        self.reserve_place()?.fulfil(NewFrame { kind, contents, bytes });
        self.check()
    }

    /// Takes the next place in the packs, and returns where to send the finished frame.
    fn reserve_place(&self) -> Result<Promise<NewFrame>> {
        let (when_done, slot) = promise();
        self.pipeline.send(&self.in_order, slot)?;
        Ok(when_done)
    }

    fn send(&mut self, frame: NewFrame) -> Result<()> {
        let job = CompressJob { frame, when_done: self.reserve_place()? };
        self.to_compress.send(job).map_err(|_| worker_stopped())
    }

    /// Makes all that was added durable.
    pub fn flush(&mut self) -> Result<Written> {
        self.drain()?;
        // After a request to stop, some of it may have been dropped.
        self.check()?;
        Ok(self.written())
    }

    /// Stores all that there is still time for. Returns the epoch of the first chunk that is left out.
    pub fn drain(&mut self) -> Result<Option<Epoch>> {
        for frame in std::mem::take(&mut self.open_frames).into_iter().flatten() {
            self.send(frame)?;
        }
        self.pipeline.wait_until_idle()?;
        for open_pack in &self.pipeline.open_packs {
            if let Some(pack) = lock(open_pack).take() {
                self.pipeline.hand_over(&self.uploads, pack)?;
            }
        }
        self.pipeline.wait_until_idle()?;
        Ok(lock(&self.pipeline.pending).values().min().copied())
    }
}
