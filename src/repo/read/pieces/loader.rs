//! Fetches and decodes frames on any thread, from the store or from the cache of bases.

use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use lru::LruCache;

use crate::error::Result;
use crate::repo::cache::BaseCache;
use crate::repo::read::fetch::LARGEST_REMOTE_REQUEST;
use crate::repo::{
    Decoded, FRAME_BYTES, Frame, FrameDecoder, FrameKey, FrameRange, OpenFrame, PackId, PackKind,
    Repository,
};
use crate::runtime::parallel::{BufferPool, lock};
use crate::sys::page_cache::PathFootprint;

const PACKS_LEFT_IN_PAGE_CACHE: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// A decoded frame.
pub(super) struct LoadedFrame {
    pub pieces: Decoded<Bytes>,
    /// Which of them have been checked against their ids.
    pub checked: Vec<bool>,
}

/// A frame that is to be read.
pub(super) struct Order {
    pub frame: Arc<Frame>,
    /// The positions of the pieces to check against their ids. A bad one is only left unchecked.
    pub to_check: Vec<u32>,
}

impl Order {
    pub fn weight(&self) -> usize {
        weight_of(&self.frame)
    }
}

/// A frame that has been read, or why it cannot be had.
pub(super) struct Arrival {
    pub frame: Arc<Frame>,
    pub outcome: Result<LoadedFrame>,
}

/// Whether a frame is large enough to be kept in one of the buffers that are used again.
fn fills_a_buffer(raw_len: u64) -> bool {
    raw_len > FRAME_BYTES as u64 / 2
}

/// The memory that a frame takes once it is loaded.
pub(super) fn weight_of(frame: &Frame) -> usize {
    let least_room = if fills_a_buffer(frame.raw_len) { FRAME_BYTES } else { 0 };
    1024 + (frame.raw_len as usize).max(least_room) + 5 * frame.contents.chunks.len()
}

/// [`Repository::open_frame`], or its like for bytes from the cache.
type FrameOpener = for<'a> fn(
    &'a Repository,
    &'a Frame,
    &'a mut [u8],
    &'a mut FrameDecoder,
) -> Result<OpenFrame<'a>>;

pub(super) struct FrameLoader {
    repository: Repository,
    on_disk: Option<BaseCache>,
    idle_decoders: Mutex<Vec<FrameDecoder>>,
    buffers: BufferPool,
    /// What the local packs that were read last are going to take out of the page cache again.
    /// `None` if they may stay there.
    footprints: Option<Mutex<LruCache<PackId, PathFootprint>>>,
}

impl FrameLoader {
    pub fn new(repository: &Repository) -> Self {
        Self {
            repository: repository.for_fetching(),
            on_disk: None,
            idle_decoders: Mutex::default(),
            buffers: BufferPool::default(),
            footprints: None,
        }
    }

    /// A loader that keeps up to `base_cache` bytes of its downloads for later runs, and leaves the
    /// page cache as it finds it.
    pub fn for_bases(repository: &Repository, base_cache: u64) -> Self {
        let cache = repository.file_cache();
        Self {
            on_disk: cache.map(|cache| BaseCache::open(cache.bases_path(), base_cache)),
            footprints: Some(Mutex::new(LruCache::new(PACKS_LEFT_IN_PAGE_CACHE))),
            ..Self::new(repository)
        }
    }

    /// A loader that takes a frame from the cache of bases if that has it.
    pub fn through_cache(repository: &Repository) -> Self {
        let on_disk = repository.file_cache().map(|cache| BaseCache::as_it_is(cache.bases_path()));
        Self { on_disk, ..Self::new(repository) }
    }

    pub fn is_on_disk(&self, frame: FrameKey) -> bool {
        self.on_disk.as_ref().is_some_and(|cache| cache.has(frame))
    }

    pub fn readers(&self) -> usize {
        self.repository.readers()
    }

    /// Neighbours in a remote store share a request. The requests keep the order of their first frames.
    pub fn group_by_request(&self, orders: Vec<Order>) -> Vec<Vec<Order>> {
        let mut requests: Vec<Vec<Order>> = Vec::new();
        // The requests that are downloads, by their numbers.
        let mut downloads: Vec<(usize, FrameRange)> = Vec::new();
        for order in orders {
            if self.repository.is_remote() && !self.is_on_disk(order.frame.key()) {
                let joined = downloads.iter_mut().find_map(|(number, range)| {
                    range.absorb(&order.frame, LARGEST_REMOTE_REQUEST).then_some(*number)
                });
                if let Some(number) = joined {
                    requests[number].push(order);
                    continue;
                }
                downloads.push((requests.len(), FrameRange::of(order.frame.clone())));
            }
            requests.push(vec![order]);
        }
        requests
    }

