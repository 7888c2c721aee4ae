//! Reads the pieces of frames, which are whole chunks and deltas, one at a time and in any order.
//!
//! One piece costs its whole frame, and the pieces of an old file lie in more frames than memory
//! holds. So the caller says in an `itinerary` which ones it is going to want. That tells which
//! frames to get `under_way` on the threads of the `loader`, and which pieces to put on a shelf when
//! their frame has to make way.

mod itinerary;
mod loader;
mod under_way;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;

use self::itinerary::{Itinerary, KeptPiece, Visit};
use self::loader::{Arrival, FrameLoader, LoadedFrame, Order, weight_of};
use self::under_way::UnderWay;
use super::copies::{CopyKey, missing_base};
use super::shelf::{Shelf, Shelved};
use crate::common::WeightedCache;
use crate::error::Result;
use crate::repo::{ChunkId, ChunkLocation, Frame, FrameKey, ReadCost, Repository};
use crate::runtime::memory;
use crate::runtime::parallel::{self, worker_stopped};

/// Little is read ahead at first, for a caller that soon stops. It doubles each time.
const FIRST_BYTES_AHEAD: usize = 3 << 20;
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

/// The first of `frames`, as far as they fit in `room` bytes.
fn first_that_fit(
    frames: impl Iterator<Item = Result<Arc<Frame>>>,
    mut room: usize,
) -> Result<Vec<Arc<Frame>>> {
    let mut fitting = Vec::new();
    for frame in frames.take(MOST_FRAMES_AHEAD) {
        let frame = frame?;
        let Some(left) = room.checked_sub(weight_of(&frame)) else { break };
        room = left;
        fitting.push(frame);
    }
    Ok(fitting)
}

/// Reads pieces, and each of their frames once if it is told in advance, and else at most twice.
/// That holds as long as the shelf has room.
pub struct PieceReader<'a> {
    repository: &'a Repository,
    under_way: UnderWay,
    itinerary: Itinerary,
    frames: WeightedCache<FrameKey, CachedFrame>,
    /// The most bytes of frames to have under way.
    most_ahead: usize,
    /// How much [`next_unverified`](Self::next_unverified) reads ahead by now.
    bytes_ahead: usize,
    shelf: Shelf<'a>,
    /// All pieces of the frames that had to be read again, since nobody knows which come next.
    unforeseen: WeightedCache<FrameKey, Vec<Shelved>>,
    /// The index's numbers of the frames that have been read.
    numbers_read: HashSet<u32>,
}

impl<'a> PieceReader<'a> {
    /// A reader that holds at most about `memory_limit` bytes of file data in memory.
    pub fn new(repository: &'a Repository, memory_limit: usize) -> Self {
        Self::with_loader(repository, memory_limit, FrameLoader::new(repository))
    }

    fn with_loader(repository: &'a Repository, memory_limit: usize, loader: FrameLoader) -> Self {
        let quarter = memory_limit / 4;
        Self {
            repository,
            under_way: UnderWay::new(loader),
            itinerary: Itinerary::default(),
            frames: WeightedCache::new(quarter),
            most_ahead: quarter,
            bytes_ahead: FIRST_BYTES_AHEAD,
            shelf: Shelf::new(repository, 2 * quarter),
            unforeseen: WeightedCache::new(UNFORESEEN_BYTES),
            numbers_read: HashSet::default(),
        }
    }

    /// A reader for those who make deltas. Up to `base_cache` bytes of what it downloads are kept
    /// for later runs.
    pub fn for_bases(repository: &'a Repository, base_cache: u64) -> Self {
        let memory_limit =
            if repository.is_remote() { memory::REMOTE_BASES } else { memory::BASES };
        Self::with_loader(repository, memory_limit, FrameLoader::for_bases(repository, base_cache))
    }

    /// A reader that takes a frame from the cache of bases if that has it.
    pub fn through_cache(repository: &'a Repository, memory_limit: usize) -> Self {
        Self::with_loader(repository, memory_limit, FrameLoader::through_cache(repository))
    }

    /// Says that a piece may be wanted at the time `due`, which is no sooner than that of any other.
    pub fn expect(&mut self, copy: CopyKey, due: u64) {
        let visit = Visit { due, position: copy.position, is_for_checking: false };
        self.itinerary.add(copy.frame, visit);
    }

    /// The same for a piece that is going to be verified.
    pub fn expect_verified(&mut self, copy: CopyKey, due: u64) {
        let visit = Visit { due, position: copy.position, is_for_checking: true };
        self.itinerary.add(copy.frame, visit);
    }

    /// Says that the pieces which were due before `now` are no longer wanted.
    pub fn advance_to(&mut self, now: u64) {
        self.itinerary.advance_to(now);
    }

    /// Forgets all that was expected. Time starts again at 0.
    pub fn expect_nothing(&mut self) {
        self.itinerary = Itinerary::default();
    }

    /// Whether a piece can be had without a [`load`](Self::load).
    pub fn has(&self, copy: &ChunkLocation) -> bool {
        let key = copy.frame.key();
        self.has_frame(key) || self.itinerary.kept(key, copy.position).is_some()
    }

    fn has_frame(&self, key: FrameKey) -> bool {
        self.frames.contains(&key) || self.unforeseen.contains(&key)
    }

    pub fn expects(&self, copy: &ChunkLocation) -> bool {
        self.itinerary.next_due(copy).is_some()
    }

    pub fn cost(&self) -> ReadCost {
        self.under_way.cost
    }

