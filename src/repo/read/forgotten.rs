//! Tells a chunk that is lost from one that was pruned, because its snapshot has been forgotten
//! while this process was reading it.

use crate::error::{Error, Result};
use crate::repo::{Repository, SnapshotId};
use crate::runtime::parallel::lock;

/// The error for a snapshot that was there when the command began.
pub fn forgotten_meanwhile(id: SnapshotId) -> Error {
    Error::Refused(format!("snapshot {} was forgotten while it was being read", id.short()))
}

impl Repository {
    /// Says that the command cannot go on without these snapshots. If a chunk is then missing and
    /// one of them is gone too, the read ends with that as its reason.
    pub fn rely_on(&self, ids: &[SnapshotId]) {
        *lock(&self.relied_on) = ids.to_vec();
    }

    pub(super) fn require_snapshots_relied_on(&self) -> Result<()> {
        let relied_on = lock(&self.relied_on).clone();
        for id in relied_on {
            if self.is_forgotten(id)? {
                return Err(forgotten_meanwhile(id));
            }
        }
        Ok(())
    }

    /// Whether a snapshot or checkpoint that was loaded is gone by now.
    pub fn is_forgotten(&self, id: SnapshotId) -> Result<bool> {
        Ok(!self.snapshot_ids()?.contains(&id) && !self.checkpoint_ids()?.contains(&id))
    }
}
