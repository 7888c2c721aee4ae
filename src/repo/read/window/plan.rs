//! Chooses a copy of each wanted chunk, and sorts the work by the frames that it needs.

use std::cell::LazyCell;
use std::sync::{Arc, Mutex, OnceLock};

use foldhash::HashSet;

use super::WantedChunk;
use super::frames::FrameList;
use crate::error::Result;
use crate::repo::ChunkLocation;
use crate::repo::read::copies::{CopyChooser, CopyKey, Recipe};
use crate::repo::read::shelf::{Shelf, Shelved};
use crate::runtime::memory;

/// Roughly what is allocated for a delta, apart from its own bytes and those of its bases.
const WEIGHT_PER_DELTA: usize = size_of::<PlannedDelta>() + 32;
/// The same for each base of a straddling delta.
const WEIGHT_PER_HELD_BASE: usize = size_of::<BaseToHold<'_>>() + 32;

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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
    pub bytes: OnceLock<Shelved>,
    /// For a straddling delta, those bases that have come. Other deltas may share them.
    pub held_bases: Mutex<Vec<Option<Arc<Shelved>>>>,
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
    /// The memory that these lists take.
    weight: usize,
    held_places: HashSet<FramePosition>,
    /// The bytes of the deltas, and of the bases at those places.
    shelved_len: u64,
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
    /// Plans for as many of the `unplanned` chunks as memory and the `shelf` allow, and leaves the
    /// others there.
    pub fn new(
        unplanned: &mut &'w mut [WantedChunk],
        copies: &CopyChooser<'_>,
        shelf: &Shelf<'_>,
    ) -> Result<Self> {
        // The chunks may be written to the shelf's own disk.
        let output_len = unplanned.iter().map(|chunk| u64::from(chunk.len)).sum();
        let room_on_disk = LazyCell::new(|| shelf.room_on_disk(output_len));
        let has_room = |plan: &Self| {
            let beyond_memory = plan.shelved_len.saturating_sub(memory::WINDOW_SHELF as u64);
            plan.weight < memory::WINDOW_PLAN
                && (beyond_memory == 0 || beyond_memory < *room_on_disk)
        };
        let mut plan = Self::default();
        let mut planned = 0;
        while planned < unplanned.len() && has_room(&plan) {
            let chunk = &mut unplanned[planned];
            chunk.source = match copies.choose(&chunk.id, Some(chunk.len))? {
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
        self.weight += WEIGHT_PER_DELTA;
        self.shelved_len += u64::from(copy.piece_len());
        if places.iter().any(|place| place.frame != frame) {
            source = Source::StraddlingDelta { delta };
            for (base, place) in bases.iter().zip(&places) {
                self.weight += WEIGHT_PER_HELD_BASE;
                if self.held_places.insert(*place) {
                    self.shelved_len += u64::from(base.entry().len);
                }
            }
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
        self.bases_to_hold.sort_by_key(|base| base.place);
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

    /// In the order of their positions.
    pub fn bases_to_hold_from(&self, frame: u32) -> &[BaseToHold<'w>] {
        with_key(&self.bases_to_hold, frame, |base| base.place.frame)
    }

    pub fn copy_of(&self, delta: &PlannedDelta) -> CopyKey {
        CopyKey { frame: self.delta_frames.key(delta.place.frame), position: delta.place.position }
    }
}
