//! What a run that adds snapshots may take to be stored already.

use foldhash::HashSet;

use crate::error::{Result, damaged};
use crate::repo::{DeltaScrutiny, PackId, Repository};

/// What was known of the packs when a run began to rely on them.
pub struct DedupGuard<'a> {
    repository: &'a Repository,
    vanished: u64,
    suspects: HashSet<PackId>,
}

impl Repository {
    /// Brings the index and the suspects up to date. Call this before any chunk is taken to exist.
    pub fn start_deduplicating(&self) -> Result<DedupGuard<'_>> {
        self.suspects.reload();
        let vanished = self.refresh()?;
        let packs = self.packs()?;

        let doubtful = self.suspects.doubtful();
        let doubtful = packs.iter().filter(|pack| doubtful.contains(&pack.id));
        let doubtful: Vec<(PackId, u64)> = doubtful.map(|pack| (pack.id, pack.size)).collect();
        self.inspect_packs(&doubtful, DeltaScrutiny::ApplyIfInDoubt)?;

        let suspects = self.suspects.all();
        let damaged = packs.iter().filter(|pack| suspects.contains(&pack.id)).count();
        if damaged > 0 {
            self.context.reporter.warn(&format!(
                "damage has been seen in {damaged} pack(s), so nothing new relies on them; run \
                 `seqbak check`"
            ));
        }
        Ok(DedupGuard { repository: self, vanished, suspects })
    }
}

impl DedupGuard<'_> {
    /// Whether this process or another has met damage since the start, or since the last call.
    /// Chunks that were taken to exist before then may not.
    pub fn take_new_damage(&mut self) -> bool {
        self.repository.suspects.reload();
        let before = self.suspects.len();
        self.suspects.extend(self.repository.suspects.all());
        self.suspects.len() > before
    }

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
