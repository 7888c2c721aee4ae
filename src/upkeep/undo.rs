//! Keeps the snapshots that `forget` removes, and brings them back.

use super::forget::Removal;
use crate::common::Time;
use crate::error::{Error, Result, refused};
use crate::repo::{
    Access, Arrivals, Clock, ForgottenRecord, Held, Repository, SnapshotId, WriteOptions,
};
use crate::snapshot::{ForgottenRecords, ForgottenSnapshots, SnapshotFile};
use crate::store::StoreErrorKind;
use crate::transaction::Transaction;

/// Keeps the records in step with the snapshots that one run removes.
pub(super) struct RecordKeeper<'a> {
    repository: &'a Repository,
    removal: Removal,
    now: Time,
    earlier: Vec<ForgottenRecord>,
    arrivals: Option<Arrivals>,
    /// Why some snapshots could get no record.
    failures: Vec<Error>,
}

impl<'a> RecordKeeper<'a> {
    pub fn new(repository: &'a Repository, removal: Removal) -> Result<Self> {
        let arrivals = match removal {
            Removal::Undoable => repository.arrivals(Some(Clock::Store))?,
            Removal::ForGood => None,
        };
        let earlier = repository.forgotten_records()?;
        Ok(Self { repository, removal, now: Time::now(), earlier, arrivals, failures: Vec::new() })
    }

    /// Call it before the snapshot `id` is deleted.
    pub fn prepare_removal(&mut self, held: Held<'_>, id: SnapshotId) -> Result<()> {
        if self.removal == Removal::Undoable {
            let failure = self.write_record(held, id)?;
            self.failures.extend(failure);
        }
        for record in self.earlier.iter().filter(|record| record.id == id) {
            held.delete_forgotten(*record)?;
        }
        Ok(())
    }

    /// Returns why the snapshot must go without one, if it must. Forgetting is how a damaged snapshot
    /// is got rid of, and how a full store gets room.
    fn write_record(&self, held: Held<'_>, id: SnapshotId) -> Result<Option<Error>> {
        let file = match self.repository.read_snapshot_file(id) {
            Err(error) if error.is_damage() => return Ok(Some(error)),
            file => file?,
        };
        let arrived = self.arrivals.as_ref().and_then(|arrivals| arrivals.of(id));
        let arrived = arrived.map(|time| time.seconds);
        let record = ForgottenRecord { forgotten: self.now, id, arrived };
        // Not every server can tell that it is full.
        let may_be_full = |error: &Error| {
            error.is_store(StoreErrorKind::Full)
                || error.is_store(StoreErrorKind::Other) && self.repository.is_remote()
        };
        match held.keep_forgotten(record, file) {
            Err(error) if may_be_full(&error) => Ok(Some(error)),
            written => written.map(|()| None),
        }
    }

    pub fn warn_of_failures(&self) {
        if let Some(cause) = self.failures.first() {
            let count = self.failures.len();
            let warning =
                format!("{count} of the removed snapshots cannot be brought back: {cause}");
            self.repository.context.reporter.warn(&warning);
        }
    }
}

/// What an undo has done, or would do.
#[derive(Default)]
pub struct Undone {
    pub brought_back: Vec<SnapshotFile>,
    /// Why others stay forgotten.
    pub failed: Vec<(SnapshotId, Error)>,
}

/// Brings back the forgotten snapshots whose ids start with these `prefixes` or, without any, those of
/// the last forget. One that lacks some of its data stays forgotten.
pub fn undo_forget(repository: &Repository, prefixes: &[String], dry_run: bool) -> Result<Undone> {
    let write = WriteOptions { dry_run, ..WriteOptions::default() };
    let mut transaction = Transaction::begin(repository, Access::Editing, write)?;
    let chosen = choose(&ForgottenRecords::list(repository)?, prefixes)?;
    let ForgottenSnapshots { readable, unreadable } =
        ForgottenSnapshots::load(repository, &chosen)?;
    let whole = transaction.bring_back(&readable)?;

    let mut undone = Undone { failed: unreadable, ..Undone::default() };
    for snapshot in readable.into_iter().map(|each| each.snapshot) {
        if whole.contains(&snapshot.id) {
            undone.brought_back.push(snapshot);
            continue;
        }
        let id = snapshot.id.short();
        let cause = format!("some of the data of snapshot {id} has been pruned, or is damaged");
        undone.failed.push((snapshot.id, Error::damaged(cause)));
    }
    Ok(undone)
}

fn choose(records: &ForgottenRecords, prefixes: &[String]) -> Result<Vec<ForgottenRecord>> {
    if prefixes.is_empty() {
        return records.of_last_forget();
    }
    let find = |prefix: &String| match records.find(prefix)? {
        Some(record) => Ok(record),
        None => refused(format!(
            "there is no forgotten snapshot {prefix:?}; `seqbak snapshots --forgotten` lists them"
        )),
    };
    prefixes.iter().map(find).collect()
}
