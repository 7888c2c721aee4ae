//! Finds the *forgotten bases*: chunks that no snapshot names any more, and that are kept only
//! because deltas are based on them.

use foldhash::HashMap;

use crate::error::Result;
use crate::repo::{ChunkId, ChunkLocation, FrameKey, PackId, Repository};
use crate::upkeep::usage::{ChunkSet, Marks};

/// Estimates of what forgotten bases mean for the size of a repository.
#[derive(Clone, Copy, Default)]
pub(super) struct Survey {
    /// What they take in their packs. It is 0 only if there are none.
    pub stored_bytes: u64,
    /// How much smaller the repository would be after rebasing.
    pub gain: u64,
}

/// The forgotten bases of one pack, and the deltas that depend on them.
#[derive(Default)]
struct PackSurvey {
    bases: ChunkSet,
    base_bytes: u64,
    bases_stored: u64,
    /// The lengths of the deltas' chunks, and what the deltas take in their packs. A delta with
    /// several bases counts in part for each.
    dependant_bytes: u64,
    dependants_stored: u64,
}

impl PackSurvey {
    /// Heirs take the place of the bases, and then need no deltas. It takes as many bytes of heirs as
    /// there are of bases, unless there are fewer dependants than that.
    fn gain(&self) -> u64 {
        let heir_bytes = self.base_bytes.min(self.dependant_bytes) as f64;
        let heirs_whole = self.bases_stored as f64 * heir_bytes / self.base_bytes as f64;
        let heirs_as_deltas =
            self.dependants_stored as f64 * heir_bytes / self.dependant_bytes as f64;
        (self.bases_stored as f64 + heirs_as_deltas - heirs_whole) as u64
    }
}

/// Tells forgotten bases from other chunks.
pub(super) struct ForgottenBases<'a> {
    pub repository: &'a Repository,
    pub marks: &'a HashMap<PackId, Marks>,
}

impl ForgottenBases<'_> {
    fn is_needed(&self, copy: &ChunkLocation) -> bool {
        let marks = self.marks.get(&copy.frame.pack.id);
        marks.is_some_and(|marks| marks.needed.has(&copy.frame, copy.position))
    }

    fn is_named(&self, copy: &ChunkLocation) -> bool {
        let marks = self.marks.get(&copy.frame.pack.id);
        marks.is_some_and(|marks| marks.named.has(&copy.frame, copy.position))
    }

    /// The copy of a base that is kept, if the base is a forgotten one.
    pub fn find(&self, base: &ChunkId) -> Result<Option<ChunkLocation>> {
        let is_kept = |copy: &ChunkLocation| copy.can_be_base() && self.is_needed(copy);
        let mut kept = self.repository.locate(base)?.filter(is_kept);
        if kept.is_none() {
            kept = self.repository.locate_all(base)?.into_iter().find(is_kept);
        }
        Ok(kept.filter(|copy| !self.is_named(copy)))
    }

    /// The forgotten bases of a delta; none if the delta itself is not kept.
    pub fn of(&self, delta: &ChunkLocation) -> Result<Vec<ChunkLocation>> {
        let mut forgotten = Vec::new();
        if self.is_needed(delta) {
            for base in delta.bases() {
                forgotten.extend(self.find(base)?);
            }
        }
        Ok(forgotten)
    }

    /// Works out from the index alone what rebasing would do.
    pub fn survey(&self, delta_frames: &[FrameKey]) -> Result<Survey> {
        if self.marks.values().all(|marks| marks.needed.count == marks.named.count) {
            return Ok(Survey::default());
        }
        let mut packs: HashMap<PackId, PackSurvey> = HashMap::default();
        for frame in delta_frames {
            self.repository.context.cancel.check()?;
            for delta in self.repository.copies_in(*frame)? {
                let base_count = delta.bases().len() as u64;
                for base in self.of(&delta)? {
                    let pack = packs.entry(base.frame.pack.id).or_default();
                    if pack.bases.insert(&base) {
                        pack.base_bytes += u64::from(base.entry().len);
                        pack.bases_stored += base.stored_share();
                    }
                    pack.dependant_bytes += u64::from(delta.entry().len) / base_count;
                    pack.dependants_stored += delta.stored_share() / base_count;
                }
            }
        }
        Ok(Survey {
            stored_bytes: packs.values().map(|pack| pack.bases_stored).sum(),
            gain: packs.values().map(PackSurvey::gain).sum(),
        })
    }
}
