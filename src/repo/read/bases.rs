//! Reads bases one at a time, for those who make deltas, and keeps the frames that were decoded last.

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};
use std::thread::Scope;

use bytes::Bytes;
use lru::LruCache;

use super::downloads::{Download, Downloads};
use crate::common::WeightedCache;
use crate::error::{Result, unless_damaged};
use crate::repo::cache::BaseCache;
use crate::repo::{
    ChunkId, ChunkLocation, Decoded, FRAME_BYTES, Frame, FrameDecoder, FrameKey, FrameRange,
    OpenFrame, PackId, Repository,
};
use crate::runtime::parallel::{BufferPool, lock, worker_stopped};
use crate::runtime::{Pending, Workers, memory};
use crate::sys::page_cache::PathFootprint;

const PACKS_LEFT_IN_PAGE_CACHE: NonZeroUsize = NonZeroUsize::new(8).unwrap();

enum State {
    Coming(Pending<Result<Decoded<Bytes>>>),
    Done(Result<Decoded<Bytes>>),
}

struct CachedFrame {
    state: State,
    /// Which of its chunks have been checked against their ids.
    checked: Vec<bool>,
}

/// Whether a frame is large enough to be kept in one of the buffers that are used again.
fn fills_a_buffer(raw_len: u64) -> bool {
    raw_len > FRAME_BYTES as u64 / 2
}

/// [`Repository::open_frame`], or its like for bytes from the cache.
type FrameOpener = for<'a> fn(
    &'a Repository,
    &'a Frame,
    &'a mut [u8],
    &'a mut FrameDecoder,
) -> Result<OpenFrame<'a>>;

/// All that a thread needs to read and decode a frame.
struct Loader<'a> {
    repository: &'a Repository,
    /// `None` if the store is local, or there is no cache.
    on_disk: Option<BaseCache>,
    idle_decoders: Mutex<Vec<FrameDecoder>>,
    buffers: BufferPool,
    /// What the local packs that were read last are going to take out of the page cache again.
    footprints: Mutex<LruCache<PackId, PathFootprint>>,
}

impl Loader<'_> {
    fn load(&self, frame: &Arc<Frame>, download: Option<Arc<Download>>) -> Result<Decoded<Bytes>> {
        let idle = lock(&self.idle_decoders).pop();
        let mut decoder = idle.map_or_else(FrameDecoder::new, Ok)?;
        let decoded = match self.load_from_disk(frame, &mut decoder) {
            Some(decoded) => Ok(decoded),
            None => self.load_from_store(frame, download, &mut decoder),
        };
        lock(&self.idle_decoders).push(decoder);
        decoded
    }

    fn is_on_disk(&self, frame: FrameKey) -> bool {
        self.on_disk.as_ref().is_some_and(|cache| cache.has(frame))
    }

    /// A fault in what the cache has kept says nothing of the pack in the store.
    fn load_from_disk(&self, frame: &Frame, decoder: &mut FrameDecoder) -> Option<Decoded<Bytes>> {
        let cache = self.on_disk.as_ref().filter(|cache| cache.has(frame.key()))?;
        let mut stored = cache.read(frame).unwrap_or_default();
        let decoded = self.decode(frame, &mut stored, decoder, Repository::open_cached_frame).ok();
        if decoded.is_none() {
            cache.discard(frame.key());
        }
        decoded
    }

    /// Without a `download`, the frame is read with a request of its own.
    fn load_from_store(
        &self,
        frame: &Arc<Frame>,
        download: Option<Arc<Download>>,
        decoder: &mut FrameDecoder,
    ) -> Result<Decoded<Bytes>> {
        let mut stored = match download {
            Some(download) => download.stored_frame(self.repository, frame)?,
            None => self.read(frame)?,
        };
        if let Some(cache) = &self.on_disk {
            cache.keep(frame.key(), &stored);
        }
        self.decode(frame, &mut stored, decoder, Repository::open_frame)
    }

    fn read(&self, frame: &Arc<Frame>) -> Result<Vec<u8>> {
        let pack = &frame.pack;
        if let Some(path) = self.repository.pack_path(pack.id) {
            lock(&self.footprints).get_or_insert(pack.id, || PathFootprint::new(path, pack.size));
        }
        self.repository.fetch(&FrameRange::of(frame.clone()))
    }

    fn decode(
        &self,
        frame: &Frame,
        stored: &mut [u8],
        decoder: &mut FrameDecoder,
        open: FrameOpener,
    ) -> Result<Decoded<Bytes>> {
        let decoded = open(self.repository, frame, stored, decoder)?.decoded;
        if !fills_a_buffer(frame.raw_len) {
            return Ok(decoded.into_owned());
        }
        let mut buffer = self.buffers.take_empty(FRAME_BYTES);
        if !decoded.was_compressed {
            buffer.extend_from_slice(decoded.data);
            return Ok(decoded.with_data(buffer.into()));
        }
        let chunks = decoded.with_data(());
        Ok(chunks.with_data(decoder.swap_buffer(buffer).into()))
    }
}