    pub fn has_read(&self, frame: &Frame) -> bool {
        self.numbers_read.contains(&frame.number())
    }

    pub fn is_under_way(&self, frame: &Frame) -> bool {
        self.under_way.has(frame.key())
    }

    /// How much is still under way once this frame has been loaded.
    pub fn bytes_under_way_after(&self, frame: &Frame) -> usize {
        self.under_way.weight_after(frame.key())
    }

    /// Whether reading a frame takes no further request to the store.
    pub fn is_free_to_read(&self, frame: &Frame) -> bool {
        self.is_under_way(frame) || self.under_way.loader.is_on_disk(frame.key())
    }

    /// The frames to read along with that of `copy`, so that up to `len` bytes are under way after
    /// it: those that are expected next or, if frames are being read in their stored order, those
    /// that were stored next.
    pub fn frames_ahead(&self, copy: &ChunkLocation, len: usize) -> Result<Vec<Arc<Frame>>> {
        let len = len.min(self.most_ahead);
        let under_way = self.bytes_under_way_after(&copy.frame);
        // Several at a time can share a request.
        if under_way > len / 2 {
            return Ok(Vec::new());
        }
        match self.itinerary.next_due(copy) {
            Some(due) => self.frames_expected_from(due, &copy.frame, len - under_way),
            None => self.frames_stored_after(&copy.frame, len - under_way),
        }
    }

    fn frames_expected_from(&self, due: u64, but: &Frame, len: usize) -> Result<Vec<Arc<Frame>>> {
        let is_missing = |key: &FrameKey| {
            *key != but.key() && !self.has_frame(*key) && !self.under_way.has(*key)
        };
        let keys = self.itinerary.frames_from(due).into_iter().filter(is_missing);
        first_that_fit(keys.filter_map(|key| self.repository.frame(key).transpose()), len)
    }

    fn frames_stored_after(&self, frame: &Frame, len: usize) -> Result<Vec<Arc<Frame>>> {
        let mut just_before =
            frame.number().saturating_sub(1 + MOST_FRAMES_SKIPPED)..frame.number();
        if !just_before.any(|number| self.numbers_read.contains(&number)) {
            return Ok(Vec::new());
        }
        let after = |frame: &Frame| self.repository.data_frame_after(frame).transpose();
        let later = std::iter::successors(after(frame), |last| after(last.as_ref().ok()?));
        let unread = later.take_while(|next| !next.as_ref().is_ok_and(|it| self.has_read(it)));
        let missing =
            unread.filter(|next| !next.as_ref().is_ok_and(|it| self.under_way.has(it.key())));
        first_that_fit(missing, len)
    }

    /// Gets the frame that is `needed` now, and has other threads read some frames `ahead`.
    /// A frame that cannot be read gives its error when a piece of it is asked for.
    pub fn load(&mut self, needed: &Arc<Frame>, mut ahead: Vec<Arc<Frame>>) -> Result<()> {
        let mut arriving = self.under_way.weight_until(needed.key());
        if !self.under_way.has(needed.key()) {
            arriving += weight_of(needed);
            ahead.insert(0, needed.clone());
        }
        self.itinerary.drop_past();
        let evicted = self.frames.make_room(arriving);
        self.shelve_from(evicted)?;

        self.under_way.start(ahead.into_iter().map(|frame| self.order_for(frame)).collect());
        for Arrival { frame, outcome } in self.under_way.take_until(needed.key())? {
            let key = frame.key();
            let was_read_before = !self.numbers_read.insert(frame.number());
            let cached = CachedFrame { key, outcome, was_read_before };
            let evicted = self.frames.insert(key, cached, weight_of(&frame));
            self.shelve_from(evicted)?;
        }
        Ok(())
    }

    fn order_for(&self, frame: Arc<Frame>) -> Order {
        let visits = self.itinerary.visits_to(frame.key()).filter(|visit| visit.is_for_checking);
        Order { to_check: visits.map(|visit| visit.position).collect(), frame }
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
                self.under_way.loader.recycle(frame);
            }
        }
        let shelve = |(key, frame): &(FrameKey, LoadedFrame)| Ok(self.shelve_expected(*key, frame));
        let kept = parallel::map(self.repository.context.threads, &still_wanted, shelve)?;
        for ((key, frame), pieces) in still_wanted.into_iter().zip(kept) {
            for (position, piece) in pieces {
                self.itinerary.keep(key, position, piece);
            }
            self.under_way.loader.recycle(frame);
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

    /// The same for a caller that is going to want all that it expects, so that reading ahead is
    /// never in vain.
    pub fn next_unverified(&mut self, copy: &ChunkLocation) -> Result<Bytes> {
        if !self.has(copy) {
            let ahead = self.frames_ahead(copy, self.bytes_ahead)?;
            self.bytes_ahead = self.bytes_ahead.saturating_mul(2);
            self.load(&copy.frame, ahead)?;
        }
        self.unverified(copy)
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

    /// Any good whole copy of a chunk, checked against its id.
    pub fn read_base(&mut self, id: &ChunkId) -> Result<Bytes> {
        let mut damage = None;
        for copy in self.repository.locate_all(id)?.iter().filter(|copy| copy.can_be_base()) {
            let data = self.unverified(copy);
            match data.and_then(|data| self.verify(copy, &data).map(|()| data)) {
                Err(error) if error.is_damage() => damage = Some(error),
                outcome => return outcome,
            }
        }
        Err(damage.map_or_else(|| missing_base(self.repository, id), Ok)?)
    }
}
