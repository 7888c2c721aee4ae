//! Reads single chunks, keeping the frames that were decoded last.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use lru::LruCache;

use crate::error::{Error, Result, damaged};
use crate::repo::{
    ChunkId, ChunkKind, Decoded, Frame, FrameDecoder, FrameKey, Place, Repository, Span,
};
use crate::runtime::parallel::{self, lock};
use crate::store::{FileKind, StoreErrorKind};

const BUDGET: usize = 40 << 20;
/// How often a chunk may move to another pack while we look for it.
const MOST_MOVES: usize = 20;

pub struct ChunkReader<'a> {
    pub repository: &'a Repository,
    decoder: FrameDecoder,
    /// Damage is remembered too, so that a bad frame is not fetched again for each of its chunks.
    frames: LruCache<FrameKey, Result<Decoded<Bytes>>>,
    held: usize,
    /// Bytes of frames read so far.
    pub fetched: u64,
}

fn load(
    repository: &Repository,
    frame: &Arc<Frame>,
    decoder: &mut FrameDecoder,
) -> Result<Decoded<Bytes>> {
    if let Some(mut cached) = repository.fetch_cached(frame) {
        if let Ok(open) = repository.open_cached_frame(frame, &mut cached, decoder) {
            return Ok(open.decoded.into_owned());
        }
        if let Some(cache) = &repository.cache {
            cache.discard(FileKind::Pack, &frame.pack.id.to_string());
        }
    }
    let mut stored = repository.fetch(&Span::of(frame.clone()))?;
    Ok(repository.open_frame(frame, &mut stored, decoder)?.decoded.into_owned())
}

fn weight(loaded: &Result<Decoded<Bytes>>) -> usize {
    512 + loaded.as_ref().map_or(0, |decoded| decoded.data.len() + 4 * decoded.count())
}

impl<'a> ChunkReader<'a> {
    pub fn new(repository: &'a Repository) -> Result<Self> {
        Ok(Self {
            repository,
            decoder: FrameDecoder::new()?,
            frames: LruCache::unbounded(),
            held: 0,
            fetched: 0,
        })
    }

    fn keep(&mut self, frame: &Frame, loaded: Result<Decoded<Bytes>>) -> Result<()> {
        if let Err(error) = &loaded
            && (!error.is_damage() || error.is_store(StoreErrorKind::NotFound))
        {
            return Err(error.clone());
        }
        self.fetched += u64::from(frame.stored_len);
        self.held += weight(&loaded);
        while self.held > BUDGET
            && let Some((_, oldest)) = self.frames.pop_lru()
        {
            self.held -= weight(&oldest);
        }
        self.held -= self.frames.put(frame.key(), loaded).as_ref().map_or(0, weight);
        Ok(())
    }

    /// One copy of a chunk, checked against its id.
    pub fn read_at(&mut self, place: &Place) -> Result<Bytes> {
        let key = place.frame.key();
        if !self.frames.contains(&key) {
            let loaded = load(self.repository, &place.frame, &mut self.decoder);
            self.keep(&place.frame, loaded)?;
        }
        let decoded = self.frames.get(&key).expect("just kept").as_ref().map_err(Error::clone)?;
        let chunk = decoded.run(place.at as usize, 1)?;
        self.repository.verify(&place.frame, place.at as usize, chunk)?;
        Ok(decoded.data.slice_ref(chunk))
    }

    /// Any good copy of a chunk. If a prune has moved it, it is found again.
    pub fn read(&mut self, kind: ChunkKind, id: &ChunkId) -> Result<Bytes> {
        let of_kind = |place: &Place| place.frame.pack.kind == kind;
        if let Some(place) = self.repository.locate(id)?.filter(of_kind) {
            match self.read_at(&place) {
                Err(error) if error.is_damage() => {}
                result => return result,
            }
        }
        let mut damage = None;
        for _ in 0..MOST_MOVES {
            let mut moved = false;
            for place in self.repository.locate_all(id)?.into_iter().filter(of_kind) {
                match self.read_at(&place) {
                    Err(error) if error.is_store(StoreErrorKind::NotFound) => moved = true,
                    Err(error) if error.is_damage() => damage = Some(error),
                    result => return result,
                }
            }
            if moved {
                self.repository.refresh()?;
            } else if !self.repository.look_again()? {
                break;
            }
        }
        damage.map_or_else(
            || damaged(format!("chunk {} is missing from the repository", id.short())),
            Err,
        )
    }

    /// Whether reading this chunk would not have to wait for the store.
    pub fn has_ready(&self, id: &ChunkId) -> Result<bool> {
        Ok(self.repository.locate(id)?.is_none_or(|place| self.frames.contains(&place.frame.key())))
    }

    /// Loads, in parallel, the first few frames that these chunks need. Errors are left for `read`.
    pub fn prefetch<'i>(&mut self, ids: impl Iterator<Item = &'i ChunkId>) -> Result<()> {
        let repository = self.repository;
        let (mut wanted, mut bytes) = (Vec::<Arc<Frame>>::new(), 0);
        for id in ids {
            let Some(Place { frame, .. }) = repository.locate(id)? else { continue };
            if !self.frames.contains(&frame.key())
                && !wanted.iter().any(|other| other.key() == frame.key())
            {
                bytes += frame.raw_len as usize;
                if bytes > BUDGET / 2 || wanted.len() >= 2 * repository.readers() {
                    break;
                }
                wanted.push(frame);
            }
        }
        let reader = Mutex::new(self);
        parallel::for_each(
            repository.readers(),
            wanted.iter(),
            FrameDecoder::new,
            |decoder, frame| {
                let loaded = load(repository, frame, decoder);
                lock(&reader)
                    .keep(frame, loaded)
                    .or_else(|error| if error.is_damage() { Ok(()) } else { Err(error) })
            },
        )
    }
}
