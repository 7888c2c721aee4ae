//! Reads the pieces of frames, which are whole chunks and deltas, one at a time and in any order.
//!
//! One piece costs its whole frame, and the pieces of an old file lie in more frames than memory
//! holds. So the caller says in an `itinerary` which ones it is going to want. That tells which
//! frames the `loader` should read ahead, and which pieces to put on a shelf when their frame has to
//! make way.

mod itinerary;
mod loader;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;

use self::itinerary::{Itinerary, KeptPiece, Visit};
use self::loader::{FrameLoader, LoadedFrame, weight_of};
use super::shelf::{Shelf, Shelved};
use crate::common::WeightedCache;
use crate::error::{Result, unless_damaged};
use crate::repo::{ChunkId, ChunkLocation, Frame, FrameKey, Repository};
use crate::runtime::memory;
use crate::runtime::parallel::{self, worker_stopped};

const MOST_FRAMES_AHEAD: usize = 64;
/// Frames count as read in their stored order if no more than this many are left out.
const MOST_FRAMES_SKIPPED: u32 = 3;
/// The most bytes of [`PieceReader::unforeseen`] frames.
const UNFORESEEN_BYTES: usize = 1 << 30;
/// A piece of theirs counts as at least this large, which bounds their number.
const LEAST_PIECE_WEIGHT: usize = UNFORESEEN_BYTES / (memory::UNFORESEEN_PIECES / 32);

struct CachedFrame {
    key: FrameKey,
    outcome: Result<LoadedFrame>,
    was_read_before: bool,
}

/// Reads pieces, and each of their frames once if it is told in advance, and else at most twice.
/// That holds as long as the shelf has room.
pub struct PieceReader<'a> {
    repository: &'a Repository,
    loader: FrameLoader<'a>,
    itinerary: Itinerary,
    frames: WeightedCache<FrameKey, CachedFrame>,
    /// The most bytes of frames to read at once, so that they do not push out those in use.
    largest_batch: usize,
    shelf: Shelf<'a>,
    /// All pieces of the frames that had to be read again, since nobody knows which come next.
    unforeseen: WeightedCache<FrameKey, Vec<Shelved>>,
    /// The index's numbers of the frames that have been read.
    numbers_read: HashSet<u32>,
}

impl<'a> PieceReader<'a> {
    /// A reader that holds at most about `memory_limit` bytes of file data in memory.
    pub fn new(repository: &'a Repository, memory_limit: usize) -> Self {
        let for_shelf = memory_limit / 3;
        let for_frames = memory_limit - for_shelf;
        Self {
            repository,
            loader: FrameLoader::new(repository),
            itinerary: Itinerary::default(),
            frames: WeightedCache::new(for_frames),
            largest_batch: for_frames / 2,
            shelf: Shelf::new(repository, for_shelf),
            unforeseen: WeightedCache::new(UNFORESEEN_BYTES),
            numbers_read: HashSet::default(),
        }
    }

    /// A reader for those who make deltas. Up to `base_cache` bytes of what it downloads are kept
    /// for later runs.
    pub fn for_bases(repository: &'a Repository, base_cache: u64) -> Self {
        let memory_limit =
            if repository.is_remote() { memory::REMOTE_BASES } else { memory::BASES };
        let loader = FrameLoader::for_bases(repository, base_cache);
        Self { loader, ..Self::new(repository, memory_limit) }
    }

    /// Says that a piece may be wanted at the time `due`, which is no sooner than that of any other.
    pub fn expect(&mut self, copy: &ChunkLocation, due: u64) {
        let visit = Visit { due, position: copy.position, is_for_checking: false };
        self.itinerary.add(copy.frame.key(), visit);
    }

    /// The same for a piece that is going to be verified.
    pub fn expect_verified(&mut self, copy: &ChunkLocation, due: u64) {
        let visit = Visit { due, position: copy.position, is_for_checking: true };
        self.itinerary.add(copy.frame.key(), visit);
    }

    /// Says that the pieces which were due before `now` are no longer wanted.
    pub fn advance_to(&mut self, now: u64) {
        self.itinerary.advance_to(now);
    }

    /// Forgets all that was expected. Time starts again at 0.
    pub fn expect_nothing(&mut self) {
        self.itinerary = Itinerary::default();
    }

