//! Saves what is good in damaged files, and sets those files aside.
//!
//! What restored before a repair must restore after it. So nothing is ever deleted, a file is judged
//! only after it has been read again, and parity, the cache's copies and the index's tables are used.

mod bases;
mod by_id;
mod identify;
mod packs;
mod parity;
mod salvage;
mod small_files;

pub use self::by_id::set_aside;
use super::Affected;
use crate::common::Time;
use crate::error::{Error, Result, damaged};
use crate::repo::{Access, DamagedPack, Inspection, Lease, Repository, content_name};
use crate::snapshot::History;
use crate::store::{Bytes, FileKind, Store, StoreErrorKind};

/// What a repair has done, or would do.
#[derive(Debug, Default)]
pub struct RepairSummary {
    pub packs_read: usize,
    /// What was wrong with each file that went to the `damaged` folder.
    pub set_aside: Vec<Error>,
    /// What was wrong with each file that parity or a second copy has put back as it was.
    pub mended: Vec<Error>,
    /// How many parity files and copies were made, since they were missing or damaged.
    pub parity_written: usize,
    pub frames_saved: usize,
    /// How many lost bases were stored whole again, from deltas of them.
    pub bases_saved: usize,
    /// How many files were written again from the cache's exact copies.
    pub files_put_back: usize,
    /// How many snapshot files were set aside with no copy to put back.
    pub snapshots_lost: usize,
    /// The files that stay where they are, because their read errors may yet pass.
    pub left_in_place: Vec<Error>,
    /// The snapshots that still lack something.
    pub affected: Affected,
}

struct Repair<'a> {
    /// The repository as its store has it. In a dry run, changes to it are only pretended.
    repository: &'a Repository,
    /// The same with its cache, which is only asked what it remembers.
    cached: &'a Repository,
    /// `None` in a dry run.
    lease: Option<Lease>,
    /// Whether the user has named the files to set aside.
    is_by_name: bool,
    summary: RepairSummary,
}

/// Reads every file of the repository, and mends what can be mended.
pub fn repair(cached: &Repository, dry_run: bool) -> Result<RepairSummary> {
    let lease = if dry_run { None } else { Some(cached.lease(Access::Exclusive)?) };
    let repository = &if dry_run { cached.for_dry_run() } else { cached.without_cache() };
    let mut repair =
        Repair { repository, cached, lease, is_by_name: false, summary: RepairSummary::default() };

    repair.mend_from_copies()?;
    let Inspection { damaged: still_damaged, with_faulty_parity } = repair.mend_packs()?;
    repair.mend_snapshots()?;
    repair.mend_keys()?;
    let mut affected = repair.find_affected(&still_damaged)?;
    if !affected.is_empty() && repair.put_back_missing_packs()? {
        affected = repair.find_affected(&still_damaged)?;
    }
    if !affected.is_empty() && repair.mend_missing_packs()? {
        affected = repair.find_affected(&still_damaged)?;
    }
    if !affected.is_empty() && repair.store_bases_whole()? {
        affected = repair.find_affected(&still_damaged)?;
    }
    repair.renew_parity(&with_faulty_parity)?;
    if !dry_run {
        repository.clear_suspects_that_are_gone()?;
    }
    Ok(RepairSummary { affected, ..repair.summary })
}

/// The name of a file in the `damaged` folder. It has the time, since a file that was put back may
/// be set aside again.
fn name_when_set_aside(kind: FileKind, id: &[u8; 32]) -> String {
    format!("{}-{}-{}", kind.folder(), hex::encode(id), Time::now().as_nanoseconds())
}

impl Repair<'_> {
    fn find_affected(&self, damaged_packs: &[DamagedPack]) -> Result<Affected> {
        let history = History::load(self.repository)?;
        self.repository.refresh()?;
        Affected::find(self.repository, &history.snapshots, damaged_packs)
    }

    fn confirm_lease(&self) -> Result<()> {
        match &self.lease {
            Some(lease) => lease.confirm(),
            None => Ok(()),
        }
    }

    fn set_aside(&mut self, kind: FileKind, id: &[u8; 32], cause: Error) -> Result<()> {
        let store = &self.repository.store;
        // The copies that take its place must be durable.
        store.settle()?;
        self.confirm_lease()?;
        let had_guard = self.set_guard_aside(kind, id)?;
        match store.set_aside(kind, &hex::encode(id), &name_when_set_aside(kind, id)) {
            // Its second copy was all that was left of it.
            Err(error) if had_guard && error.kind == StoreErrorKind::NotFound => {}
            result => result?,
        }
        self.summary.set_aside.push(cause);
        Ok(())
    }

    /// What the cache has of a file of a remote store. It may be damaged too.
    fn cached_copy(&self, kind: FileKind, id: &[u8; 32]) -> Option<Vec<u8>> {
        self.cached.cache.as_ref()?.copies().get(kind, &hex::encode(id), 0, u64::MAX).ok()
    }

    fn intact_cached_copy(&self, kind: FileKind, id: &[u8; 32]) -> Option<Vec<u8>> {
        self.cached_copy(kind, id).filter(|copy| content_name(copy) == *id)
    }

    /// Replaces a damaged file with its `good` bytes. At no time is its name missing.
    fn replace(
        &mut self,
        kind: FileKind,
        id: &[u8; 32],
        bad: Vec<u8>,
        good: Vec<u8>,
        cause: Error,
    ) -> Result<()> {
        self.repository.store.put(FileKind::Damaged, &name_when_set_aside(kind, id), bad.into())?;
        self.put_back(kind, id, good)?;
        self.summary.set_aside.push(cause);
        Ok(())
    }

    fn put_back(&mut self, kind: FileKind, id: &[u8; 32], file: Vec<u8>) -> Result<()> {
        self.write_again(kind, id, file.into())?;
        self.summary.files_put_back += 1;
        Ok(())
    }

    fn write_again(&self, kind: FileKind, id: &[u8; 32], file: Bytes) -> Result<()> {
        let size = file.len() as u64;
        self.confirm_lease()?;
        self.repository.store.put(kind, &hex::encode(id), file)?;
        if !self.repository.reread(kind, id, size)?.is_intact {
            let path = kind.path(&hex::encode(id));
            return damaged(format!("{path} is still damaged after it was written again"));
        }
        Ok(())
    }
}
