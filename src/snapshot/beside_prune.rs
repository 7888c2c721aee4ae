//! Readers take no lease, so `forget --prune` can take away what they are reading. That is no damage.

use std::collections::BTreeSet;

use super::SnapshotFile;
use crate::error::{Error, LockError, Result};
use crate::repo::{PackId, Repository, SnapshotId};

/// How often a reader starts again while the repository keeps changing.
const MOST_RESTARTS: usize = 5;

/// The snapshots and the packs that the store had at one time.
#[derive(PartialEq, Eq)]
struct Listing {
    snapshots: BTreeSet<SnapshotId>,
    packs: BTreeSet<PackId>,
}

impl Listing {
    fn take(repository: &Repository) -> Result<Self> {
        let snapshots = repository.snapshot_ids()?.into_iter().collect();
        repository.refresh()?;
        Ok(Self { snapshots, packs: repository.packs()?.iter().map(|pack| pack.id).collect() })
    }
}

/// Tells which snapshots have not been forgotten since a command loaded them.
pub struct Remaining(Option<Listing>);

impl Remaining {
    pub fn has(&self, snapshot: &SnapshotFile) -> bool {
        self.0.as_ref().is_none_or(|listing| listing.snapshots.contains(&snapshot.id))
    }

    pub fn of(&self, snapshots: &[SnapshotFile]) -> Vec<SnapshotFile> {
        snapshots.iter().filter(|snapshot| self.has(snapshot)).cloned().collect()
    }
}

pub fn may_be_due_to_prune(error: &Error) -> bool {
    error.is_damage()
        || matches!(error, Error::Locked(LockError::PacksChanged | LockError::IndexChanged))
}

/// Runs `read`, and again while it meets damage that a prune may explain. Damage is believed only
/// if the repository was the same before and after.
pub fn read_beside_prune<T>(
    repository: &Repository,
    mut read: impl FnMut(&Remaining) -> Result<T>,
    has_met_damage: impl Fn(&T) -> bool,
) -> Result<T> {
    let mut remaining = Remaining(None);
    for _ in 0..MOST_RESTARTS {
        let outcome = read(&remaining);
        if !outcome.as_ref().map_or_else(may_be_due_to_prune, &has_met_damage) {
            return outcome;
        }
        let now = Some(Listing::take(repository)?);
        if now == remaining.0 {
            return outcome;
        }
        remaining = Remaining(now);
    }
    read(&remaining)
}
