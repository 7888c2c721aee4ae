//! Chooses which copy of a chunk to read. This is the one place that deals with second copies,
//! damaged frames, and chunks that a running prune has moved to another pack.

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Problem, Result};
use crate::repo::{ChunkId, ChunkKind, ChunkLocation, FrameKey, Repository};
use crate::store::StoreErrorKind;

/// How often the packs are listed again without finding a chunk, before it counts as lost.
const MOST_SEARCHES: usize = 20;

/// A copy of a chunk and, if that is a delta, a copy of each of its bases.
pub struct Recipe {
    pub copy: ChunkLocation,
    pub bases: Vec<ChunkLocation>,
}

/// Where one copy of a chunk is. Its id would not tell, since even one frame may list an id twice.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CopyKey {
    pub frame: FrameKey,
    pub position: u32,
}

impl CopyKey {
    pub fn of(copy: &ChunkLocation) -> Self {
        Self { frame: copy.frame.key(), position: copy.position }
    }
}

/// Remembers the copies that have failed, so that none is tried twice.
///
/// A reader calls [`choose`](Self::choose), reports each failure, and chooses again. When there is
/// no copy left it calls [`search_again`](Self::search_again), and gives up once that says no.
pub(super) struct CopyChooser<'a> {
    repository: &'a Repository,
    kind: ChunkKind,
    damaged_frames: HashMap<FrameKey, Error>,
    /// Single chunks that did not match their id.
    damaged_chunks: HashMap<CopyKey, Error>,
    /// Frames whose pack was not there, since the last listing.
    moved_frames: HashSet<FrameKey>,
    /// Listings since a chunk was last read.
    searches: usize,
    /// Whether the packs have been listed since the snapshots last were.
    may_have_missed_a_forget: bool,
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
            may_have_missed_a_forget: true,
        }
    }

    /// The best way to read a chunk that has not failed. Copies in suspect packs come last. If the
    /// chunk's length is known, a copy of another length is a false one.
    pub fn choose(&self, id: &ChunkId, len: Option<u32>) -> Result<Option<Recipe>> {
        let fits = |copy: &ChunkLocation| len.is_none_or(|len| copy.entry().len == len);
        // This look-up is the cheaper one, and nearly always enough.
        let Some(any_copy) = self.repository.locate(id)? else { return Ok(None) };
        if fits(&any_copy)
            && let Some(recipe) = self.recipe_for(any_copy)?
        {
            return Ok(Some(recipe));
        }
        for copy in self.repository.locate_all(id)?.into_iter().filter(fits) {
            if let Some(recipe) = self.recipe_for(copy)? {
                return Ok(Some(recipe));
            }
        }
        Ok(None)
    }

    /// The way to read `copy`, unless it has failed, or one of its bases cannot be had.
    fn recipe_for(&self, copy: ChunkLocation) -> Result<Option<Recipe>> {
        if copy.kind() != self.kind || self.has_failed(&copy) {
            return Ok(None);
        }
        let mut bases = Vec::new();
        for id in copy.bases() {
            let Some(base) = self.choose_base(id)? else { return Ok(None) };
            bases.push(base);
        }
        Ok(Some(Recipe { copy, bases }))
    }

    fn choose_base(&self, id: &ChunkId) -> Result<Option<ChunkLocation>> {
        self.repository.locate_where(id, |copy| copy.can_be_base() && !self.has_failed(copy))
    }

    fn has_failed(&self, copy: &ChunkLocation) -> bool {
        self.damage_at(copy).is_some() || self.moved_frames.contains(&copy.frame.key())
    }

    fn damage_at(&self, copy: &ChunkLocation) -> Option<&Error> {
        let frame = copy.frame.key();
        self.damaged_frames.get(&frame).or_else(|| self.damaged_chunks.get(&CopyKey::of(copy)))
    }

    /// Records that a frame could not be read. An error that is not about that frame is passed
    /// back, since another copy would fare no better.
    pub fn frame_failed(&mut self, frame: FrameKey, error: Error) -> Result<()> {
        if error.is_store(StoreErrorKind::NotFound) {
            self.frame_moved(frame);
        } else if error.is_unusable_file() {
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
        self.damaged_chunks.insert(CopyKey { frame, position }, error);
    }

    /// Records that a delta does not give its chunk, though its bases are good.
    pub fn delta_failed(&mut self, delta: CopyKey) {
        self.damaged_chunks.insert(delta, self.repository.note_wrong_chunk(delta.frame.pack));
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
            let has_looked = self.repository.look_again()?;
            self.may_have_missed_a_forget |= has_looked;
            return Ok(has_looked);
        }
        self.moved_frames.clear();
        self.repository.refresh()?;
        Ok(true)
    }

    /// Why there is no copy of a chunk to be had.
    pub fn explain_loss(&mut self, id: &ChunkId, len: Option<u32>) -> Result<Error> {
        if self.may_have_missed_a_forget {
            self.repository.require_snapshots_relied_on()?;
            self.may_have_missed_a_forget = false;
        }
        let copies = self.repository.locate_all(id)?;
        if let Some(damage) = copies.iter().find_map(|copy| self.damage_at(copy)) {
            return Ok(damage.clone());
        }
        for base in copies.iter().flat_map(ChunkLocation::bases) {
            if self.choose_base(base)?.is_none() {
                let copies_of_base = self.repository.locate_all(base)?;
                let damage = copies_of_base.iter().find_map(|copy| self.damage_at(copy));
                let cause = match damage {
                    Some(damage) => damage.clone(),
                    None => missing_base(self.repository, base)?,
                };
                return Ok(lost_base(id, cause));
            }
        }
        let has_other_length =
            copies.iter().any(|copy| len.is_some_and(|len| copy.entry().len != len));
        Ok(if has_other_length { wrong_length(id) } else { missing_chunk(id) })
    }
}

/// The error for a chunk that is stored as a delta, one of whose bases is lost through `cause`.
pub fn lost_base(id: &ChunkId, cause: Error) -> Error {
    let message = format!("chunk {} is a delta whose base is lost: {cause}", id.short());
    Error::Damaged(Problem::caused_by(message, cause))
}

/// The error for a base that no pack has whole.
pub fn missing_base(repository: &Repository, id: &ChunkId) -> Result<Error> {
    if repository.is_only_a_delta(id)? {
        let id = id.short();
        return Ok(Error::damaged(format!(
            "chunk {id} is now only a delta itself; `seqbak repair` mends that"
        )));
    }
    Ok(missing_chunk(id))
}

/// The error for a chunk that no pack has.
pub fn missing_chunk(id: &ChunkId) -> Error {
    Error::damaged(format!("chunk {} is missing from the repository", id.short()))
}

/// The error for a chunk whose length is not that of the extent that names it.
pub fn wrong_length(id: &ChunkId) -> Error {
    Error::damaged(format!("chunk {} is not as long as its file says", id.short()))
}
