//! Tells what a prune frees by running one that only pretends to change the store.
//!
//! What rebasing gains is a small difference of two large sizes, so neither the index nor a sample
//! gives it closely.

use super::{PruneOptions, PruneSummary, prune};
use crate::error::{Error, Result};
use crate::repo::{Repository, SnapshotId};
use crate::upkeep::forget;

/// The most work that a user who has asked about certain snapshots is made to wait for.
pub const LARGEST_REHEARSAL: u64 = 1 << 30;

/// The bytes that a rehearsal may have to go through, if it rebases chunks of `rebased_bytes` in all.
/// It is `None` for a remote store, from which all that would have to be downloaded.
pub fn work_of_rehearsal(repository: &Repository, rebased_bytes: u64) -> Result<Option<u64>> {
    if repository.is_remote() {
        return Ok(None);
    }
    let packed_bytes: u64 = repository.packs()?.iter().map(|pack| pack.size).sum();
    Ok(Some(packed_bytes + rebased_bytes))
}

/// What a prune does once the `forgotten` snapshots are gone. It is `None` if something got in the
/// way, such as a backup that ran meanwhile or a lack of room for temporary files.
pub fn rehearse_prune(
    repository: &Repository,
    options: PruneOptions,
    forgotten: &[SnapshotId],
) -> Result<Option<PruneSummary>> {
    let pretended = repository.for_dry_run();
    let bytes_before = repository.stored_bytes()?;
    let removed = forget::<Error>(&pretended, false, || Ok(forgotten.to_vec()));
    match removed.and_then(|_| prune(&pretended, options)) {
        Ok(summary) if summary.room_needed_to_rebase.is_some() => Ok(None),
        Ok(summary) if summary.packs_without_room > 0 => Ok(None),
        Ok(summary) => Ok(Some(PruneSummary { bytes_before, ..summary })),
        Err(Error::Interrupted) => Err(Error::Interrupted),
        Err(_) => Ok(None),
    }
}