/// Reads chunks that are stored whole.
///
/// Which base a delta needs is known only once the delta before it has been made, so bases cannot
/// be planned in a window. But they mostly come in the order in which they were stored.
pub struct BaseReader<'a> {
    repository: &'a Repository,
    loader: Arc<Loader<'a>>,
    frames: WeightedCache<FrameKey, CachedFrame>,
    /// `None` if the store is local, or nothing is read ahead.
    downloads: Option<Downloads>,
    decoders: Workers<'a>,
    downloaders: Workers<'a>,
}

impl<'a> BaseReader<'a> {
    /// A reader that reads each frame when it is needed.
    pub fn new(repository: &'a Repository) -> Self {
        Self::with_cache(repository, None)
    }

    fn with_cache(repository: &'a Repository, on_disk: Option<BaseCache>) -> Self {
        let loader = Loader {
            repository,
            on_disk,
            idle_decoders: Mutex::default(),
            buffers: BufferPool::default(),
            footprints: Mutex::new(LruCache::new(PACKS_LEFT_IN_PAGE_CACHE)),
        };
        Self {
            repository,
            loader: Arc::new(loader),
            frames: WeightedCache::new(memory::BASE_FRAMES),
            downloads: None,
            decoders: Workers::default(),
            downloaders: Workers::default(),
        }
    }

