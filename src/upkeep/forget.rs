//! Removes snapshots, and changes their tags. Their data stays until a prune.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;

use super::undo::RecordKeeper;
use crate::common::{ByteString, Time};
use crate::error::{Error, Result};
use crate::repo::{Access, Arrivals, Clock, Lease, Repository, SnapshotId, WriteOptions};
use crate::snapshot::{
    Checkpoints, Filter, GroupBy, GroupKey, History, Policy, Snapshot, SnapshotFile, Verdict,
};
use crate::transaction::Transaction;

/// A policy, and how to apply it.
pub struct Retention {
    pub policy: Policy,
    /// Other snapshots are neither counted nor removed.
    pub filter: Filter,
    pub group_by: GroupBy,
    /// `None` leaves the choice to the repository.
    pub clock: Option<Clock>,
    pub zone: TimeZone,
}

impl Retention {
    /// Those of the `offered` snapshots that it would keep in a repository that has the `present` ones.
    pub fn worth_copying(
        &self,
        offered: Vec<SnapshotFile>,
        present: &[SnapshotFile],
    ) -> Result<Vec<SnapshotFile>> {
        if self.policy.is_empty() {
            return Ok(offered);
        }
        let lineages: BTreeSet<SnapshotId> = offered.iter().map(SnapshotFile::lineage).collect();
        let mut all: Vec<&SnapshotFile> = offered.iter().collect();
        all.extend(present.iter().filter(|snapshot| !lineages.contains(&snapshot.lineage())));
        all.retain(|snapshot| self.filter.matches(snapshot));
        all.sort_by_key(|snapshot| snapshot.order());
        let mut kept = BTreeSet::new();
        for (key, group) in self.group_by.group(all) {
            let verdicts = self.policy.apply(&key, &group, None, Time::now(), &self.zone)?;
            kept.extend(verdicts.iter().filter(|it| it.is_kept()).map(|it| it.snapshot.id));
        }
        Ok(offered.into_iter().filter(|snapshot| kept.contains(&snapshot.id)).collect())
    }
}

/// What a policy has removed and kept, or would.
pub struct Retained {
    pub groups: Vec<(GroupKey, Vec<Verdict>)>,
    pub removed: Vec<SnapshotId>,
    /// `None` unless it went by the store's clock.
    pub arrivals: Option<Arrivals>,
    /// Why some snapshots could not be judged. They are left alone.
    pub unreadable: Vec<Error>,
}

fn lease_unless(dry_run: bool, repository: &Repository) -> Result<Option<Lease>> {
    if dry_run { Ok(None) } else { repository.lease(Access::Forgetting).map(Some) }
}

/// Whether snapshots that are removed can be brought back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Removal {
    Undoable,
    /// They have been replaced, perhaps to get rid of a secret.
    ForGood,
}

/// Removes snapshots and checkpoints.
pub(super) fn remove(
    repository: &Repository,
    lease: &Lease,
    ids: &[SnapshotId],
    removal: Removal,
) -> Result<()> {
    // The snapshots that stay must be durable before the others go.
    repository.settle()?;
    if ids.is_empty() {
        return lease.confirm().map(drop);
    }
    let checkpoints = Checkpoints::load(repository)?;
    // These go first, or they would count again once what has ended them is gone.
    let mut obsolete = Vec::new();
    if !checkpoints.all.is_empty() {
        obsolete = checkpoints.obsolete(&History::load(repository)?.snapshots);
    }
    let mut keeper = RecordKeeper::new(repository, removal)?;
    let held = lease.confirm()?;
    for id in obsolete.iter().chain(ids) {
        repository.context.cancel.check()?;
        if checkpoints.has(*id) {
            held.delete_checkpoint(*id)?;
        } else {
            keeper.prepare_removal(held, *id)?;
            held.delete_snapshot(*id)?;
        }
    }
    keeper.warn_of_failures();
    Ok(())
}

/// Removes the snapshots and checkpoints that `choose` names, and returns them. It is asked once no other run can
/// remove or replace any.
pub fn forget<E: From<Error>>(
    repository: &Repository,
    dry_run: bool,
    choose: impl FnOnce() -> Result<Vec<SnapshotId>, E>,
) -> Result<Vec<SnapshotId>, E> {
    let lease = lease_unless(dry_run, repository)?;
    let ids = choose()?;
    if let Some(lease) = &lease {
        remove(repository, lease, &ids, Removal::Undoable)?;
    }
    Ok(ids)
}

/// Removes the snapshots that a policy does not keep. Every group is judged before anything is
/// removed, so that an error in one spares all.
pub fn forget_by_policy(
    repository: &Repository,
    retention: &Retention,
    dry_run: bool,
) -> Result<Retained> {
    let Retention { policy, filter, group_by, clock, zone } = retention;
    let lease = lease_unless(dry_run, repository)?;
    let history = History::load(repository)?;
    if history.matching(filter).next().is_none() && !filter.is_empty() {
        repository.context.reporter.warn(&history.explain_no_match(filter));
    }
    let arrivals = repository.arrivals(*clock)?;
    let now = Time::now();
    let mut groups = Vec::new();
    let mut removed = Vec::new();
    for (key, group) in group_by.group(history.matching(filter)) {
        let verdicts = policy.apply(&key, &group, arrivals.as_ref(), now, zone)?;
        let not_kept = verdicts.iter().filter(|verdict| !verdict.is_kept());
        removed.extend(not_kept.map(|verdict| verdict.snapshot.id));
        groups.push((key, verdicts));
    }
    if let Some(lease) = &lease {
        remove(repository, lease, &removed, Removal::Undoable)?;
    }
    let unreadable = history.unreadable.into_iter().map(|(_, error)| error).collect();
    Ok(Retained { groups, removed, arrivals, unreadable })
}

/// A change to the tags of snapshots.
#[derive(Clone, Debug, Default)]
pub struct TagEdit {
    pub set: Option<Vec<ByteString>>,
    pub add: Vec<ByteString>,
    pub remove: Vec<ByteString>,
}

impl TagEdit {
    fn apply(&self, old_tags: &[ByteString]) -> Vec<ByteString> {
        let mut tags = Vec::new();
        for tag in self.set.as_deref().unwrap_or(old_tags).iter().chain(&self.add) {
            if !tags.contains(tag) && !self.remove.contains(tag) {
                tags.push(tag.clone());
            }
        }
        tags
    }
}

/// Replaces each snapshot that `choose` gives with one that has the edited tags, unless they are the
/// same. `on_change` hears of its old id and its new one.
pub fn retag<E: From<Error>>(
    repository: &Repository,
    edit: &TagEdit,
    choose: impl FnOnce() -> Result<Vec<SnapshotFile>, E>,
    mut on_change: impl FnMut(SnapshotId, SnapshotId),
) -> Result<(), E> {
    let mut transaction = Transaction::begin(repository, Access::Editing, WriteOptions::default())?;
    for snapshot in choose()? {
        let tags = edit.apply(&snapshot.tags);
        if tags == snapshot.tags {
            continue;
        }
        let tree = transaction.tree_of(&snapshot);
        let original = Some(snapshot.lineage());
        let retagged = transaction.commit(&tree, Snapshot { tags, original, ..snapshot.record })?;
        remove(repository, transaction.lease()?, &[snapshot.id], Removal::ForGood)?;
        on_change(snapshot.id, retagged.id);
    }
    Ok(())
}
