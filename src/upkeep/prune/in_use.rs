//! Finds what the snapshots use, and fails wherever that answer might be incomplete.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::roots::Roots;
use crate::common::Escaped;
use crate::error::{Error, LockError, Problem, Result};
use crate::repo::{Pack, PackId, Repository};
use crate::usage::UsageScan;

pub(super) fn stop_message(cause: &str) -> String {
    format!("prune stopped and deleted nothing more, because {cause}; run `seqbak check`")
}

/// The error for `damage` that makes it unsafe to go on. `what` names the thing that is damaged.
pub(super) fn stopped_by(what: &str, damage: Error) -> Error {
    Error::Damaged(Problem::caused_by(stop_message(&format!("{what}: {damage}")), damage))
}

/// The state of the packs and the index before a walk. If either loses a pack meanwhile, the walk may have
/// chosen a copy that is gone, or missed one.
pub(super) struct Baseline {
    pub packs: Vec<Arc<Pack>>,
    vanished_packs: u64,
    disturbances: u64,
}

impl Baseline {
    /// `vanished_packs` is what [`Repository::refresh`] has returned just now.
    pub fn new(repository: &Repository, vanished_packs: u64) -> Result<Self> {
        repository.refuse_unknown_packs()?;
        let disturbances = repository.index_disturbances();
        repository.suspects.reload();
        let packs = repository.packs()?;
        Ok(Self { packs, vanished_packs, disturbances })
    }

    /// Passes on what was concluded from a walk, unless something has changed since the baseline.
    pub fn confirm<T>(&self, repository: &Repository, conclusion: Result<T>) -> Result<T> {
        let have_packs_vanished = repository.refresh()? != self.vanished_packs;
        // This comes first, since it also explains a chunk that seemed to be missing.
        if repository.index_disturbances() != self.disturbances {
            return Err(LockError::IndexChanged.into());
        }
        let conclusion = conclusion?;
        let ids =
            |packs: &[Arc<Pack>]| packs.iter().map(|pack| pack.id).collect::<BTreeSet<PackId>>();
        if have_packs_vanished || !ids(&repository.packs()?).is_superset(&ids(&self.packs)) {
            return Err(LockError::PacksChanged.into());
        }
        Ok(conclusion)
    }
}

/// Has `usage` walk all roots.
pub(super) fn mark_used_chunks(usage: &mut UsageScan<'_>, roots: &Roots) -> Result<()> {
    for snapshot in &roots.snapshots {
        usage.visit(&snapshot.root, |path, damage| {
            let what =
                format!("{} in snapshot {} is not whole", Escaped(path), snapshot.id.short());
            Err(stopped_by(&what, damage))
        })?;
    }
    // What a checkpoint has lost, the next run reads again. A damaged snapshot is forgotten so that
    // prune can work.
    let of_checkpoints = roots.checkpoints.iter().flat_map(|checkpoint| checkpoint.roots());
    for root in of_checkpoints.chain(roots.forgotten.iter().map(|snapshot| &snapshot.root)) {
        usage.visit(root, |_, _| Ok(()))?;
    }
    Ok(())
}
