//! The snapshots that `forget` has removed, and that can be brought back until a prune drops them.

use std::time::Duration;

use foldhash::HashSet;

use super::select::find_by_prefix;
use super::{Snapshot, SnapshotFile};
use crate::common::Time;
use crate::error::{Error, Result, refused};
use crate::repo::{ForgottenRecord, Repository, SnapshotId};
use crate::runtime::parallel;
use crate::store::StoreErrorKind;

/// A forgotten snapshot whose record has been read.
pub struct ForgottenSnapshot {
    pub record: ForgottenRecord,
    pub snapshot: SnapshotFile,
}

/// Some forgotten snapshots. One that cannot be read never hides the others.
#[derive(Default)]
pub struct ForgottenSnapshots {
    /// Oldest first.
    pub readable: Vec<ForgottenSnapshot>,
    pub unreadable: Vec<(SnapshotId, Error)>,
}

impl ForgottenRecord {
    /// Whether it was forgotten less than `span` ago. A wrong clock must not keep it for years.
    pub fn is_within(&self, span: Duration, now: Time) -> bool {
        self.forgotten.as_nanoseconds().abs_diff(now.as_nanoseconds()) < span.as_nanos()
    }
}

/// What the records of a repository stand for.
pub struct ForgottenRecords {
    /// In the order in which they were forgotten.
    all: Vec<ForgottenRecord>,
    /// The snapshots that the repository has.
    present: HashSet<SnapshotId>,
}

impl ForgottenRecords {
    pub fn list(repository: &Repository) -> Result<Self> {
        Self::beside(repository, repository.snapshot_ids()?)
    }

    /// The same, where the snapshots have just been listed.
    pub fn beside(
        repository: &Repository,
        snapshots: impl IntoIterator<Item = SnapshotId>,
    ) -> Result<Self> {
        Ok(Self { all: repository.forgotten_records()?, present: snapshots.into_iter().collect() })
    }

    pub fn all(&self) -> &[ForgottenRecord] {
        &self.all
    }

    /// Those whose snapshots have not come back.
    pub fn absent(&self) -> Vec<ForgottenRecord> {
        self.all.iter().filter(|record| !self.present.contains(&record.id)).copied().collect()
    }

    /// Those of them that the latest `forget` has removed.
    pub fn of_last_forget(&self) -> Result<Vec<ForgottenRecord>> {
        let Some(last) = self.all.last() else {
            return refused("there is no forgotten snapshot; a prune drops them");
        };
        let mut records = self.absent();
        records.retain(|record| record.forgotten == last.forgotten);
        if records.is_empty() {
            return refused(
                "the last forget has been undone; `seqbak snapshots --forgotten` lists any others",
            );
        }
        Ok(records)
    }

    /// The one whose snapshot is absent, and has an id that starts with `prefix`, if there is one.
    pub fn find(&self, prefix: &str) -> Result<Option<ForgottenRecord>> {
        let absent = self.absent();
        let ids: HashSet<SnapshotId> = absent.iter().map(|record| record.id).collect();
        let id = find_by_prefix(Vec::from_iter(ids), prefix, "forgotten snapshots")?;
        Ok(absent.into_iter().rfind(|record| Some(record.id) == id))
    }
}

impl ForgottenSnapshots {
    pub fn load(repository: &Repository, records: &[ForgottenRecord]) -> Result<Self> {
        let load = |&record: &ForgottenRecord| {
            let file = repository.read_forgotten(record);
            match file.and_then(|file| Snapshot::open(repository, file)) {
                Err(error @ Error::Interrupted) => Err(error),
                Err(error) if error.is_store(StoreErrorKind::Transient) => Err(error),
                loaded => Ok((record, loaded)),
            }
        };
        let mut forgotten = Self::default();
        let mut seen = HashSet::default();
        // A `forget` that was killed can leave two records of one snapshot. The later one counts.
        for (record, loaded) in
            parallel::map(repository.readers(), records, load)?.into_iter().rev()
        {
            let id = record.id;
            match loaded {
                // A prune has dropped it since the listing.
                Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                _ if !seen.insert(id) => {}
                Ok(snapshot) => {
                    let snapshot = SnapshotFile { id, record: snapshot };
                    forgotten.readable.push(ForgottenSnapshot { record, snapshot });
                }
                Err(error) => {
                    let error = error.within(format_args!("forgotten snapshot {id}"));
                    forgotten.unreadable.push((id, error));
                }
            }
        }
        forgotten.readable.sort_by_key(|each| each.snapshot.order());
        Ok(forgotten)
    }
}
