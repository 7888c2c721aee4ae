//! Remembers, during a rebase, which whole chunks have taken the place of each forgotten base.

use crate::common::WeightedCache;
use crate::repo::{Candidate, ChunkId};
use crate::runtime::memory;

/// Cuts move, so it can take several chunks to cover what one base held.
const MOST_HEIRS_OF_A_BASE: usize = 3;

/// The heirs of the forgotten bases that were met last.
pub(super) struct Heirs {
    by_base: WeightedCache<ChunkId, Vec<Candidate>>,
}

impl Heirs {
    pub fn new() -> Self {
        Self { by_base: WeightedCache::new(memory::HEIRS) }
    }

    pub fn of(&mut self, base: &ChunkId) -> Option<&[Candidate]> {
        self.by_base.get(base).map(|heirs| heirs.as_slice())
    }

    pub fn add(&mut self, base: ChunkId, heir: &Candidate) {
        let mut heirs = self.by_base.remove(&base).unwrap_or_default();
        if heirs.len() == MOST_HEIRS_OF_A_BASE {
            heirs.remove(0);
        }
        heirs.push(heir.clone());
        let weight = heirs.iter().map(|heir| 256 + heir.data.len()).sum();
        self.by_base.insert(base, heirs, weight);
    }
}
