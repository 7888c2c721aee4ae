//! Writes the file of a snapshot, which is its commit.

use crate::error::{Error, LockError, Problem, Result};
use crate::repo::{Lease, Repository, SnapshotId, content_name, record};
use crate::snapshot::Snapshot;

/// Saves a snapshot, provided that `lease` has been held throughout. Returns its id and size.
pub(super) fn save(
    repository: &Repository,
    lease: &Lease,
    snapshot: &Snapshot,
) -> Result<(SnapshotId, u64)> {
    let record = record::encode(snapshot)?;
    Snapshot::decode(&record)?;
    save_file(repository, lease, repository.seal_snapshot(&record)?)
}

/// The same for one that has been sealed.
pub(super) fn save_file(
    repository: &Repository,
    lease: &Lease,
    file: Vec<u8>,
) -> Result<(SnapshotId, u64)> {
    let id = SnapshotId(content_name(&file));
    let size = file.len() as u64;
    repository.context.cancel.check()?;
    let held = lease.confirm()?;
    // We may have been suspended just now. If the lease still stands afterwards, then any prune will
    // see this snapshot; if not, one may already have taken its chunks.
    if let Err(error) = repository.write_snapshot_file(id, file) {
        // The write may have taken effect all the same.
        let _ = held.delete_snapshot(id);
        return Err(error);
    }
    match lease.confirm() {
        Ok(_) => Ok((id, size)),
        Err(lost @ Error::Locked(_)) => {
            held.delete_snapshot(id).map_err(|source| LockError::LostWhileCommitting {
                snapshot: id.short(),
                source: Box::new(source),
            })?;
            Err(lost)
        }
        // A `forget` may already be counting on it, so it goes only if it must.
        Err(error) => {
            let message = format!("snapshot {} was written but not confirmed: {error}", id.short());
            Err(Error::System(Problem::caused_by(message, error)))
        }
    }
}
