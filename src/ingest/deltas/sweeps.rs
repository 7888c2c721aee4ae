//! Notices that frames are being used in the order in which they were stored, and lists those that
//! come next.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::Result;
use crate::repo::{Frame, Repository};

/// The bases of one file may lie in the packs of many backups, each with a sweep of its own.
const MOST_SWEEPS: usize = 32;
const MOST_FRAMES_AHEAD: usize = 128;

/// A pass over frames in their stored order. It may skip some, in which nothing has changed.
pub(super) struct Sweep {
    /// How many frames it has used.
    pub streak: usize,
    latest: Arc<Frame>,
    /// The frames after the latest, as far as they have been looked up.
    pub ahead: VecDeque<Arc<Frame>>,
}

impl Sweep {
    pub fn begin_at(frame: &Arc<Frame>) -> Self {
        Self { streak: 1, latest: frame.clone(), ahead: VecDeque::new() }
    }

    /// Looks up frames until there are `count` ahead, and their stored length is at least `len`.
    pub fn look_ahead(&mut self, repository: &Repository, count: usize, len: u64) -> Result<()> {
        let mut known_len: u64 = self.ahead.iter().map(|frame| u64::from(frame.stored_len)).sum();
        while (self.ahead.len() < count || known_len < len) && self.ahead.len() < MOST_FRAMES_AHEAD
        {
            let last = self.ahead.back().unwrap_or(&self.latest);
            let Some(next) = repository.data_frame_after(last)? else { break };
            known_len += u64::from(next.stored_len);
            self.ahead.push_back(next);
        }
        Ok(())
    }
}

/// The sweeps that have moved last, the latest first.
#[derive(Default)]
pub(super) struct Sweeps(VecDeque<Sweep>);

impl Sweeps {
    /// Takes out the sweep that has `frame` ahead of it, if there is one, and moves it there.
    pub fn advance_to(&mut self, frame: &Arc<Frame>) -> Option<Sweep> {
        let place_in =
            |sweep: &Sweep| sweep.ahead.iter().position(|next| next.key() == frame.key());
        let mut sweeps = self.0.iter().enumerate();
        let (number, place) =
            sweeps.find_map(|(number, sweep)| Some((number, place_in(sweep)?)))?;
        let mut sweep = self.0.remove(number)?;
        sweep.ahead.drain(..=place);
        sweep.latest = frame.clone();
        sweep.streak += 1;
        Some(sweep)
    }

    /// Takes back a sweep that has moved or begun.
    pub fn keep(&mut self, sweep: Sweep) {
        self.0.push_front(sweep);
        self.0.truncate(MOST_SWEEPS);
    }
}
