//! How recent the backups of one job are.

use crate::common::Time;
use crate::error::Result;
use crate::repo::Repository;
use crate::snapshot::SnapshotFile;
use crate::usage::{Scrutiny, UnpackedFiles, UsageScan};

/// The last complete snapshot of a job.
#[derive(Clone, Debug)]
pub struct LastComplete {
    pub snapshot: SnapshotFile,
    /// `None` if it is the first complete one.
    pub growth: Option<Growth>,
}

/// How a snapshot compares with the complete one before it.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    /// The size of that one's files.
    pub bytes_before: u64,
    pub files_before: u64,
    /// The size of its own files, where an unpacked one counts with its plain content.
    pub content_bytes: u64,
    /// How much of that content is new, after deltas and before compression.
    pub new_bytes: u64,
    /// An estimate of what it takes in the repository beyond that one.
    pub added_stored_bytes: u64,
}

/// The newest of one job's `snapshots`, which come oldest first, that is neither partial nor dated in
/// the future.
pub fn last_complete(
    repository: &Repository,
    snapshots: &[&SnapshotFile],
) -> Result<Option<LastComplete>> {
    let now = Time::now();
    let mut complete = snapshots.iter().filter(|each| each.vouches_for_job(now));
    let Some(&last) = complete.next_back() else { return Ok(None) };
    let mut growth = None;
    if let Some(before) = complete.next_back() {
        // Damage is for `check` to name.
        let mut usage = UsageScan::new(repository, Scrutiny::TrustIndex)?;
        usage.visit(&before.root, |_, _| Ok(()))?;
        let added = usage.visit(&last.root, |_, _| Ok(()))?;
        let unpacked = UnpackedFiles::of(repository, std::slice::from_ref(last))?;
        growth = Some(Growth {
            bytes_before: before.totals.bytes,
            files_before: before.totals.files,
            content_bytes: last.totals.bytes.saturating_add_signed(unpacked.growth),
            new_bytes: added.bytes_after_deltas,
            added_stored_bytes: added.stored,
        });
    }
    Ok(Some(LastComplete { snapshot: last.clone(), growth }))
}
