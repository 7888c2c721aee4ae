//! How a prune gets the right to delete packs while backups run.
//!
//! It lists the packs beside its lease, and then waits for the leases that there are at that moment. A
//! run has its lease before it looks for lists. So either it is waited for, or it has seen this one.
//! `models/prune.pml` checks that.

use std::time::Instant;

use foldhash::HashSet;

use super::doomed::LIST_MARK;
use super::{Access, LEAST_TRIES, Lease, ListedLease, random_pause};
use crate::error::{LockError, Result, refused};
use crate::repo::keys::crypto::random_bytes;
use crate::repo::{PackId, Repository};
use crate::store::FileKind;

/// Shows that no run which is under way, or starts later, relies on some packs. Snapshots may, if they
/// were saved before this was given.
pub struct Clearance<'a> {
    lease: &'a Lease,
    packs: HashSet<PackId>,
    /// The name of their list, which is removed with this. An exclusive lease needs none.
    list: Option<String>,
}

impl Clearance<'_> {
    /// Fails if the lease or the list has been cleared away as dead.
    pub fn confirm(&self) -> Result<()> {
        self.lease.confirm_with(self.list.as_ref()).map(drop)
    }

    pub fn delete_pack(&self, id: PackId, has_parity: bool) -> Result<()> {
        if !self.packs.contains(&id) {
            return refused(format!("the deletion of pack {id} has not been announced"));
        }
        // This machine may have slept since the last pack.
        self.confirm()?;
        let name = id.to_string();
        self.lease.store.delete(FileKind::Pack, &name)?;
        if has_parity {
            self.lease.store.delete(FileKind::Parity, &name)?;
        }
        Ok(())
    }
}

impl Drop for Clearance<'_> {
    fn drop(&mut self) {
        // One that stays behind is void once the lease has gone.
        if let Some(list) = &self.list {
            let _ = self.lease.store.delete(FileKind::Lock, list);
        }
    }
}

impl Repository {
    /// Whether no other run has a lease. All runs that had one before are then over.
    pub fn is_alone(&self, lease: &Lease) -> Result<bool> {
        Ok(self.first_in_the_way(lease.access, lease.name(), |_| Ok(true))?.is_none())
    }

    /// When the oldest run that is adding to the repository began, by the store's clock.
    pub fn start_of_oldest_writer(&self) -> Result<Option<i64>> {
        let mut leases = ListedLease::all(&*self.store)?;
        leases.retain(|lease| lease.standing && lease.access == Access::Shared && !lease.is_dead());
        Ok(leases.iter().filter_map(|lease| lease.written).min())
    }

    /// Announces that `packs` are to go, and waits for the runs that may have missed that: up to the
    /// context's `retry_lock`.
    pub fn clear_for_deletion<'a>(
        &self,
        lease: &'a Lease,
        packs: &[PackId],
    ) -> Result<Clearance<'a>> {
        let mut clearance = Clearance { lease, packs: packs.iter().copied().collect(), list: None };
        match (lease.access, &lease.file) {
            (Access::Exclusive, _) => {}
            (Access::Pruning, Some(own)) => {
                let random = hex::encode(&random_bytes()?[..4]);
                let list = clearance.list.insert(format!("{}{LIST_MARK}{random}", own.name));
                self.write_doomed_packs(list, packs)?;
                self.wait_for_runs_under_way(lease)?;
            }
            _ => return refused("deleting packs needs a prune's lease"),
        }
        Ok(clearance)
    }

    fn wait_for_runs_under_way(&self, lease: &Lease) -> Result<()> {
        let mut others = ListedLease::all(&*self.store)?;
        others.retain(|other| other.standing && other.name != lease.name());
        if others.is_empty() {
            return Ok(());
        }
        let is_awaited = |listed: &ListedLease| Ok(others.iter().any(|it| it.name == listed.name));
        let start = Instant::now();
        let mut tries = 0;
        let mut last_named = String::new();
        while let Some(other) = self.first_in_the_way(lease.access, lease.name(), is_awaited)? {
            tries += 1;
            if tries >= LEAST_TRIES && start.elapsed() >= self.context.retry_lock {
                return Err(LockError::StillRunning { holder: self.describe(&other) }.into());
            }
            if other.name != last_named && !self.context.retry_lock.is_zero() {
                let holder = self.describe(&other);
                self.context.reporter.note(&format!("waiting for a run to end: {holder}"));
                last_named = other.name;
            }
            self.context.cancel.sleep(random_pause(start.elapsed())?)?;
        }
        Ok(())
    }
}
