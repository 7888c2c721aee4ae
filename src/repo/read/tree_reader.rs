//! Reads tree chunks one at a time, and keeps the frames that were decoded last.

use std::sync::Arc;

use bytes::Bytes;

use super::copies::CopyChooser;
use crate::common::WeightedCache;
use crate::error::Result;
use crate::repo::{
    ChunkId, ChunkKind, ChunkLocation, Decoded, Frame, FrameDecoder, FrameKey, FrameRange,
    Repository,
};
use crate::runtime::memory;
use crate::store::FileKind;

/// Reads the chunks that hold folders and lists of extents.
///
/// A walk learns the id of a tree chunk only from the chunk above it, so these cannot be planned
/// in a window. But they were stored in the order of a walk, so a few frames serve many reads.
pub struct TreeReader<'a> {
    pub repository: &'a Repository,
    /// The stored size of the frames that have been read so far.
    pub bytes_fetched: u64,
    copies: CopyChooser<'a>,
    decoder: FrameDecoder,
    frames: WeightedCache<FrameKey, Decoded<Bytes>>,
}

impl<'a> TreeReader<'a> {
    pub fn new(repository: &'a Repository) -> Result<Self> {
        Self::with_cache_limit(repository, memory::TREE_FRAMES)
    }

    /// A reader that keeps at most about `cache_limit` bytes of frames.
    pub fn with_cache_limit(repository: &'a Repository, cache_limit: usize) -> Result<Self> {
        Ok(Self {
            repository,
            bytes_fetched: 0,
            copies: CopyChooser::new(repository, ChunkKind::Tree),
            decoder: FrameDecoder::new()?,
            frames: WeightedCache::new(cache_limit),
        })
    }

    /// Any good copy of a tree chunk, checked against its id.
    pub fn read(&mut self, id: &ChunkId) -> Result<Bytes> {
        self.copies.reset_searches();
        loop {
            if let Some(recipe) = self.copies.choose(id, None)? {
                if let Some(chunk) = self.try_copy(&recipe.copy)? {
                    return Ok(chunk);
                }
            } else if !self.copies.search_again()? {
                return Err(self.copies.explain_loss(id, None)?);
            }
        }
    }

    /// Reads one copy of a chunk. Returns `None` if it is damaged or gone.
    fn try_copy(&mut self, copy: &ChunkLocation) -> Result<Option<Bytes>> {
        let key = copy.frame.key();
        if !self.frames.contains(&key) {
            match self.load(&copy.frame) {
                Ok(frame) => self.keep(key, frame),
                Err(error) => self.copies.frame_failed(key, error)?,
            }
        }
        let Some(frame) = self.frames.get(&key) else { return Ok(None) };
        let position = copy.position as usize;
        let chunk = frame.run(position, 1)?;
        if let Err(error) = self.repository.verify(&copy.frame, position, chunk) {
            self.copies.chunk_failed(key, copy.position, error);
            return Ok(None);
        }
        Ok(Some(frame.data.slice_ref(chunk)))
    }

    /// Decodes a frame from the cache's copy of its pack or, failing that, from the store.
    fn load(&mut self, frame: &Arc<Frame>) -> Result<Decoded<Bytes>> {
        let repository = self.repository;
        self.bytes_fetched += u64::from(frame.stored_len);
        if let Some(mut cached) = repository.fetch_cached(frame) {
            if let Ok(open) = repository.open_cached_frame(frame, &mut cached, &mut self.decoder) {
                return Ok(open.decoded.into_owned());
            }
            if let Some(cache) = &repository.cache {
                cache.discard(FileKind::Pack, &frame.pack.id.to_string());
            }
        }
        let mut stored = repository.fetch(&FrameRange::of(frame.clone()))?;
        Ok(repository.open_frame(frame, &mut stored, &mut self.decoder)?.decoded.into_owned())
    }

    fn keep(&mut self, key: FrameKey, frame: Decoded<Bytes>) {
        let weight = 512 + frame.data.len() + 4 * frame.count();
        self.frames.insert(key, frame, weight);
    }
}
