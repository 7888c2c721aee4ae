//! Gets bases for a backup. One base costs its whole frame, so this decides which frames are worth
//! fetching, and which to read ahead.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashSet;

use super::budget::Budget;
use super::forecast::Forecast;
use super::upcoming::UpcomingFrames;
use crate::error::{Error, Result};
use crate::repo::{
    ChunkLocation, Deltas, FRAME_BYTES, Frame, PackId, PieceReader, Repository, TreeReader,
    WriteOptions,
};
use crate::runtime::memory;
use crate::snapshot::Content;

/// Changes count as dense, so that every frame will be needed, until this many bytes go by without a delta.
const LONGEST_GAP: u64 = 2 * FRAME_BYTES as u64;

/// Gets the bytes of old chunks, where that is worth it. A failure only means that there is no base.
pub(super) struct BaseFetcher<'a> {
    repository: &'a Repository,
    /// The packs that may give bases. Those of this run are left out: data that is new to the
    /// repository seldom resembles itself, and trying would slow it down.
    old_packs: HashSet<PackId>,
    /// For the lists of the earlier version's chunks.
    pub trees: TreeReader<'a>,
    reader: PieceReader<'a>,
    /// `None` where every base is worth its frame.
    pub budget: Option<Budget>,
    /// `None` unless the current file has an earlier version.
    forecast: Option<Forecast>,
    pub upcoming: UpcomingFrames,
    /// The length of the frames that have been needed since the changes became dense.
    dense_len: u64,
    /// The bytes since the last delta.
    gap_len: u64,
    has_given_up: bool,
}

impl<'a> BaseFetcher<'a> {
    pub fn new(
        repository: &'a Repository,
        old_packs: HashSet<PackId>,
        options: WriteOptions,
    ) -> Result<Self> {
        let has_budget = options.deltas == Deltas::Auto && repository.is_remote();
        Ok(Self {
            repository,
            old_packs,
            trees: TreeReader::with_cache_limit(repository, memory::DELTA_LIST_FRAMES)?,
            reader: PieceReader::for_bases(repository, options.base_cache),
            budget: has_budget.then(Budget::default),
            forecast: None,
            upcoming: UpcomingFrames::default(),
            dense_len: 0,
            gap_len: 0,
            has_given_up: false,
        })
    }

    /// Says whose chunks the next ones are going to replace, if that is known.
    pub fn follow(&mut self, earlier: Option<&Content>) {
        self.reader.expect_nothing();
        self.forecast = earlier.map(Forecast::new);
    }

    /// Notes that `len` bytes of the source have gone by, and the `position` in the earlier version
    /// that they have led to.
    pub fn advance(&mut self, len: u64, position: Option<u64>) {
        if let (Some(forecast), Some(position)) = (&mut self.forecast, position) {
            forecast.advance(position, len);
        }
        self.gap_len = self.gap_len.saturating_add(len);
        if self.gap_len > LONGEST_GAP {
            self.dense_len = 0;
        }
    }

    /// Whether a chunk can be had without reading its frame.
    pub fn has(&self, copy: &ChunkLocation) -> bool {
        self.reader.has(copy)
    }

    /// Whether a chunk was not foreseen, and its frame would have to be read again for it.
    pub fn has_let_go_of(&self, copy: &ChunkLocation) -> bool {
        !self.reader.has(copy) && self.reader.has_read(&copy.frame) && !self.reader.expects(copy)
    }

    fn gives_bases(&self, frame: &Frame) -> bool {
        let pack = &frame.pack.id;
        self.old_packs.contains(pack) && !self.repository.is_shunned_pack(pack)
    }

    /// The bytes of an old chunk, unless they cannot be had or are not worth fetching. They are not
    /// yet checked against its id.
    pub fn get(&mut self, copy: &ChunkLocation) -> Result<Option<Bytes>> {
        if self.has_given_up || !self.gives_bases(&copy.frame) {
            return Ok(None);
        }
        if !self.reader.has(copy) {
            if !self.pay_for(&copy.frame) {
                return Ok(None);
            }
            if let Some(forecast) = &mut self.forecast {
                forecast.tell(&mut self.reader, &mut self.trees)?;
            }
            let ahead = self.choose_frames_ahead(copy)?;
            self.reader.load(&copy.frame, ahead)?;
            self.dense_len += copy.frame.raw_len;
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

    /// The same for any copy of an old chunk, which is rebuilt if it is a delta.
    pub fn get_chunk(&mut self, copy: &ChunkLocation) -> Result<Option<Bytes>> {
        let Some(piece) = self.get(copy)? else { return Ok(None) };
        if !copy.is_delta() {
            return Ok(Some(piece));
        }
        let mut bases = Vec::new();
        for id in copy.bases() {
            let Some(base) = self.repository.locate_base(id)? else { return Ok(None) };
            let Some(data) = self.get(&base)? else { return Ok(None) };
            bases.push(data);
        }
        Ok(self.repository.rebuilt(copy.entry(), &piece, &bases))
    }

    /// The frames to read along with that of `copy`: those that upcoming files need, or else a guess.
    /// That is half as much as the dense changes have needed, so that at most a third of all that is
    /// read is read in vain.
    fn choose_frames_ahead(&mut self, copy: &ChunkLocation) -> Result<Vec<Arc<Frame>>> {
        let mut frames = self.upcoming.take_after(&copy.frame, &self.reader);
        frames.retain(|frame| self.gives_bases(frame));
        if frames.is_empty() {
            let len = usize::try_from(self.dense_len / 2).unwrap_or(usize::MAX);
            frames = self.reader.frames_ahead(copy, len)?;
        }
        Ok(frames.into_iter().take_while(|frame| self.pay_for(frame)).collect())
    }

    /// Takes the download of a frame out of the budget. Returns false if it is not in it.
    fn pay_for(&mut self, frame: &Frame) -> bool {
        let Some(budget) = &mut self.budget else { return true };
        self.reader.is_free_to_read(frame) || budget.pay_for(frame)
    }

    /// Notes that a delta is `len` bytes shorter than its chunk, which would have compressed about
    /// as well as the `frame` of its base.
    pub fn note_saving(&mut self, frame: &Frame, len: u64) {
        self.gap_len = 0;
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
