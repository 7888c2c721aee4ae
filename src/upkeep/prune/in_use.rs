//! Finds what the snapshots use, and fails wherever that answer might be incomplete.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::common::Escaped;
use crate::error::{Error, LockError, Problem, Result};
use crate::repo::{Inventory, Pack, PackId, Repository, SnapshotId};
use crate::snapshot::{CheckpointFile, Checkpoints, History, SnapshotFile};
use crate::store::FileKind;
use crate::usage::{Scrutiny, UsageScan};

fn stop_message(cause: &str) -> String {
    format!("prune stopped and deleted nothing more, because {cause}; run `seqbak check`")
}

/// The error for `damage` that makes it unsafe to go on. `what` names the thing that is damaged.
fn stopped_by(what: &str, damage: Error) -> Error {
    Error::Damaged(Problem::caused_by(stop_message(&format!("{what}: {damage}")), damage))
}

/// All that keeps data from being pruned.
pub(super) struct Roots {
    pub snapshots: Vec<SnapshotFile>,
    pub checkpoints: Vec<CheckpointFile>,
    /// The checkpoints that keep nothing any more.
    pub obsolete_checkpoints: Vec<SnapshotId>,
}

/// All snapshots and checkpoints but the `forgotten` ones. It fails unless the list of snapshots is
/// certain to be complete.
pub(super) fn load_roots(repository: &Repository, forgotten: &[SnapshotId]) -> Result<Roots> {
    let History { mut snapshots, unreadable } = History::load(repository)?;
    if let Some((_, error)) = unreadable.into_iter().find(|(id, _)| !forgotten.contains(id)) {
        return Err(stopped_by("a snapshot cannot be read", error));
    }
    if repository.lacks_folder(FileKind::Snapshot)? {
        return Err(Error::damaged(stop_message("the repository's snapshots folder is missing")));
    }
    let stored = Checkpoints::load(repository)?;
    for (_, error) in &stored.unreadable {
        repository.context.reporter.warn(&format!("{error}; its data is not kept"));
    }
    // As `forget` does, this judges them while the forgotten snapshots are still there.
    let obsolete_checkpoints = stored.obsolete(&snapshots);
    let mut checkpoints: Vec<CheckpointFile> =
        stored.needed(&snapshots).into_iter().cloned().collect();
    checkpoints.retain(|checkpoint| !forgotten.contains(&checkpoint.id));
    snapshots.retain(|snapshot| !forgotten.contains(&snapshot.id));
    Ok(Roots { snapshots, checkpoints, obsolete_checkpoints })
}

/// The state of the packs and the index before a walk. If either changes, a pack that the walk did
/// not see would seem to be unused.
pub(super) struct Baseline {
    pub packs: Vec<Arc<Pack>>,
    vanished_packs: u64,
    disturbances: u64,
}

impl Baseline {
    /// The `inventory` must have been taken just now.
    pub fn new(repository: &Repository, inventory: &Inventory) -> Result<Self> {
        repository.refuse_unknown_packs()?;
        let disturbances = repository.index_disturbances();
        repository.suspects.reload();
        let packs = repository.packs()?;
        Ok(Self { packs, vanished_packs: inventory.vanished_packs, disturbances })
    }

    /// Passes on what was concluded from a walk, unless something has changed since the baseline.
    pub fn confirm<T>(&self, repository: &Repository, conclusion: Result<T>) -> Result<T> {
        let have_packs_vanished = repository.refresh()? != self.vanished_packs;
        // This comes first, since it also explains a chunk that seemed to be missing.
        if repository.index_disturbances() != self.disturbances {
            return Err(LockError::IndexChanged.into());
        }
        let conclusion = conclusion?;
        let ids = |packs: &[Arc<Pack>]| packs.iter().map(|pack| pack.id).collect::<BTreeSet<_>>();
        if have_packs_vanished || ids(&repository.packs()?) != ids(&self.packs) {
            return Err(LockError::PacksChanged.into());
        }
        Ok(conclusion)
    }
}

/// Walks the snapshots and the checkpoints.
pub(super) fn mark_used_chunks<'a>(
    repository: &'a Repository,
    roots: &Roots,
    preferred: &[PackId],
    scrutiny: Scrutiny,
) -> Result<UsageScan<'a>> {
    let mut usage = UsageScan::new(repository, scrutiny)?;
    for pack in preferred {
        usage.prefer(*pack);
    }
    for snapshot in &roots.snapshots {
        usage.visit(&snapshot.root, |path, damage| {
            let what =
                format!("{} in snapshot {} is not whole", Escaped(path), snapshot.id.short());
            Err(stopped_by(&what, damage))
        })?;
    }
    // What a checkpoint has lost, the next run reads again.
    for root in roots.checkpoints.iter().flat_map(|checkpoint| checkpoint.roots()) {
        usage.visit(root, |_, _| Ok(()))?;
    }
    Ok(usage)
}