    /// A reader with threads that work ahead of it. They end when it is dropped. Up to `base_cache`
    /// bytes of what it downloads are kept for later runs.
    pub fn with_helpers<'scope>(
        scope: &'scope Scope<'scope, '_>,
        repository: &'a Repository,
        decoders: usize,
        base_cache: u64,
    ) -> Self
    where
        'a: 'scope,
    {
        let on_disk =
            repository.file_cache().map(|cache| BaseCache::open(cache.bases_path(), base_cache));
        let mut reader = Self::with_cache(repository, on_disk);
        reader.decoders = Workers::start(scope, "bases", decoders);
        if repository.is_remote() {
            reader.downloads = Some(Downloads::new());
            reader.downloaders = Workers::start(scope, "download", repository.readers());
        }
        reader
    }

    /// Whether a frame is in memory, or on its way there. If so, it outlasts the
    /// frames that have been used so far.
    pub fn has(&mut self, frame: FrameKey) -> bool {
        let download = self.downloads.as_mut().and_then(|downloads| downloads.find(frame));
        self.frames.contains(&frame) || download.is_some()
    }

    /// Whether a frame can be had without a further request to the store.
    pub fn needs_no_request(&mut self, frame: FrameKey) -> bool {
        self.has(frame) || self.loader.is_on_disk(frame)
    }

    /// Has a helper fetch frames that will probably be needed, and that the reader does not have.
    pub fn download_ahead(&mut self, range: FrameRange) {
        let Some(downloads) = &mut self.downloads else { return };
        let repository = self.repository;
        // Once the cache has let go of it, it is no longer worth a request.
        let download = Arc::downgrade(&downloads.add(range));
        self.downloaders.run(move || {
            if let Some(download) = download.upgrade() {
                download.fetch(repository);
            }
        });
    }

    /// Has a helper decode a frame that will probably be needed.
    pub fn decode_ahead(&mut self, frame: &Arc<Frame>) {
        // A frame that is still to come must outlast those that have been used since it was asked for.
        let is_there = self.frames.get(&frame.key()).is_some();
        // The frames ahead must not push out those in use.
        if is_there || frame.raw_len > memory::BASE_FRAMES as u64 / 12 {
            return;
        }
        let load = self.prepare_load(frame);
        self.keep(frame, State::Coming(self.decoders.run(load)));
    }

    /// The work of getting a frame decoded, which any thread can do.
    fn prepare_load(
        &mut self,
        frame: &Arc<Frame>,
    ) -> impl FnOnce() -> Result<Decoded<Bytes>> + use<'a> {
        let frame = frame.clone();
        let loader = self.loader.clone();
        let downloads = self.downloads.as_mut().filter(|_| !loader.is_on_disk(frame.key()));
        let download = downloads.map(|downloads| {
            let found = downloads.find(frame.key());
            found.unwrap_or_else(|| downloads.add(FrameRange::of(frame.clone())))
        });
        move || loader.load(&frame, download)
    }

    fn keep(&mut self, frame: &Frame, state: State) {
        let checked = vec![false; frame.contents.chunks.len()];
        let least_room = if fills_a_buffer(frame.raw_len) { FRAME_BYTES } else { 0 };
        let weight = 1024 + (frame.raw_len as usize).max(least_room) + 5 * checked.len();
        for evicted in self.frames.insert(frame.key(), CachedFrame { state, checked }, weight) {
            if let State::Done(Ok(decoded)) = evicted.state
                && fills_a_buffer(decoded.data.len() as u64)
                && let Ok(buffer) = decoded.data.try_into_mut()
            {
                self.loader.buffers.give(buffer.into());
            }
        }
    }

    /// The bytes of a copy. [`verify`](Self::verify) them before anything relies on them.
    pub fn unverified(&mut self, copy: &ChunkLocation) -> Result<Bytes> {
        let key = copy.frame.key();
        if !self.frames.contains(&key) {
            let load = self.prepare_load(&copy.frame);
            self.keep(&copy.frame, State::Done(load()));
        }
        let state = &mut self.frames.get(&key).ok_or_else(worker_stopped)?.state;
        if let State::Coming(coming) = state {
            *state = State::Done(coming.wait()?);
        }
        match state {
            State::Done(Ok(frame)) => Ok(frame.data.slice(frame.range(copy.position as usize, 1)?)),
            State::Done(Err(error)) => Err(error.clone()),
            State::Coming(_) => Err(worker_stopped()),
        }
    }

    /// Checks the bytes that [`unverified`](Self::unverified) gave against the chunk's id.
    pub fn verify(&mut self, copy: &ChunkLocation, data: &[u8]) -> Result<()> {
        let position = copy.position as usize;
        let cached = self.frames.peek(&copy.frame.key());
        if cached.as_ref().is_some_and(|frame| frame.checked[position]) {
            return Ok(());
        }
        self.repository.verify(&copy.frame, position, data)?;
        if let Some(frame) = cached {
            frame.checked[position] = true;
        }
        Ok(())
    }

    /// Any good whole copy of a chunk, checked against its id. `None` if there is none.
    pub fn read(&mut self, id: &ChunkId) -> Result<Option<Bytes>> {
        for copy in self.repository.locate_all(id)?.iter().filter(|copy| copy.can_be_base()) {
            let data = self.unverified(copy);
            let verified = data.and_then(|data| self.verify(copy, &data).map(|()| data));
            if let Some(data) = unless_damaged(verified)? {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }
}
