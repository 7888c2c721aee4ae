//! How long a checkpoint is needed. Every command goes by these rules, so a file that its run could
//! not remove, as on an append-only server, counts for nothing.

use std::collections::BTreeSet;

use super::{Checkpoint, CheckpointFile, Checkpoints, Operation};
use crate::common::{ByteString, Time};
use crate::repo::SnapshotId;
use crate::snapshot::{Snapshot, SnapshotFile};

const LIFETIME_SECONDS: u64 = 30 * 86_400;

fn has_all<'a>(
    some: impl Iterator<Item = &'a ByteString>,
    mut wanted: impl Iterator<Item = &'a ByteString>,
) -> bool {
    let some: BTreeSet<&ByteString> = some.collect();
    wanted.all(|each| some.contains(each))
}

/// Whether the run of `later` does the job of `earlier`. A profile stays one job when its sources
/// change, and any other job does when it gains some.
fn does_job_of(later: &Snapshot, earlier: &Snapshot) -> bool {
    if later.hostname != earlier.hostname {
        return false;
    }
    match (later.profile(), earlier.profile()) {
        (Some(one), Some(other)) => one == other,
        _ => later.tags == earlier.tags && has_all(later.paths(), earlier.paths()),
    }
}

impl Checkpoint {
    /// When it runs out, if its job has not finished by then.
    pub fn expiry(&self) -> Time {
        Time { seconds: self.saved.seconds.saturating_add_unsigned(LIFETIME_SECONDS), ..self.saved }
    }

    /// One that is dated far ahead has run out too, or a wrong clock would keep it for years.
    fn has_run_out(&self, now: Time) -> bool {
        self.saved.seconds.abs_diff(now.seconds) > LIFETIME_SECONDS
    }

    /// Whether it may have files in common with `snapshot`.
    pub fn shares_source_with(&self, snapshot: &Snapshot) -> bool {
        let own: BTreeSet<&ByteString> = self.snapshot.paths().collect();
        snapshot.hostname == self.snapshot.hostname && snapshot.paths().any(|it| own.contains(it))
    }

    /// Whether `snapshot` is what its own run has ended with, or a complete one of its job.
    pub fn is_ended_by(&self, snapshot: &Snapshot) -> bool {
        let own = &self.snapshot;
        let is_own = snapshot.started == own.started && snapshot.hostname == own.hostname;
        // The others bring one certain snapshot, which no newer one stands for.
        let is_of_job = matches!(self.operation, Operation::Backup | Operation::TarImport);
        let is_later = is_of_job && snapshot.started > own.started;
        is_own || is_later && !snapshot.is_partial() && does_job_of(snapshot, own)
    }

    /// Whether `other` is a later one of its job that has come at least as far. One that was stopped
    /// sooner lacks files that this one has, so both are then needed.
    pub fn is_replaced_by(&self, other: &Self) -> bool {
        other.operation == self.operation
            && other.saved > self.saved
            && other.position >= self.position
            && does_job_of(&other.snapshot, &self.snapshot)
    }
}

impl Checkpoints {
    fn is_needed(&self, checkpoint: &Checkpoint, snapshots: &[SnapshotFile], now: Time) -> bool {
        let mut others = self.all.iter().rev().filter(|other| !other.has_run_out(now));
        // A snapshot from a clock that was ahead would end every checkpoint until that date.
        let mut snapshots = snapshots.iter().filter(|snapshot| !snapshot.has_started_after(now));
        !checkpoint.has_run_out(now)
            && !others.any(|other| checkpoint.is_replaced_by(other))
            && !snapshots.any(|snapshot| checkpoint.is_ended_by(snapshot))
    }

    /// Those that a later run may still go on from, oldest first.
    pub fn needed(&self, snapshots: &[SnapshotFile]) -> Vec<&CheckpointFile> {
        let now = Time::now();
        self.all.iter().filter(|checkpoint| self.is_needed(checkpoint, snapshots, now)).collect()
    }

    /// All others, with those whose files are damaged.
    pub fn obsolete(&self, snapshots: &[SnapshotFile]) -> Vec<SnapshotId> {
        let now = Time::now();
        let unneeded = self.all.iter().filter(|each| !self.is_needed(each, snapshots, now));
        let damaged = self.unreadable.iter().filter(|(_, error)| error.is_damage());
        unneeded.map(|checkpoint| checkpoint.id).chain(damaged.map(|(id, _)| *id)).collect()
    }
}
