//! Finds the *forgotten bases*: chunks that no snapshot names any more, and that are kept only
//! because deltas are based on them.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::error::Result;
use crate::repo::{ChunkId, ChunkLocation, FrameKey, PackId, Repository};
use crate::usage::{ChunkSet, Marks, is_needed};

/// Adds up some deltas and their forgotten bases.
#[derive(Default)]
pub(super) struct ForgottenTotals {
    seen_bases: HashMap<PackId, ChunkSet>,
    /// The frames that hold the last forgotten base of a delta.
    pub base_frames: BTreeSet<FrameKey>,
    /// An estimate of what the bases take in their packs. It is 0 only if there are none.
    pub bases_stored: u64,
    /// The same for the deltas.
    pub deltas_stored: u64,
    /// The length of the deltas' chunks.
    pub chunk_bytes: u64,
}

impl ForgottenTotals {
    pub fn add(&mut self, delta: &ChunkLocation, forgotten_bases: &[ChunkLocation]) {
        self.deltas_stored += delta.stored_share();
        self.chunk_bytes += u64::from(delta.entry().len);
        self.base_frames.extend(forgotten_bases.last().map(|base| base.frame.key()));
        for base in forgotten_bases {
            if self.seen_bases.entry(base.frame.pack.id).or_default().insert(base) {
                self.bases_stored += base.stored_share();
            }
        }
    }

    /// What rebasing would make unused.
    pub fn stored(&self) -> u64 {
        self.bases_stored + self.deltas_stored
    }
}

/// Tells forgotten bases from other chunks.
pub(super) struct ForgottenBases<'a> {
    pub repository: &'a Repository,
    pub marks: &'a HashMap<PackId, Marks>,
    /// The frames with a delta in use, roughly from the newest to the oldest.
    pub delta_frames: &'a [FrameKey],
}

impl ForgottenBases<'_> {
    pub fn is_kept(&self, copy: &ChunkLocation) -> bool {
        is_needed(self.marks, copy)
    }

    fn is_named(&self, copy: &ChunkLocation) -> bool {
        let marks = self.marks.get(&copy.frame.pack.id);
        marks.is_some_and(|marks| marks.named.has(&copy.frame, copy.position))
    }

    /// The whole copy of a chunk that is kept, if one is.
    fn kept_whole(&self, id: &ChunkId) -> Result<Option<ChunkLocation>> {
        self.repository.locate_where(id, |copy| copy.can_be_base() && self.is_kept(copy))
    }

    /// Whether a snapshot names this chunk, and it is kept whole.
    pub fn is_named_whole(&self, id: &ChunkId) -> Result<bool> {
        Ok(self.kept_whole(id)?.is_some_and(|copy| self.is_named(&copy)))
    }

    /// The forgotten ones among the bases of a delta.
    pub fn of(&self, delta: &ChunkLocation) -> Result<Vec<ChunkLocation>> {
        let mut forgotten = Vec::new();
        for base in delta.bases() {
            forgotten.extend(self.kept_whole(base)?.filter(|copy| !self.is_named(copy)));
        }
        Ok(forgotten)
    }

    /// Adds up all forgotten bases, and the kept deltas that depend on them.
    pub fn tally(&self) -> Result<ForgottenTotals> {
        let mut tally = ForgottenTotals::default();
        if !self.marks.values().any(Marks::has_forgotten_bases) {
            return Ok(tally);
        }
        for frame in self.delta_frames {
            self.repository.context.cancel.check()?;
            for delta in self.repository.copies_in(*frame)?.iter().filter(|it| self.is_kept(it)) {
                let bases = self.of(delta)?;
                if !bases.is_empty() {
                    tally.add(delta, &bases);
                }
            }
        }
        Ok(tally)
    }
}
