//! Goes through stored deltas in the order of their bases. The deltas of many nights share their
//! bases, and in this order each frame of bases is decoded once for all of them.

use std::sync::Mutex;

use foldhash::{HashMap, HashSet};

use super::copies::{CopyChooser, CopyKey};
use crate::error::{Error, Result};
use crate::repo::{
    ChunkEntry, ChunkLocation, ChunkSink, ChunkWindow, Destination, FrameKey, Piece, Repository,
};
use crate::runtime::memory;
use crate::runtime::parallel::lock;

/// How many deltas are sorted together. Each takes 48 bytes of the list.
const LONGEST_LIST: usize = memory::SORTED_DELTAS / 48;
/// How many deltas are tried out in one window.
const DELTAS_PER_WINDOW: usize = 1 << 16;

/// A chunk that is stored as a delta.
pub struct ListedDelta {
    pub chunk: ChunkEntry,
    /// The number of its frame among those that were asked for, and its position in that frame.
    pub frame: u32,
    pub position: u32,
    /// The index's number for the frame of its last base.
    pub base_frame: u32,
}

impl Repository {
    /// Gives `visit` the deltas in `frames` that are wanted and have their last base, in one or more
    /// lists. Each list is sorted by the frame of that base, and otherwise keeps the order of `frames`.
    pub fn list_deltas(
        &self,
        frames: &[FrameKey],
        is_wanted: impl Fn(&ChunkLocation) -> Result<bool>,
        mut visit: impl FnMut(&[ListedDelta]) -> Result<()>,
    ) -> Result<()> {
        let mut list = Vec::new();
        for (number, key) in frames.iter().enumerate() {
            self.context.cancel.check()?;
            for copy in self.copies_in(*key)? {
                if is_wanted(&copy)?
                    && let Some(last_base) = copy.bases().last()
                    && let Some(base) = self.locate_base(last_base)?
                {
                    list.push(ListedDelta {
                        chunk: copy.entry(),
                        frame: number as u32,
                        position: copy.position,
                        base_frame: base.frame.number(),
                    });
                }
            }
            if list.len() >= LONGEST_LIST || number + 1 == frames.len() {
                list.sort_unstable_by_key(|delta| (delta.base_frame, delta.frame, delta.position));
                visit(&list)?;
                list.clear();
            }
        }
        Ok(())
    }

    /// The chunks of a frame; none if its pack has vanished.
    pub fn copies_in(&self, key: FrameKey) -> Result<Vec<ChunkLocation>> {
        let Some(frame) = self.frame(key)? else { return Ok(Vec::new()) };
        let positions = 0..frame.contents.chunks.len() as u32;
        Ok(positions.map(|position| ChunkLocation { frame: frame.clone(), position }).collect())
    }

    /// Applies every delta in `frames` whose bases can be had. Returns the frames with a delta that
    /// does not give its chunk.
    pub fn frames_with_wrong_deltas(&self, frames: &[FrameKey]) -> Result<HashSet<FrameKey>> {
        let mut wrong = HashSet::default();
        self.try_deltas(frames, &mut wrong, |_, _| {})?;
        Ok(wrong)
    }

    /// Applies the deltas of one frame. Returns those that fail to give their chunks, with the reasons.
    /// A delta whose last base is missing is not tried, and so is not among them.
    pub fn failing_deltas(&self, frame: FrameKey) -> Result<HashMap<CopyKey, Error>> {
        let failures = Mutex::new(HashMap::default());
        self.try_deltas(&[frame], &mut HashSet::default(), |copy, error| {
            lock(&failures).insert(copy, error);
        })?;
        Ok(std::mem::take(&mut *lock(&failures)))
    }

    fn try_deltas(
        &self,
        frames: &[FrameKey],
        wrong: &mut HashSet<FrameKey>,
        on_failure: impl Fn(CopyKey, Error) + Sync,
    ) -> Result<()> {
        let frame_set: HashSet<FrameKey> = frames.iter().copied().collect();
        let try_list = |list: &[ListedDelta]| {
            for deltas in list.chunks(DELTAS_PER_WINDOW) {
                let mut window = ChunkWindow::default();
                let mut on_trial = Vec::new();
                for (delta, output) in deltas.iter().zip(0..) {
                    let ListedDelta { chunk, frame, position, .. } = *delta;
                    window.want(chunk.id, chunk.len.into(), Destination { output, offset: 0 });
                    on_trial.push(CopyKey { frame: frames[frame as usize], position });
                }
                let mut copies = CopyChooser::for_trial(self, &on_trial);
                let new_sink = || Ok(FailureSink { on_trial: &on_trial, on_failure: &on_failure });
                window.read_copies(self, &mut copies, new_sink)?;
                wrong.extend(
                    copies.frames_with_wrong_chunks().filter(|key| frame_set.contains(key)),
                );
            }
            Ok(())
        };
        self.list_deltas(frames, |_| Ok(true), try_list)
    }
}

/// Drops the chunks that it is given, and tells of those that are lost.
struct FailureSink<'a, F> {
    on_trial: &'a [CopyKey],
    on_failure: &'a F,
}

impl<F: Fn(CopyKey, Error)> ChunkSink for FailureSink<'_, F> {
    fn deliver(&mut self, _output: u32, _pieces: &[Piece<'_>]) -> Result<()> {
        Ok(())
    }

    fn lose(&mut self, output: u32, damage: Error) -> Result<()> {
        (self.on_failure)(self.on_trial[output as usize], damage);
        Ok(())
    }
}
