//! Gets bases for a backup. One base costs its whole frame, so this decides which frames are worth
//! fetching, and which to read ahead.

use std::sync::Arc;
use std::thread::Scope;

use bytes::Bytes;

use super::budget::Budget;
use super::sweeps::{Sweep, Sweeps};
use crate::error::{Error, Result};
use crate::repo::{
    BaseReader, ChunkLocation, Deltas, Frame, FrameKey, FrameRange, Repository, WriteOptions,
};

/// A sweep goes on if one of this many frames is used next. A frame or two may have had no change,
/// or have been packed out of order by seqbak 1.0.
const FRAMES_IN_SIGHT: usize = 3;
const STREAK_BEFORE_READING_AHEAD: usize = 2;
const MOST_FRAMES_DECODED_AHEAD: usize = 8;
/// The most that one request asks for. Each frame of a streak lets one more be under way.
const REQUEST_BYTES: u64 = 2560 << 10;
const MOST_REQUESTS_AHEAD: usize = 7;

/// Gets the bytes of old chunks, where that is worth it. A failure only means that there is no base.
pub(super) struct BaseFetcher<'a> {
    repository: &'a Repository,
    reader: BaseReader<'a>,
    /// `None` where every base is worth its frame.
    pub budget: Option<Budget>,
    sweeps: Sweeps,
    latest_frame: Option<FrameKey>,
    frames_decoded_ahead: usize,
    has_given_up: bool,
}

impl<'a> BaseFetcher<'a> {
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        repository: &'a Repository,
        options: WriteOptions,
    ) -> Self
    where
        'a: 'scope,
    {
        let decoders = repository.context.threads.min(MOST_FRAMES_DECODED_AHEAD);
        let has_budget = options.deltas == Deltas::Auto && repository.is_remote();
        Self {
            repository,
            reader: BaseReader::with_helpers(scope, repository, decoders, options.base_cache),
            budget: has_budget.then(Budget::default),
            sweeps: Sweeps::default(),
            latest_frame: None,
            frames_decoded_ahead: (decoders + 1).min(MOST_FRAMES_DECODED_AHEAD),
            has_given_up: false,
        }
    }

    /// The bytes of an old chunk, unless they cannot be had or are not worth fetching. They are not
    /// yet known to be [genuine](Self::is_genuine).
    pub fn get(&mut self, copy: &ChunkLocation) -> Result<Option<Bytes>> {
        if self.has_given_up || !self.move_to(&copy.frame)? {
            return Ok(None);
        }
        match self.reader.unverified(copy) {
            Ok(data) => Ok(Some(data)),
            Err(Error::Interrupted) => Err(Error::Interrupted),
            // Its pack is a suspect from now on.
            Err(error) if error.is_damage() => Ok(None),
            Err(error) => {
                self.has_given_up = true;
                let warning = format!("{error}; the rest of this run stores changed chunks whole");
                self.repository.context.reporter.warn(&warning);
                Ok(None)
            }
        }
    }

    /// Whether the bytes that were got for a chunk match its id. If not, its pack becomes a suspect.
    pub fn is_genuine(&mut self, copy: &ChunkLocation, data: &[u8]) -> bool {
        self.reader.verify(copy, data).is_ok()
    }

    /// Notes that `frame` is wanted, and reads ahead of it. Returns false if it is not worth fetching.
    fn move_to(&mut self, frame: &Arc<Frame>) -> Result<bool> {
        let is_at_hand = self.reader.has(frame.key());
        if is_at_hand && self.latest_frame == Some(frame.key()) {
            return Ok(true);
        }
        if !self.reader.needs_no_request(frame.key())
            && !self.pay_for(frame, frame.stored_len.into())
        {
            return Ok(false);
        }
        self.latest_frame = Some(frame.key());
        let mut sweep = match self.sweeps.advance_to(frame) {
            Some(sweep) => sweep,
            None if is_at_hand => return Ok(true),
            None => Sweep::begin_at(frame),
        };
        sweep.look_ahead(self.repository, FRAMES_IN_SIGHT, 0)?;
        if sweep.streak >= STREAK_BEFORE_READING_AHEAD {
            self.read_ahead(&mut sweep)?;
        }
        self.sweeps.keep(sweep);
        Ok(true)
    }

    /// Starts on the next frames of a sweep: the more, the longer its streak.
    fn read_ahead(&mut self, sweep: &mut Sweep) -> Result<()> {
        let is_remote = self.repository.is_remote();
        if is_remote {
            self.download_ahead(sweep)?;
        }
        let count = self.frames_decoded_ahead.min(sweep.streak);
        sweep.look_ahead(self.repository, count, 0)?;
        for frame in sweep.ahead.iter().take(count) {
            if !is_remote || self.reader.needs_no_request(frame.key()) {
                self.reader.decode_ahead(frame);
            }
        }
        Ok(())
    }

    fn download_ahead(&mut self, sweep: &mut Sweep) -> Result<()> {
        let reach = (sweep.streak - 1).min(MOST_REQUESTS_AHEAD) as u64 * REQUEST_BYTES;
        // A request that starts within reach may end beyond it.
        sweep.look_ahead(self.repository, 0, reach + REQUEST_BYTES)?;
        let mut requests: Vec<FrameRange> = Vec::new();
        let mut distance = 0;
        for frame in &sweep.ahead {
            let is_taken_care_of = self.reader.needs_no_request(frame.key())
                || requests.last_mut().is_some_and(|last| last.absorb(frame, REQUEST_BYTES));
            if !is_taken_care_of && distance < reach {
                requests.push(FrameRange::of(frame.clone()));
            }
            distance += u64::from(frame.stored_len);
        }
        for request in requests {
            if !self.pay_for(&request.frames()[0], request.stored_len()) {
                break;
            }
            self.reader.download_ahead(request);
        }
        Ok(())
    }

    /// Takes `len` bytes from `frame` on out of the budget. Returns false if they are not in it.
    fn pay_for(&mut self, frame: &Frame, len: u64) -> bool {
        let Some(budget) = &mut self.budget else { return true };
        let is_allowed = budget.allows(frame, len);
        if is_allowed {
            budget.downloaded += len;
        }
        is_allowed
    }

    /// Notes that a delta is `len` bytes shorter than its chunk, which would have compressed about
    /// as well as the `frame` of its base.
    pub fn note_saving(&mut self, frame: &Frame, len: u64) {
        if let Some(budget) = &mut self.budget {
            budget.saved += frame.compressed_len(len);
        }
    }

    pub fn note_stored_whole(&mut self, len: u64) {
        if let Some(budget) = &mut self.budget {
            budget.stored_whole += len;
        }
    }
}
