//! Removes snapshots, and changes their tags. Their data stays until a prune.

use jiff::tz::TimeZone;

use crate::common::{ByteString, Time};
use crate::error::Result;
use crate::repo::{Arrivals, Lease, Repository, SnapshotId};
use crate::snapshot::{GroupBy, GroupKey, Policy, Snapshot, SnapshotFile, Verdict};

/// Applies a policy to `snapshots`, which come oldest first. Every group is judged before anything
/// is removed, so that an error in one spares all. With `arrivals` it goes by the store's clock.
pub fn plan_forget(
    snapshots: &[SnapshotFile],
    group_by: GroupBy,
    policy: &Policy,
    arrivals: Option<&Arrivals>,
    zone: &TimeZone,
) -> Result<Vec<(GroupKey, Vec<Verdict>)>> {
    let now = Time::now();
    let mut judged = Vec::new();
    for (key, group) in group_by.group(snapshots) {
        let verdicts = match arrivals {
            Some(arrivals) => policy.apply_by_arrival(&group, arrivals, now, zone),
            None => policy.apply(&key, &group, now, zone)?,
        };
        judged.push((key, verdicts));
    }
    Ok(judged)
}

pub fn forget(repository: &Repository, lease: &Lease, ids: &[SnapshotId]) -> Result<()> {
    // The snapshots that stay must be durable before the others go.
    repository.store.settle()?;
    lease.confirm()?;
    for id in ids {
        repository.context.cancel.check()?;
        repository.delete_snapshot_file(*id)?;
    }
    Ok(())
}

/// A change to the tags of snapshots.
#[derive(Clone, Debug, Default)]
pub struct TagEdit {
    pub set: Option<Vec<ByteString>>,
    pub add: Vec<ByteString>,
    pub remove: Vec<ByteString>,
}

/// Replaces a snapshot with one that has the edited tags, and returns its id. `None` if they are
/// the same.
pub fn retag(
    repository: &Repository,
    lease: &Lease,
    snapshot: &SnapshotFile,
    edit: &TagEdit,
) -> Result<Option<SnapshotId>> {
    let mut tags = Vec::new();
    for tag in edit.set.as_ref().unwrap_or(&snapshot.tags).iter().chain(&edit.add) {
        if !tags.contains(tag) && !edit.remove.contains(tag) {
            tags.push(tag.clone());
        }
    }
    if tags == snapshot.tags {
        return Ok(None);
    }
    let (id, _) = Snapshot { tags, original: Some(snapshot.lineage()), ..snapshot.record.clone() }
        .save(repository, lease)?;
    repository.delete_snapshot_file(snapshot.id)?;
    Ok(Some(id))
}