    /// Whether a piece can be had without reading its frame.
    pub fn has(&self, copy: &ChunkLocation) -> bool {
        let key = copy.frame.key();
        self.has_frame(key) || self.itinerary.kept(key, copy.position).is_some()
    }

    fn has_frame(&self, key: FrameKey) -> bool {
        self.frames.contains(&key) || self.unforeseen.contains(&key)
    }

    pub fn has_read(&self, frame: &Frame) -> bool {
        self.numbers_read.contains(&frame.number())
    }

    /// Whether reading a frame takes no request to the store.
    pub fn is_in_cache_of_bases(&self, frame: &Frame) -> bool {
        self.loader.is_on_disk(frame.key())
    }

    /// Up to `len` bytes of the frames that are expected after that of `copy`, the soonest first.
    pub fn frames_expected_after(
        &self,
        copy: &ChunkLocation,
        len: usize,
    ) -> Result<Vec<Arc<Frame>>> {
        let Some(due) = self.itinerary.next_due(copy) else { return Ok(Vec::new()) };
        let is_missing = |key: &FrameKey| *key != copy.frame.key() && !self.has_frame(*key);
        let keys = self.itinerary.frames_from(due).into_iter().filter(is_missing);
        self.take_batch(keys.filter_map(|key| self.repository.frame(key).transpose()), len)
    }

    /// Up to `len` bytes of the frames that were stored after `frame`, if frames are being read in
    /// that order.
    pub fn frames_stored_after(&self, frame: &Frame, len: usize) -> Result<Vec<Arc<Frame>>> {
        let mut just_before =
            frame.number().saturating_sub(1 + MOST_FRAMES_SKIPPED)..frame.number();
        if !just_before.any(|number| self.numbers_read.contains(&number)) {
            return Ok(Vec::new());
        }
        let after = |frame: &Frame| self.repository.data_frame_after(frame).transpose();
        let later = std::iter::successors(after(frame), |last| after(last.as_ref().ok()?));
        let is_read = |next: &Result<Arc<Frame>>| next.as_ref().is_ok_and(|it| self.has_read(it));
        self.take_batch(later.take_while(|next| !is_read(next)), len)
    }

    /// The first of `frames`, as far as they fit in `len` bytes and in memory.
    fn take_batch(
        &self,
        frames: impl Iterator<Item = Result<Arc<Frame>>>,
        len: usize,
    ) -> Result<Vec<Arc<Frame>>> {
        let mut room = len.min(self.largest_batch);
        let mut batch = Vec::new();
        for frame in frames.take(MOST_FRAMES_AHEAD) {
            let frame = frame?;
            let Some(left) = room.checked_sub(weight_of(&frame)) else { break };
            room = left;
            batch.push(frame);
        }
        Ok(batch)
    }

    /// Reads the frame that is `needed` now, and with it some frames `ahead`, on several threads.
    /// A frame that cannot be read gives its error when a piece of it is asked for.
    pub fn load(&mut self, needed: &Arc<Frame>, ahead: Vec<Arc<Frame>>) -> Result<()> {
        // The last to go into the cache is sure to be there afterwards.
        let mut frames = ahead;
        frames.reverse();
        frames.push(needed.clone());

        self.itinerary.drop_past();
        let evicted = self.frames.make_room(frames.iter().map(|frame| weight_of(frame)).sum());
        self.shelve_from(evicted)?;
        let mut outcomes = self.loader.load(&frames, |frame, loaded| self.check(frame, loaded))?;
        for frame in frames {
            let key = frame.key();
            let outcome = outcomes.remove(&key).ok_or_else(worker_stopped)?;
            let was_read_before = !self.numbers_read.insert(frame.number());
            let cached = CachedFrame { key, outcome, was_read_before };
            self.frames.insert(key, cached, weight_of(&frame));
        }
        Ok(())
    }

    /// Checks the pieces that are going to be verified. A bad one fails again when it is.
    fn check(&self, frame: &Frame, loaded: &mut LoadedFrame) {
        for visit in self.itinerary.visits_to(frame.key()).filter(|visit| visit.is_for_checking) {
            let position = visit.position as usize;
            if let Ok(piece) = loaded.pieces.run(position, 1)
                && !loaded.checked[position]
            {
                loaded.checked[position] = self.repository.verify(frame, position, piece).is_ok();
            }
        }
    }

