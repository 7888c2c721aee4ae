//! What the rest of the library asks of the index.

use std::sync::Arc;

use foldhash::HashSet;

use super::{Index, IndexStorage};
use crate::error::Result;
use crate::repo::{
    ChunkId, ChunkLocation, Frame, FrameKey, Pack, PackHeader, PackId, Repository, SnapshotId,
};

impl Repository {
    /// One copy of a chunk, and in a suspect pack only if there is no other.
    pub fn locate(&self, id: &ChunkId) -> Result<Option<ChunkLocation>> {
        match self.with_index(|index| index.locate(id))? {
            Some(place) if self.is_suspect(&place) => Ok(self.locate_all(id)?.into_iter().next()),
            found => Ok(found),
        }
    }

    /// Every copy of a chunk, with those in suspect packs last.
    pub fn locate_all(&self, id: &ChunkId) -> Result<Vec<ChunkLocation>> {
        let mut places = self.with_index(|index| index.locate_all(id))?;
        places.sort_by_cached_key(|place| self.is_suspect(place));
        Ok(places)
    }

    pub fn is_suspect(&self, place: &ChunkLocation) -> bool {
        self.suspects.contains(&place.frame.pack.id)
    }

    /// Whether a new snapshot may rely on this chunk being there.
    pub fn has_sound_copy(&self, id: &ChunkId) -> Result<bool> {
        Ok(self.locate(id)?.is_some_and(|place| !self.is_suspect(&place)))
    }

    /// The table that the cached index has of a pack, whatever has become of the pack since.
    pub fn remembered_header(&self, id: PackId) -> Option<PackHeader> {
        let path = self.cache.as_ref()?.index_path();
        Index::open(IndexStorage::File(&path)).and_then(|mut index| index.header(id)).ok()?
    }

    /// A frame, unless its pack has vanished.
    pub fn frame(&self, key: FrameKey) -> Result<Option<Arc<Frame>>> {
        self.with_index(|index| index.frame(key))
    }

    /// The packs whose tables have been read.
    pub fn packs(&self) -> Result<Vec<Arc<Pack>>> {
        self.with_index(|index| Ok(index.packs().cloned().collect()))
    }

    /// The frames with a chunk that may have a second copy.
    pub fn frames_with_duplicates(&self) -> Result<HashSet<FrameKey>> {
        self.with_index(|index| index.frames_with_duplicates())
    }

    /// Whether all of a snapshot's chunks are known to have sound copies, without looking for them.
    pub fn is_whole(&self, snapshot: SnapshotId) -> Result<bool> {
        let suspects = self.suspects.all();
        self.with_index(|index| {
            Ok(!suspects.iter().any(|pack| index.has_pack(pack)) && index.is_whole(snapshot)?)
        })
    }
}
