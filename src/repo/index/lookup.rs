//! Finding chunks. Data comes back in the order in which it was stored, so a hit loads the ids of
//! its whole frame, and the next few hundred look-ups never reach SQLite.

use std::sync::Arc;

use foldhash::HashMap;

use super::db::{FRAMES, IndexError, IndexResult, PACKS};
use super::{ChunkLocation, Frame, FrameKey, Index, Pack, runs};
use crate::repo::{ChunkId, PackKind};
use crate::runtime::memory;

/// Each takes about 70 bytes.
const RECENT_IDS: usize = memory::RECENT_IDS / 70;

/// The frames that were looked up last, with their chunks.
#[derive(Default)]
pub(super) struct Recent {
    /// By their number in the index.
    frames: HashMap<u32, Arc<Frame>>,
    /// By the prefix of their id.
    chunks: HashMap<u64, RecentChunk>,
    id_count: usize,
    /// The chunk that was found last. The next one to be asked for mostly follows it.
    latest: Option<ChunkLocation>,
}

#[derive(Clone, Copy)]
struct RecentChunk {
    frame: u32,
    position: u32,
}

impl Recent {
    fn find(&mut self, id: &ChunkId) -> Option<ChunkLocation> {
        if let Some(latest) = &mut self.latest
            && let Some(next) = latest.frame.contents.chunks.get(latest.position as usize + 1)
            && next.id == *id
        {
            latest.position += 1;
        } else {
            self.latest = Some(self.search(id)?);
        }
        self.latest.clone()
    }

    fn search(&self, id: &ChunkId) -> Option<ChunkLocation> {
        let RecentChunk { frame, position } = *self.chunks.get(&id.prefix())?;
        let frame = self.frames.get(&frame)?;
        (frame.contents.chunks[position as usize].id == *id)
            .then(|| ChunkLocation { frame: frame.clone(), position })
    }

    fn insert(&mut self, number: u32, frame: &Arc<Frame>) {
        let id_count = frame.contents.chunks.len() + frame.contents.bases.len();
        if self.id_count + id_count > RECENT_IDS {
            self.frames.clear();
            self.chunks.clear();
            self.id_count = 0;
        }
        self.id_count += id_count;
        for (chunk, position) in frame.contents.chunks.iter().zip(0..) {
            self.chunks.insert(chunk.id.prefix(), RecentChunk { frame: number, position });
        }
        self.frames.insert(number, frame.clone());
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
    pub fn locate(&mut self, id: &ChunkId) -> IndexResult<Option<ChunkLocation>> {
        match self.recent.find(id) {
            Some(place) => Ok(Some(place)),
            None => Ok(self.locate_all(id)?.into_iter().next()),
        }
    }

    /// The frame of whole data chunks that comes after `frame`, in its pack or in the next one.
    pub fn data_frame_after(&self, frame: &Frame) -> IndexResult<Option<Arc<Frame>>> {
        let next = frame.number() + 1;
        if frame.pack.holds_frame(next) {
            return self.frame(FrameKey { pack: frame.pack.id, ordinal: frame.ordinal + 1 });
        }
        match self.visible.range(next..).find(|(_, pack)| pack.kind == PackKind::Data) {
            Some((&first, _)) => self.read_frame(first),
            None => Ok(None),
        }
    }

    /// Every copy of a chunk.
    pub fn locate_all(&mut self, id: &ChunkId) -> IndexResult<Vec<ChunkLocation>> {
        let mut copies = self.locate_by_prefix(id.prefix())?;
        copies.retain(|copy| copy.entry().id == *id);
        Ok(copies)
    }

    /// Every copy of every chunk whose id has this prefix.
    pub fn locate_by_prefix(&mut self, prefix: u64) -> IndexResult<Vec<ChunkLocation>> {
        let mut numbers = self.finder.frames(&self.db, prefix)?;
        numbers.dedup();
        let mut places = Vec::new();
        for no in numbers {
            let frame = match self.recent.frames.get(&no) {
                Some(frame) => Some(frame.clone()),
                None => self.read_frame(no)?.inspect(|frame| self.recent.insert(no, frame)),
            };
            if let Some(frame) = frame {
                let chunks = frame.contents.chunks.iter().zip(0..);
                let matches = chunks.filter(|(chunk, _)| chunk.id.prefix() == prefix);
                places.extend(
                    matches.map(|(_, position)| ChunkLocation { frame: frame.clone(), position }),
                );
            }
        }
        Ok(places)
    }

    /// For each frame that has any, how many of its chunks may have a second copy.
    pub fn count_duplicates(&self) -> IndexResult<HashMap<FrameKey, u32>> {
        let mut counts = HashMap::<u32, u32>::default();
        // The first key with the current prefix whose pack is still there.
        let mut first: Option<runs::Key> = None;
        let mut is_first_counted = false;
        runs::scan(&*self.db.unchecked_transaction()?, |key| {
            match first {
                Some(first)
                    if first.prefix == key.prefix && self.pack_of(first.frame).is_some() =>
                {
                    if self.pack_of(key.frame).is_some() {
                        *counts.entry(first.frame).or_default() += u32::from(!is_first_counted);
                        *counts.entry(key.frame).or_default() += 1;
                        is_first_counted = true;
                    }
                }
                _ => {
                    first = Some(key);
                    is_first_counted = false;
                }
            }
            Ok(())
        })?;
        let key =
            |no| self.pack_of(no).map(|pack| FrameKey { pack: pack.id, ordinal: no - pack.no });
        Ok(counts.into_iter().filter_map(|(no, count)| Some((key(no)?, count))).collect())
    }
}
