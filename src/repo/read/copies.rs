//! Chooses which copy of a chunk to read. This is the one place that deals with second copies,
//! damaged frames, and chunks that a running prune has moved to another pack.

use foldhash::{HashMap, HashSet};

use crate::error::{Error, Result};
use crate::repo::{ChunkId, ChunkKind, ChunkLocation, FrameKey, Repository};
use crate::store::StoreErrorKind;

/// How often the packs are listed again without finding a chunk, before it counts as lost.
const MOST_SEARCHES: usize = 20;

/// Remembers the copies that have failed, so that none is tried twice.
///
/// A reader calls [`choose`](Self::choose), reports each failure, and chooses again. When there is
/// no copy left it calls [`search_again`](Self::search_again), and gives up once that says no.
pub(super) struct CopyChooser<'a> {
    repository: &'a Repository,
    kind: ChunkKind,
    damaged_frames: HashMap<FrameKey, Error>,
    /// Single chunks that did not match their id, by their frame and their position in it.
    damaged_chunks: HashMap<(FrameKey, u32), Error>,
    /// Frames whose pack was not there, since the last listing.
    moved_frames: HashSet<FrameKey>,
    /// Listings since a chunk was last read.
    searches: usize,
}

impl<'a> CopyChooser<'a> {
    pub fn new(repository: &'a Repository, kind: ChunkKind) -> Self {
        Self {
            repository,
            kind,
            damaged_frames: HashMap::default(),
            damaged_chunks: HashMap::default(),
            moved_frames: HashSet::default(),
            searches: 0,
        }
    }

    /// The best copy of a chunk that has not failed. Copies in suspect packs come last.
    pub fn choose(&self, id: &ChunkId) -> Result<Option<ChunkLocation>> {
        let is_untried = |copy: &ChunkLocation| {
            copy.frame.pack.kind == self.kind
                && self.damage_at(copy).is_none()
                && !self.moved_frames.contains(&copy.frame.key())
        };
        // This look-up is the cheaper one, and nearly always enough.
        match self.repository.locate(id)? {
            Some(copy) if is_untried(&copy) => Ok(Some(copy)),
            Some(_) => Ok(self.repository.locate_all(id)?.into_iter().find(is_untried)),
            None => Ok(None),
        }
    }

    fn damage_at(&self, copy: &ChunkLocation) -> Option<&Error> {
        let frame = copy.frame.key();
        self.damaged_frames.get(&frame).or_else(|| self.damaged_chunks.get(&(frame, copy.position)))
    }

    /// Records that a frame could not be read. An error that is not damage is passed back, since
    /// another copy would fare no better.
    pub fn frame_failed(&mut self, frame: FrameKey, error: Error) -> Result<()> {
        if error.is_store(StoreErrorKind::NotFound) {
            self.frame_moved(frame);
        } else if error.is_damage() {
            self.damaged_frames.insert(frame, error);
        } else {
            return Err(error);
        }
        Ok(())
    }

    /// Records that a frame's pack is gone.
    pub fn frame_moved(&mut self, frame: FrameKey) {
        self.moved_frames.insert(frame);
    }

    /// Records that one chunk of a frame does not match its id.
    pub fn chunk_failed(&mut self, frame: FrameKey, position: u32, error: Error) {
        self.damaged_chunks.insert((frame, position), error);
    }

    /// Starts the count of searches again, since the last ones have come to an end.
    pub fn reset_searches(&mut self) {
        self.searches = 0;
    }

    /// Lists the packs again, in case a prune has moved chunks. Returns false if there is no point.
    pub fn search_again(&mut self) -> Result<bool> {
        if self.searches == MOST_SEARCHES {
            return Ok(false);
        }
        self.searches += 1;
        if self.moved_frames.is_empty() {
            return self.repository.look_again();
        }
        self.moved_frames.clear();
        self.repository.refresh()?;
        Ok(true)
    }

    /// Why there is no copy of a chunk to be had.
    pub fn explain_loss(&self, id: &ChunkId) -> Result<Error> {
        let copies = self.repository.locate_all(id)?;
        let damage = copies.iter().find_map(|copy| self.damage_at(copy));
        Ok(damage.cloned().unwrap_or_else(|| missing_chunk(id)))
    }
}

/// The error for a chunk that no pack has.
pub fn missing_chunk(id: &ChunkId) -> Error {
    Error::damaged(format!("chunk {} is missing from the repository", id.short()))
}

/// The error for a chunk whose length is not that of the extent that names it.
pub fn wrong_length(id: &ChunkId) -> Error {
    Error::damaged(format!("chunk {} is not as long as its file says", id.short()))
}
