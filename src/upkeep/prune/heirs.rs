//! Remembers, during a rebase, which whole chunks have taken the place of each forgotten base.

use lru::LruCache;

use crate::repo::{Candidate, ChunkId};

const MEMORY_LIMIT: usize = 16 << 20;
/// Cuts move, so it can take several chunks to cover what one base held.
const MOST_HEIRS_OF_A_BASE: usize = 3;

/// The heirs of the forgotten bases that were met last.
pub(super) struct Heirs {
    by_base: LruCache<ChunkId, Vec<Candidate>>,
    weight: usize,
}

fn weight_of(heir: &Candidate) -> usize {
    256 + heir.data.len()
}

impl Heirs {
    pub fn new() -> Self {
        Self { by_base: LruCache::unbounded(), weight: 0 }
    }

    pub fn of(&mut self, base: &ChunkId) -> Option<&[Candidate]> {
        self.by_base.get(base).map(Vec::as_slice)
    }

    pub fn add(&mut self, base: ChunkId, heir: &Candidate) {
        let heirs = self.by_base.get_or_insert_mut(base, Vec::new);
        if heirs.len() == MOST_HEIRS_OF_A_BASE {
            self.weight -= weight_of(&heirs.remove(0));
        }
        heirs.push(heir.clone());
        self.weight += weight_of(heir);
        while self.weight > MEMORY_LIMIT
            && let Some((_, oldest)) = self.by_base.pop_lru()
        {
            self.weight -= oldest.iter().map(weight_of).sum::<usize>();
        }
    }
}
