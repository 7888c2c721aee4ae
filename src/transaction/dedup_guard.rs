//! What a run that adds snapshots may take to be stored already.

use foldhash::HashSet;

use crate::error::{Result, damaged};
use crate::repo::{DeltaScrutiny, PackId, Repository};

/// What was known of the packs when a run began to rely on them.
pub(super) struct DedupGuard<'a> {
    repository: &'a Repository,
    vanished: u64,
    suspects: HashSet<PackId>,
    /// The packs in which damage has been seen since.
    new_suspects: HashSet<PackId>,
}

impl<'a> DedupGuard<'a> {
    /// Brings the index and the suspects up to date. Call this before any chunk is taken to exist.
    pub fn start(repository: &'a Repository) -> Result<Self> {
        repository.suspects.reload();
        let vanished = repository.refresh()?;
        let packs = repository.packs()?;

        let doubtful = repository.suspects.doubtful();
        let doubtful = packs.iter().filter(|pack| doubtful.contains(&pack.id));
        let doubtful: Vec<(PackId, u64)> = doubtful.map(|pack| (pack.id, pack.size)).collect();
        repository.inspect_packs(&doubtful, DeltaScrutiny::ApplyIfInDoubt)?;

        let suspects = repository.suspects.all();
        let damaged = packs.iter().filter(|pack| suspects.contains(&pack.id)).count();
        if damaged > 0 {
            repository.context.reporter.warn(&format!(
                "damage has been seen in {damaged} pack(s), so nothing new relies on them; run \
                 `seqbak check`"
            ));
        }
        Ok(Self { repository, vanished, suspects, new_suspects: HashSet::default() })
    }

    /// In how many packs this process or another has met damage since the start. Chunks that were
    /// taken to exist before that may not.
    pub fn count_new_suspects(&mut self) -> usize {
        self.repository.suspects.reload();
        self.new_suspects.extend(self.repository.suspects.all().difference(&self.suspects));
        self.new_suspects.len()
    }

    /// What [`Self::count_new_suspects`] has last returned.
    pub fn last_count(&self) -> usize {
        self.new_suspects.len()
    }

    /// Fails if a pack has vanished meanwhile, other than one that a prune had announced.
    pub fn confirm(&self) -> Result<()> {
        if self.repository.refresh()? == self.vanished {
            return Ok(());
        }
        damaged(
            "packs vanished from the repository during this run, so no snapshot was saved; run `seqbak check`",
        )
    }
}
