//! Saves what is good in damaged files, and sets those files aside.
//!
//! What restored before a repair must restore after it. So nothing is ever deleted, a file is judged
//! only after it has been read again, and parity, the cache's copies and the index's tables are used.

mod bases;
mod by_id;
mod identify;
mod lost_packs;
mod packs;
mod parity;
mod salvage;
mod small_files;

pub use self::by_id::set_aside;
use super::Affected;
use crate::error::{Error, Result, damaged};
use crate::repo::{Access, DamagedPack, Inspection, Lease, Repository, SetAsideFile, content_name};
use crate::snapshot::{History, read_beside_prune};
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
    lease: Lease,
    is_dry_run: bool,
    /// Whether a frame of a later version is passed over, as in a file that the user sets aside.
    skips_unsupported: bool,
    summary: RepairSummary,
}

/// Reads every file of the repository, and mends what can be mended.
pub fn repair(cached: &Repository, dry_run: bool) -> Result<RepairSummary> {
    run_or_rehearse(cached, dry_run, || repair_once(cached, dry_run))
}

/// The lease of a dry run is only pretended, and so keeps no prune away.
fn run_or_rehearse(
    cached: &Repository,
    dry_run: bool,
    run: impl Fn() -> Result<RepairSummary>,
) -> Result<RepairSummary> {
    if !dry_run {
        return run();
    }
    read_beside_prune(&cached.without_cache(), |_| run(), |summary| !summary.affected.is_empty())
}

fn repair_once(cached: &Repository, dry_run: bool) -> Result<RepairSummary> {
    let repository = &without_cache(cached, dry_run);
    let mut repair = Repair::start(repository, cached, dry_run)?;

    repair.mend_from_copies()?;
    let Inspection { damaged: still_damaged, with_faulty_parity } = repair.mend_packs()?;
    repair.mend_snapshots()?;
    repair.mend_keys()?;
    let mut affected = repair.find_affected(&still_damaged)?;
    if !affected.is_empty() && repair.recover_lost_packs(&still_damaged)? {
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

fn without_cache(cached: &Repository, dry_run: bool) -> Repository {
    if dry_run { cached.for_dry_run() } else { cached.without_cache() }
}

impl<'a> Repair<'a> {
    fn start(repository: &'a Repository, cached: &'a Repository, is_dry_run: bool) -> Result<Self> {
        Ok(Self {
            repository,
            cached,
            lease: repository.lease(Access::Exclusive)?,
            is_dry_run,
            skips_unsupported: false,
            summary: RepairSummary::default(),
        })
    }

    fn find_affected(&self, damaged_packs: &[DamagedPack]) -> Result<Affected> {
        let history = History::load(self.repository)?;
        self.repository.refresh()?;
        Affected::find(self.repository, &history.snapshots, damaged_packs, Default::default())
    }

    fn set_aside(&mut self, kind: FileKind, id: &[u8; 32], cause: Error) -> Result<()> {
        // The copies that take its place must be durable.
        self.repository.settle()?;
        let had_guard = self.set_guard_aside(kind, id)?;
        let new_name = SetAsideFile::new_name(kind, id);
        match self.lease.confirm()?.set_aside(kind, &hex::encode(id), &new_name) {
            // Its second copy was all that was left of it.
            Err(error) if had_guard && error.is_store(StoreErrorKind::NotFound) => {}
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
        self.lease.confirm()?.put(
            FileKind::Damaged,
            &SetAsideFile::new_name(kind, id),
            bad.into(),
        )?;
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
        self.lease.confirm()?.put(kind, &hex::encode(id), file)?;
        if !self.repository.reread(kind, id, size)?.is_intact {
            let path = kind.path(&hex::encode(id));
            return damaged(format!("{path} is still damaged after it was written again"));
        }
        Ok(())
    }
}