    /// Reads the frames of one request.
    pub fn load(&self, orders: Vec<Order>) -> Result<Vec<Arrival>> {
        let idle = lock(&self.idle_decoders).pop();
        let mut decoder = idle.map_or_else(FrameDecoder::new, Ok)?;
        let mut range = FrameRange::of(orders[0].frame.clone());
        for order in &orders[1..] {
            range.absorb(&order.frame, LARGEST_REMOTE_REQUEST);
        }
        let outcomes = self.load_range(&range, &mut decoder)?;
        lock(&self.idle_decoders).push(decoder);

        let mut arrivals = Vec::new();
        for (order, mut outcome) in orders.into_iter().zip(outcomes) {
            if let Ok(loaded) = &mut outcome {
                self.check(&order, loaded);
            }
            arrivals.push(Arrival { frame: order.frame, outcome });
        }
        Ok(arrivals)
    }

    fn check(&self, order: &Order, loaded: &mut LoadedFrame) {
        for position in order.to_check.iter().map(|&position| position as usize) {
            if let Ok(piece) = loaded.pieces.run(position, 1)
                && !loaded.checked[position]
            {
                loaded.checked[position] =
                    self.repository.verify(&order.frame, position, piece).is_ok();
            }
        }
    }

    /// The outcome for each frame of a range.
    fn load_range(
        &self,
        range: &FrameRange,
        decoder: &mut FrameDecoder,
    ) -> Result<Vec<Result<LoadedFrame>>> {
        let first = &range.frames()[0];
        if range.frames().len() == 1
            && let Some(loaded) = self.load_from_disk(first, decoder)
        {
            return Ok(vec![Ok(loaded)]);
        }
        self.note_footprint(first);
        let mut outcomes = Vec::new();
        self.repository.fetch_each(range, &mut |frame, stored| {
            outcomes.push(stored.and_then(|stored| {
                // The next run needs the same bases, but other deltas.
                if let Some(cache) = &self.on_disk
                    && frame.pack.kind == PackKind::Data
                {
                    cache.keep(frame.key(), stored);
                }
                self.decode(frame, stored, decoder, Repository::open_frame)
            }));
            Ok(())
        })?;
        Ok(outcomes)
    }

    /// A fault in what the cache has kept says nothing of the pack in the store.
    fn load_from_disk(&self, frame: &Frame, decoder: &mut FrameDecoder) -> Option<LoadedFrame> {
        let cache = self.on_disk.as_ref().filter(|cache| cache.has(frame.key()))?;
        let mut stored = cache.read(frame).unwrap_or_default();
        let loaded = self.decode(frame, &mut stored, decoder, Repository::open_cached_frame).ok();
        if loaded.is_none() {
            cache.discard(frame.key());
        }
        loaded
    }

    fn note_footprint(&self, frame: &Frame) {
        let pack = &frame.pack;
        if let Some(footprints) = &self.footprints
            && let Some(path) = self.repository.pack_path(pack.id)
        {
            lock(footprints).get_or_insert(pack.id, || PathFootprint::new(path));
        }
    }

    fn decode(
        &self,
        frame: &Frame,
        stored: &mut [u8],
        decoder: &mut FrameDecoder,
        open: FrameOpener,
    ) -> Result<LoadedFrame> {
        let decoded = open(&self.repository, frame, stored, decoder)?.decoded;
        let checked = vec![false; decoded.count()];
        if !fills_a_buffer(frame.raw_len) {
            return Ok(LoadedFrame { pieces: decoded.into_owned(), checked });
        }
        let mut buffer = self.buffers.take_empty(FRAME_BYTES);
        if !decoded.was_compressed {
            buffer.extend_from_slice(decoded.data);
            return Ok(LoadedFrame { pieces: decoded.with_data(buffer.into()), checked });
        }
        let bounds = decoded.with_data(());
        Ok(LoadedFrame { pieces: bounds.with_data(decoder.swap_buffer(buffer).into()), checked })
    }

    /// Takes back the buffer of a frame that is no longer needed.
    pub fn recycle(&self, frame: LoadedFrame) {
        if fills_a_buffer(frame.pieces.data.len() as u64)
            && let Ok(buffer) = frame.pieces.data.try_into_mut()
        {
            self.buffers.give(buffer.into());
        }
    }
}
