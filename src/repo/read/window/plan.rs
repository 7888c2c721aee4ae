//! Chooses a copy of each wanted chunk, and sorts the work by the frames that it needs.

use std::sync::{Mutex, OnceLock};

use super::WantedChunk;
use super::frames::FrameList;
use crate::error::Result;
use crate::repo::read::copies::{CopyChooser, Recipe};
use crate::repo::{ChunkLocation, FrameKey};
use crate::runtime::memory;

/// Roughly what is allocated for a delta, apart from its own bytes and those of its bases.
const WEIGHT_PER_DELTA: usize = size_of::<PlannedDelta>() + 96;

/// Where a wanted chunk is to come from. Frames and deltas go by their numbers in the plan.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Whole(FramePosition),
    /// A delta whose bases are all in `frame`.
    Delta {
        frame: u32,
        delta: u32,
    },
    /// A delta with bases in several frames. Each is held until the last has come.
    StraddlingDelta {
        delta: u32,
    },
    /// No copy is known that has not failed.
    Nowhere,
}

impl Source {
    /// The frame that is enough to deliver the chunk, if one is.
    fn frame(self) -> Option<u32> {
        match self {
            Self::Whole(FramePosition { frame, .. }) | Self::Delta { frame, .. } => Some(frame),
            Self::StraddlingDelta { .. } | Self::Nowhere => None,
        }
    }
}

/// The number of a frame in its list, and a position in that frame.
#[derive(Clone, Copy)]
pub(super) struct FramePosition {
    pub frame: u32,
    pub position: u32,
}

/// A delta that is to be applied.
pub(super) struct PlannedDelta {
    /// In the plan's `delta_frames`.
    pub place: FramePosition,
    /// In the plan's `frames`.
    pub bases: Box<[FramePosition]>,
    /// The delta itself, once it has been read.
    pub bytes: OnceLock<Box<[u8]>>,
    /// For a straddling delta, the bytes of those bases that have come.
    pub held_bases: Mutex<Vec<Option<Vec<u8>>>>,
}

/// One base of a straddling delta.
pub(super) struct BaseToHold<'w> {
    pub place: FramePosition,
    /// Which of the delta's bases it is.
    pub slot: usize,
    pub delta: u32,
    pub chunk: &'w WantedChunk,
}

/// What to read for some of a window's chunks.
#[derive(Default)]
pub(super) struct Plan<'w> {
    /// The frames of whole chunks, whether those are wanted or are bases.
    pub frames: FrameList,
    pub delta_frames: FrameList,
    pub deltas: Vec<PlannedDelta>,
    /// These three are sorted by frame.
    wanted: &'w [WantedChunk],
    delta_numbers: Vec<u32>,
    bases_to_hold: Vec<BaseToHold<'w>>,
    weight: usize,
}

fn place_of(copy: &ChunkLocation, frames: &mut FrameList) -> FramePosition {
    FramePosition { frame: frames.add(copy.frame.key()), position: copy.position }
}

/// The items of a `sorted` list that have this `key`.
fn with_key<T, K: Ord>(sorted: &[T], key: K, key_of: impl Fn(&T) -> K) -> &[T] {
    let start = sorted.partition_point(|item| key_of(item) < key);
    let end = sorted.partition_point(|item| key_of(item) <= key);
    &sorted[start..end]
}

impl<'w> Plan<'w> {
    /// Plans for as many of the `unplanned` chunks as memory allows, and leaves the others there.
    pub fn new(unplanned: &mut &'w mut [WantedChunk], copies: &CopyChooser<'_>) -> Result<Self> {
        let mut plan = Self::default();
        let mut planned = 0;
        while planned < unplanned.len() && plan.weight < memory::WINDOW_DELTAS {
            let chunk = &mut unplanned[planned];
            chunk.source =
                match copies.choose_for(chunk.destination.output, &chunk.id, chunk.len)? {
                    Some(recipe) => plan.add(&recipe),
                    None => Source::Nowhere,
                };
            planned += 1;
        }
        let (wanted, rest) = std::mem::take(unplanned).split_at_mut(planned);
        *unplanned = rest;
        plan.sort_by_frame(wanted);
        Ok(plan)
    }

    fn add(&mut self, Recipe { copy, bases }: &Recipe) -> Source {
        if !copy.is_delta() {
            return Source::Whole(place_of(copy, &mut self.frames));
        }
        let places: Box<[FramePosition]> =
            bases.iter().map(|base| place_of(base, &mut self.frames)).collect();
        let delta = self.deltas.len() as u32;
        let frame = places[0].frame;
        let mut source = Source::Delta { frame, delta };
        self.weight += WEIGHT_PER_DELTA + copy.piece_len() as usize;
        if places.iter().any(|place| place.frame != frame) {
            source = Source::StraddlingDelta { delta };
            self.weight += bases.iter().map(|base| base.entry().len as usize).sum::<usize>();
        }
        self.deltas.push(PlannedDelta {
            place: place_of(copy, &mut self.delta_frames),
            bases: places,
            bytes: OnceLock::new(),
            held_bases: Mutex::default(),
        });
        source
    }

    fn sort_by_frame(&mut self, wanted: &'w mut [WantedChunk]) {
        wanted.sort_unstable_by_key(|chunk| (chunk.source.frame(), chunk.destination));
        self.wanted = wanted;

        self.delta_numbers = (0..self.deltas.len() as u32).collect();
        self.delta_numbers.sort_by_key(|&number| self.deltas[number as usize].place.frame);

        for chunk in self.wanted {
            if let Source::StraddlingDelta { delta } = chunk.source {
                for (slot, &place) in self.deltas[delta as usize].bases.iter().enumerate() {
                    self.bases_to_hold.push(BaseToHold { place, slot, delta, chunk });
                }
            }
        }
        self.bases_to_hold.sort_by_key(|base| base.place.frame);
    }

    /// The deltas that are stored in one of the `delta_frames`.
    pub fn deltas_in(&self, frame: u32) -> impl Iterator<Item = &PlannedDelta> {
        let delta = |number: &u32| &self.deltas[*number as usize];
        with_key(&self.delta_numbers, frame, |number| delta(number).place.frame).iter().map(delta)
    }

    /// The chunks that one of the `frames` is enough for, in the order of their destinations.
    pub fn wanted_from(&self, frame: u32) -> &[WantedChunk] {
        with_key(self.wanted, Some(frame), |chunk| chunk.source.frame())
    }

    pub fn bases_to_hold_from(&self, frame: u32) -> &[BaseToHold<'w>] {
        with_key(&self.bases_to_hold, frame, |base| base.place.frame)
    }

    pub fn frame_of(&self, delta: &PlannedDelta) -> FrameKey {
        self.delta_frames.key(delta.place.frame)
    }
}
