//! Gets bases for a backup. One base costs its whole frame, so this decides which frames are worth
//! fetching, and which to read ahead.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::thread::Scope;

use bytes::Bytes;
use lru::LruCache;

use crate::error::{Error, Result};
use crate::repo::{BaseReader, ChunkLocation, Deltas, Frame, FrameKey, PackId, Repository};

/// On a remote store, this many bytes may be downloaded for each one that deltas save in upload.
const DOWNLOAD_PER_BYTE_SAVED: u64 = 4;
/// To find out whether deltas pay, a frame that is much wanted may be fetched on credit: this much
/// at first, and more for each so many bytes that are stored whole.
const FIRST_CREDIT: u64 = 4 << 20;
const WHOLE_BYTES_PER_CREDIT: u64 = 64;
/// A frame is much wanted once this many of its chunks have been asked for, close together.
const REQUESTS_THAT_SHOW_DEMAND: u32 = 12;
/// Reading ahead starts after this many frames in a row have come in the order of their packs.
const STREAK_BEFORE_READING_AHEAD: u32 = 2;
const MOST_FRAMES_AHEAD: usize = 8;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// The chunks that have been asked for of a frame which was not fetched.
struct Demand {
    first_position: u32,
    last_position: u32,
    count: u32,
}

/// Keeps the downloads from a remote store in proportion to what they save.
struct Budget {
    downloaded: u64,
    /// An estimate of the upload that deltas have saved.
    saved: u64,
    stored_whole: u64,
    demands: LruCache<FrameKey, Demand>,
}

impl Budget {
    fn has_earned(&self, frame: &Frame) -> bool {
        self.downloaded + u64::from(frame.stored_len) <= DOWNLOAD_PER_BYTE_SAVED * self.saved
    }

    /// Notes that a chunk is wanted. Returns whether its frame should now be fetched.
    fn allows(&mut self, copy: &ChunkLocation) -> bool {
        let credit = FIRST_CREDIT + self.stored_whole / WHOLE_BYTES_PER_CREDIT;
        let has_credit = self.downloaded < DOWNLOAD_PER_BYTE_SAVED * self.saved + credit;
        self.has_earned(&copy.frame) || self.is_much_wanted(copy) && has_credit
    }

    fn is_much_wanted(&mut self, copy: &ChunkLocation) -> bool {
        let position = copy.position;
        let first_request =
            || Demand { first_position: position, last_position: position, count: 1 };
        let demand = self.demands.get_or_insert_mut(copy.frame.key(), first_request);
        if position > demand.last_position {
            demand.last_position = position;
            demand.count += 1;
        }
        // Each new chunk asks for about two old ones, and replaces one.
        let is_dense_in = |chunks: u32| {
            u64::from(demand.count) * DOWNLOAD_PER_BYTE_SAVED >= 2 * u64::from(chunks)
        };
        is_dense_in(copy.frame.contents.chunks.len() as u32)
            || demand.count >= REQUESTS_THAT_SHOW_DEMAND
                && is_dense_in(demand.last_position - demand.first_position)
    }
}

/// Gets the bytes of old chunks, where that is worth it. A failure only means that there is no base.
pub(super) struct BaseFetcher<'a> {
    repository: &'a Repository,
    reader: BaseReader<'a>,
    /// `None` where every base is worth its frame.
    budget: Option<Budget>,
    /// The furthest frame that has lately been used of each pack.
    furthest: LruCache<PackId, u32>,
    /// How many frames in a row have come right after the furthest of their pack.
    streak: u32,
    frames_ahead: u32,
    has_given_up: bool,
}

impl<'a> BaseFetcher<'a> {
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        repository: &'a Repository,
        deltas: Deltas,
    ) -> Result<Self>
    where
        'a: 'scope,
    {
        let helpers = repository.readers().min(MOST_FRAMES_AHEAD);
        let mut reader = BaseReader::new(repository)?;
        reader.start_helpers(scope, helpers)?;
        let mut budget = None;
        if deltas == Deltas::Auto && repository.is_remote() {
            let demands = LruCache::new(REMEMBERED);
            budget = Some(Budget { downloaded: 0, saved: 0, stored_whole: 0, demands });
        }
        Ok(Self {
            repository,
            reader,
            budget,
            furthest: LruCache::new(REMEMBERED),
            streak: 0,
            frames_ahead: (helpers + 1).min(MOST_FRAMES_AHEAD) as u32,
            has_given_up: false,
        })
    }

    /// The bytes of an old chunk, unless they cannot be had or are not worth fetching. They are not
    /// yet known to be [genuine](Self::is_genuine).
    pub fn get(&mut self, copy: &ChunkLocation) -> Result<Option<Bytes>> {
        if self.has_given_up {
            return Ok(None);
        }
        if !self.reader.has(copy.frame.key()) {
            if self.budget.as_mut().is_some_and(|budget| !budget.allows(copy)) {
                return Ok(None);
            }
            self.note_download(&copy.frame);
        }
        self.read_ahead_of(&copy.frame)?;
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

    /// Starts on the frames after `frame`, if frames have been coming in order.
    fn read_ahead_of(&mut self, frame: &Arc<Frame>) -> Result<()> {
        let furthest = self.furthest.get(&frame.pack.id).copied();
        // A frame or two may have had no change, or have been packed out of order by seqbak 1.0.
        let is_in_order = match furthest {
            Some(furthest) if (frame.ordinal..frame.ordinal + 3).contains(&furthest) => {
                return Ok(());
            }
            Some(furthest) => (furthest..furthest + 3).contains(&frame.ordinal),
            None => frame.ordinal < 2,
        };
        self.furthest.put(frame.pack.id, frame.ordinal);
        self.streak = if is_in_order { self.streak + 1 } else { 0 };
        if self.streak < STREAK_BEFORE_READING_AHEAD {
            return Ok(());
        }
        let mut last = frame.clone();
        for _ in 0..self.frames_ahead.min(self.streak) {
            let Some(next) = self.repository.data_frame_after(&last)? else { break };
            let is_allowed = self.reader.has(next.key())
                || self.budget.as_ref().is_none_or(|budget| budget.has_earned(&next));
            if is_allowed && self.reader.read_ahead(&next) {
                self.note_download(&next);
            }
            last = next;
        }
        Ok(())
    }

    fn note_download(&mut self, frame: &Frame) {
        if let Some(budget) = &mut self.budget {
            budget.downloaded += u64::from(frame.stored_len);
        }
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