    /// Puts on the shelf what is still wanted of frames that have had to make way.
    fn shelve_from(&mut self, evicted: Vec<CachedFrame>) -> Result<()> {
        let mut still_wanted = Vec::new();
        for CachedFrame { key, outcome, was_read_before } in evicted {
            let Ok(frame) = outcome else { continue };
            if was_read_before {
                self.shelve_whole(key, &frame);
            }
            if !self.unforeseen.contains(&key) && self.itinerary.visits_to(key).next().is_some() {
                still_wanted.push((key, frame));
            } else {
                self.loader.recycle(frame);
            }
        }
        let shelve = |(key, frame): &(FrameKey, LoadedFrame)| Ok(self.shelve_expected(*key, frame));
        let kept = parallel::map(self.repository.context.threads, &still_wanted, shelve)?;
        for ((key, frame), pieces) in still_wanted.into_iter().zip(kept) {
            for (position, piece) in pieces {
                self.itinerary.keep(key, position, piece);
            }
            self.loader.recycle(frame);
        }
        Ok(())
    }

    fn shelve_whole(&mut self, key: FrameKey, frame: &LoadedFrame) {
        let weight = frame.pieces.chunks().map(|piece| piece.len().max(LEAST_PIECE_WEIGHT)).sum();
        if let Some(pieces) = frame.pieces.chunks().map(|piece| self.shelf.put(piece)).collect() {
            self.unforeseen.insert(key, pieces, weight);
        }
    }

    /// The pieces of a frame that are expected, and for which the shelf has room, by their positions.
    fn shelve_expected(&self, key: FrameKey, frame: &LoadedFrame) -> Vec<(u32, KeptPiece)> {
        let visits = self.itinerary.visits_to(key);
        let last_dues: BTreeMap<u32, u64> = visits.map(|it| (it.position, it.due)).collect();
        let mut kept = Vec::new();
        for (position, until) in last_dues {
            let Ok(piece) = frame.pieces.run(position as usize, 1) else { break };
            let Some(shelved) = self.shelf.put(piece) else { break };
            let is_checked = frame.checked[position as usize];
            kept.push((position, KeptPiece { shelved, is_checked, until }));
        }
        kept
    }

    fn get_from_shelf(&mut self, copy: &ChunkLocation) -> Option<Bytes> {
        let key = copy.frame.key();
        match self.itinerary.kept(key, copy.position) {
            Some(piece) => self.shelf.get(&piece.shelved),
            None => self.shelf.get(self.unforeseen.get(&key)?.get(copy.position as usize)?),
        }
    }

    /// The bytes of a piece. [`verify`](Self::verify) them before anything relies on them.
    pub fn unverified(&mut self, copy: &ChunkLocation) -> Result<Bytes> {
        let key = copy.frame.key();
        if !self.frames.contains(&key) {
            if let Some(piece) = self.get_from_shelf(copy) {
                return Ok(piece);
            }
            self.load(&copy.frame, Vec::new())?;
        }
        match &self.frames.get(&key).ok_or_else(worker_stopped)?.outcome {
            Ok(LoadedFrame { pieces, .. }) => {
                Ok(pieces.data.slice(pieces.range(copy.position as usize, 1)?))
            }
            Err(error) => Err(error.clone()),
        }
    }

    /// Checks the bytes that [`unverified`](Self::unverified) gave against the pack's table.
    pub fn verify(&mut self, copy: &ChunkLocation, data: &[u8]) -> Result<()> {
        let key = copy.frame.key();
        let position = copy.position as usize;
        let loaded = self.frames.peek(&key).and_then(|cached| cached.outcome.as_mut().ok());
        let is_checked = match &loaded {
            Some(frame) => frame.checked[position],
            None => self.itinerary.kept(key, copy.position).is_some_and(|piece| piece.is_checked),
        };
        if !is_checked {
            self.repository.verify(&copy.frame, position, data)?;
        }
        if let Some(frame) = loaded {
            frame.checked[position] = true;
        }
        Ok(())
    }

    /// Any good whole copy of a chunk, checked against its id. `None` if there is none.
    pub fn read_base(&mut self, id: &ChunkId) -> Result<Option<Bytes>> {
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
