//! What the rest of the library asks of the index.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{Index, IndexStorage};
use crate::error::Result;
use crate::repo::{
    ChunkId, ChunkKind, ChunkLocation, Frame, FrameKey, Pack, PackHeader, PackId, Repository,
    SnapshotId,
};

/// What the repository has of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Absent,
    /// Each copy is shunned, lacks a sound base, or is of the wrong kind.
    Unsound,
    Sound,
}

impl Repository {
    /// One copy of a chunk, and in a shunned pack only if there is no other.
    pub fn locate(&self, id: &ChunkId) -> Result<Option<ChunkLocation>> {
        match self.with_index(|index| index.locate(id))? {
            Some(place) if self.is_shunned(&place) => Ok(self.locate_all(id)?.into_iter().next()),
            found => Ok(found),
        }
    }

    /// Every copy of a chunk, with those in shunned packs last.
    pub fn locate_all(&self, id: &ChunkId) -> Result<Vec<ChunkLocation>> {
        let mut places = self.with_index(|index| index.locate_all(id))?;
        places.sort_by_cached_key(|place| self.is_shunned(place));
        Ok(places)
    }

    pub fn is_shunned(&self, place: &ChunkLocation) -> bool {
        self.is_shunned_pack(&place.frame.pack.id)
    }

    /// Whether nothing new may rely on a pack: damage has been seen in it, or a prune is deleting it.
    pub fn is_shunned_pack(&self, pack: &PackId) -> bool {
        self.suspects.contains(pack) || self.doomed.contains(pack)
    }

    /// A copy of a chunk that `will_do`, and in a shunned pack only if there is no other.
    pub fn locate_where(
        &self,
        id: &ChunkId,
        will_do: impl Fn(&ChunkLocation) -> bool,
    ) -> Result<Option<ChunkLocation>> {
        // The first look-up is the cheaper one, and nearly always enough.
        match self.locate(id)? {
            Some(copy) if will_do(&copy) => Ok(Some(copy)),
            Some(_) => Ok(self.locate_all(id)?.into_iter().find(will_do)),
            None => Ok(None),
        }
    }

    /// A copy of a chunk that can serve as a base, and in a shunned pack only if there is no other.
    pub fn locate_base(&self, id: &ChunkId) -> Result<Option<ChunkLocation>> {
        self.locate_where(id, ChunkLocation::can_be_base)
    }

    /// Whether a chunk has a sound copy, but no whole one.
    pub fn is_only_a_delta(&self, id: &ChunkId) -> Result<bool> {
        Ok(self.locate_base(id)?.is_none() && self.has_sound_copy(ChunkKind::Data, id)?)
    }

    /// The whole data chunks that hold a chunk's content: itself or, if it is a delta, its bases.
    pub fn whole_chunks_behind(&self, id: &ChunkId) -> Result<Vec<ChunkLocation>> {
        let Some(copy) = self.locate(id)? else { return Ok(Vec::new()) };
        if copy.can_be_base() {
            return Ok(vec![copy]);
        }
        let mut bases = Vec::new();
        for base in copy.bases() {
            match self.locate_base(base)? {
                Some(base) => bases.push(base),
                // The delta is of no use any more, so the chunk may have been stored again.
                None => return Ok(self.locate_base(id)?.into_iter().collect()),
            }
        }
        Ok(bases)
    }

    /// The ids that have this prefix, of the chunks that are listed as able to serve as a base.
    pub fn bases_with_prefix(&self, prefix: u64) -> Result<Vec<ChunkId>> {
        let copies = self.with_index(|index| index.locate_by_prefix(prefix))?;
        Ok(copies.iter().filter(|copy| copy.can_be_base()).map(|copy| copy.entry().id).collect())
    }

    /// The frame that is most of the work of reading `copy`: its own, or that of its first base.
    pub fn main_frame(&self, copy: &ChunkLocation) -> Result<Arc<Frame>> {
        if let Some(first) = copy.bases().first()
            && let Some(base) = self.locate_base(first)?
        {
            return Ok(base.frame);
        }
        Ok(copy.frame.clone())
    }

    /// Whether a new snapshot may rely on this chunk being there.
    pub fn has_sound_copy(&self, kind: ChunkKind, id: &ChunkId) -> Result<bool> {
        Ok(self.presence_of(kind, id)? == Presence::Sound)
    }

    /// A pack of the other kind may list the id too, but no reader would look for the chunk there.
    pub fn presence_of(&self, kind: ChunkKind, id: &ChunkId) -> Result<Presence> {
        let will_do = |copy: &ChunkLocation| -> Result<bool> {
            Ok(copy.kind() == kind && self.is_sound(copy)?)
        };
        let Some(any_copy) = self.locate(id)? else { return Ok(Presence::Absent) };
        if will_do(&any_copy)? {
            return Ok(Presence::Sound);
        }
        for copy in self.locate_all(id)? {
            if will_do(&copy)? {
                return Ok(Presence::Sound);
            }
        }
        Ok(Presence::Unsound)
    }

    /// Whether a copy is not shunned and, if it is a delta, has bases that are not.
    pub fn is_sound(&self, copy: &ChunkLocation) -> Result<bool> {
        for id in copy.bases() {
            if self.locate_base(id)?.is_none_or(|base| self.is_shunned(&base)) {
                return Ok(false);
            }
        }
        Ok(!self.is_shunned(copy))
    }

    /// The frame of whole data chunks that was probably stored next after `frame`.
    pub fn data_frame_after(&self, frame: &Frame) -> Result<Option<Arc<Frame>>> {
        self.with_index(|index| index.data_frame_after(frame))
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

    /// The chunks of a frame; none if its pack has vanished.
    pub fn copies_in(&self, key: FrameKey) -> Result<Vec<ChunkLocation>> {
        let Some(frame) = self.frame(key)? else { return Ok(Vec::new()) };
        let positions = 0..frame.contents.chunks.len() as u32;
        Ok(positions.map(|position| ChunkLocation { frame: frame.clone(), position }).collect())
    }

    /// The packs whose tables have been read.
    pub fn packs(&self) -> Result<Vec<Arc<Pack>>> {
        self.with_index(|index| Ok(index.packs().cloned().collect()))
    }

    /// The frames with a chunk that may have a second copy.
    pub fn frames_with_duplicates(&self) -> Result<HashSet<FrameKey>> {
        Ok(self.count_duplicates()?.into_keys().collect())
    }

    /// The same, each with the number of such chunks.
    pub fn count_duplicates(&self) -> Result<HashMap<FrameKey, u32>> {
        self.with_index(|index| index.count_duplicates())
    }

    /// Whether all of a snapshot's chunks are known to have sound copies, without looking for them.
    pub fn is_whole(&self, snapshot: SnapshotId) -> Result<bool> {
        Ok(!self.has_shunned_pack()? && self.with_index(|index| index.is_whole(snapshot))?)
    }

    pub fn has_shunned_pack(&self) -> Result<bool> {
        let mut shunned = self.suspects.all();
        shunned.extend(self.doomed.all());
        self.with_index(|index| Ok(shunned.iter().any(|pack| index.has_pack(pack))))
    }
}
