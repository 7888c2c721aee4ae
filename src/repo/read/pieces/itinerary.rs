//! Which pieces a reader is going to want, and when. Time is the caller's to define; it only must
//! not run backwards.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::repo::read::shelf::Shelved;
use crate::repo::{ChunkLocation, FrameKey};

/// The list is not searched for what is past until it is at least this long.
const SHORTEST_TO_CLEAN: usize = 4096;

/// One time that a piece is wanted.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub due: u64,
    pub position: u32,
    /// Whether the piece is sure to be checked against its id, so that any thread may do that.
    pub is_for_checking: bool,
}

/// A piece that has outlived its decoded frame.
pub(super) struct KeptPiece {
    pub shelved: Shelved,
    pub is_checked: bool,
    /// When it is last wanted.
    pub until: u64,
}

/// All that is wanted of one frame.
#[derive(Default)]
struct Stop {
    /// The soonest first.
    visits: VecDeque<Visit>,
    /// By their positions.
    kept: HashMap<u32, KeptPiece>,
}

impl Stop {
    /// How many visits are due before `time`. Every load asks that of every frame, and for nearly
    /// all the answer is none.
    fn count_before(&self, time: u64) -> usize {
        if self.visits.front().is_none_or(|first| first.due >= time) {
            return 0;
        }
        self.visits.partition_point(|visit| visit.due < time)
    }

    fn visits_from(&self, time: u64) -> impl Iterator<Item = &Visit> {
        self.visits.range(self.count_before(time)..)
    }

    fn drop_past(&mut self, now: u64) {
        let past = self.count_before(now);
        if past > 0 {
            self.visits.drain(..past);
            self.kept.retain(|_, piece| piece.until >= now);
        }
    }
}

#[derive(Default)]
pub(super) struct Itinerary {
    stops: HashMap<FrameKey, Stop>,
    now: u64,
    visit_count: usize,
    visit_count_when_cleaned: usize,
}

impl Itinerary {
    /// Adds a visit, which is due no sooner than any other.
    pub fn add(&mut self, frame: FrameKey, visit: Visit) {
        let stop = self.stops.entry(frame).or_default();
        stop.visits.push_back(visit);
        if let Some(piece) = stop.kept.get_mut(&visit.position) {
            piece.until = visit.due;
        }
        self.visit_count += 1;
        if self.visit_count > SHORTEST_TO_CLEAN.max(self.visit_count_when_cleaned / 4 * 5) {
            self.drop_past();
        }
    }

    pub fn advance_to(&mut self, now: u64) {
        self.now = now;
    }

    /// Forgets the visits that are past, and so frees the room of their pieces.
    pub fn drop_past(&mut self) {
        self.stops.retain(|_, stop| {
            stop.drop_past(self.now);
            !stop.visits.is_empty()
        });
        self.visit_count = self.stops.values().map(|stop| stop.visits.len()).sum();
        self.visit_count_when_cleaned = self.visit_count;
    }

    /// The visits to a frame that are not past, the soonest first.
    pub fn visits_to(&self, frame: FrameKey) -> impl Iterator<Item = &Visit> {
        self.stops.get(&frame).into_iter().flat_map(|stop| stop.visits_from(self.now))
    }

    /// When a piece is next wanted, if it is.
    pub fn next_due(&self, copy: &ChunkLocation) -> Option<u64> {
        let visit = self.visits_to(copy.frame.key()).find(|visit| visit.position == copy.position);
        visit.map(|visit| visit.due)
    }

    /// The frames that are wanted from `time` on, the soonest first. One whose next piece is kept
    /// is left out.
    pub fn frames_from(&self, time: u64) -> Vec<FrameKey> {
        let mut frames = Vec::new();
        for (key, stop) in &self.stops {
            if let Some(next) = stop.visits_from(time).next()
                && !stop.kept.contains_key(&next.position)
            {
                frames.push((next.due, *key));
            }
        }
        frames.sort_unstable();
        frames.into_iter().map(|(_, key)| key).collect()
    }

    pub fn kept(&self, frame: FrameKey, position: u32) -> Option<&KeptPiece> {
        self.stops.get(&frame)?.kept.get(&position)
    }

    /// Keeps a piece of a frame that is still to be visited.
    pub fn keep(&mut self, frame: FrameKey, position: u32, piece: KeptPiece) {
        if let Some(stop) = self.stops.get_mut(&frame) {
            stop.kept.insert(position, piece);
        }
    }
}
