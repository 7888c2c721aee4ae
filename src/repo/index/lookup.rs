//! Finding chunks. Data comes back in the order in which it was stored, so a hit loads the ids of
//! its whole frame, and the next few hundred look-ups never reach SQLite.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::db::{FRAMES, IndexError, IndexResult, PACKS};
use super::{Frame, FrameKey, Index, Pack, Place, runs};
use crate::repo::ChunkId;

/// About 15 MB.
const RECENT_CHUNKS: usize = 220_000;

#[derive(Default)]
pub(super) struct Recent {
    frames: HashMap<u32, Arc<Frame>>,
    /// From a short key to a frame's number and a position in it.
    chunks: HashMap<u64, (u32, u32)>,
    held: usize,
}

impl Recent {
    fn find(&self, id: &ChunkId) -> Option<Place> {
        let &(no, at) = self.chunks.get(&id.prefix())?;
        let frame = self.frames.get(&no)?;
        (frame.chunks[at as usize].id == *id).then(|| Place { frame: frame.clone(), at })
    }

    fn insert(&mut self, no: u32, frame: &Arc<Frame>) {
        if self.held + frame.chunks.len() > RECENT_CHUNKS {
            self.frames.clear();
            self.chunks.clear();
            self.held = 0;
        }
        self.held += frame.chunks.len();
        self.chunks
            .extend(frame.chunks.iter().zip(0..).map(|(chunk, at)| (chunk.id.prefix(), (no, at))));
        self.frames.insert(no, frame.clone());
    }
}

impl Index {
    fn pack_of(&self, frame: u32) -> Option<&Arc<Pack>> {
        self.visible
            .range(..=frame)
            .next_back()
            .map(|(_, pack)| pack)
            .filter(|pack| pack.holds_frame(frame))
    }

    fn read_frame(&self, no: u32) -> IndexResult<Option<Arc<Frame>>> {
        let Some(pack) = self.pack_of(no) else { return Ok(None) };
        match FRAMES.get(&self.db, no.into())? {
            Some(row) => Ok(Some(Arc::new(Frame::decode(pack.clone(), no - pack.no, &row)?))),
            // Another process has seen the pack vanish.
            None if PACKS.get(&self.db, pack.no.into())?.is_none() => Ok(None),
            None => Err(IndexError::Corrupt("a frame is missing")),
        }
    }

    pub fn frame(&self, key: FrameKey) -> IndexResult<Option<Arc<Frame>>> {
        match self.by_id.get(&key.pack) {
            Some(pack) if key.ordinal < pack.frames => self.read_frame(pack.no + key.ordinal),
            _ => Ok(None),
        }
    }

    /// Any one copy of a chunk.
    pub fn locate(&mut self, id: &ChunkId) -> IndexResult<Option<Place>> {
        match self.recent.find(id) {
            Some(place) => Ok(Some(place)),
            None => Ok(self.locate_all(id)?.into_iter().next()),
        }
    }

    pub fn locate_all(&mut self, id: &ChunkId) -> IndexResult<Vec<Place>> {
        let mut numbers = self.finder.frames(&self.db, id.prefix())?;
        numbers.dedup();
        let mut places = Vec::new();
        for no in numbers {
            let frame = match self.recent.frames.get(&no) {
                Some(frame) => Some(frame.clone()),
                None => self.read_frame(no)?.inspect(|frame| self.recent.insert(no, frame)),
            };
            if let Some(frame) = frame {
                let matches = frame.chunks.iter().zip(0..).filter(|(chunk, _)| chunk.id == *id);
                places.extend(matches.map(|(_, at)| Place { frame: frame.clone(), at }));
            }
        }
        Ok(places)
    }

    /// The frames with a chunk that may have a second copy.
    pub fn frames_with_twins(&self) -> IndexResult<HashSet<FrameKey>> {
        let (mut twins, mut previous) = (HashSet::default(), None::<runs::Key>);
        runs::scan(&*self.db.unchecked_transaction()?, |(key, frame)| {
            match previous {
                Some((same, other)) if same == key && self.pack_of(other).is_some() => {
                    if self.pack_of(frame).is_some() {
                        twins.extend([other, frame]);
                    }
                }
                _ => previous = Some((key, frame)),
            }
            Ok(())
        })?;
        let key =
            |no| self.pack_of(no).map(|pack| FrameKey { pack: pack.id, ordinal: no - pack.no });
        Ok(twins.into_iter().filter_map(key).collect())
    }
}
