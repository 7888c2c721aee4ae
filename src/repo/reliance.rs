//! What a run that adds snapshots may take to be stored already.

use super::{PackId, Repository};
use crate::error::{Result, damaged};

/// While this lives, packs that `check` found damaged count as absent, so their chunks are stored
/// again and no new snapshot depends on them.
pub struct Reliance<'a> {
    repository: &'a Repository,
    vanished: u64,
}

impl Repository {
    /// Call this before any chunk is taken to exist.
    pub fn rely(&self) -> Result<Reliance<'_>> {
        let suspects: Vec<PackId> = self.cache.iter().flat_map(|cache| cache.suspects()).collect();
        self.shun(suspects);
        Ok(Reliance { repository: self, vanished: self.refresh()? })
    }
}

impl Reliance<'_> {
    /// Fails if a pack has vanished meanwhile.
    pub fn confirm(&self) -> Result<()> {
        if self.repository.refresh()? == self.vanished {
            return Ok(());
        }
        damaged(
            "packs vanished from the repository during this run, so no snapshot was saved; run `seqbak check`",
        )
    }
}

impl Drop for Reliance<'_> {
    fn drop(&mut self) {
        self.repository.shun(Vec::new());
    }
}
