//! Deletes the packs that a plan has no more use for, while other runs go on.
//!
//! Each deletion means waiting for the runs that are under way. So while there are any, the packs are
//! gathered, as far as the store has room for their copies.

use std::sync::Arc;

use super::latecomers::Latecomers;
use super::plan::Plan;
use super::{Prune, repack};
use crate::error::{Error, LockError, Result};
use crate::repo::{Clearance, Pack, PackId, Repository};
use crate::runtime::parallel;
use crate::store::StoreErrorKind;
use crate::usage::Marks;

/// The lease is confirmed again after each group of this many packs has been deleted.
const DELETIONS_PER_GROUP: usize = 64;
/// The copies of packs that wait to be deleted may take this part of the repository's size...
const PART_OF_REPOSITORY: u64 = 10;
/// ...and this part of a local disk's free space, since backups need room too.
const PART_OF_FREE_SPACE: u64 = 4;

/// A plan, and the packs that are on their way out under it.
pub(super) struct Departure<'p> {
    pub plan: &'p Plan,
    /// What the plan needs of these is durable elsewhere.
    leaving: Vec<Arc<Pack>>,
    latecomers: Latecomers,
}

impl<'p> Departure<'p> {
    pub fn new(plan: &'p Plan) -> Self {
        Self { plan, leaving: Vec::new(), latecomers: Latecomers::new(plan) }
    }

    fn has_copied_too_much(&self, repository: &Repository) -> bool {
        let mut most = self.plan.inventory.stored_bytes() / PART_OF_REPOSITORY;
        if let Some(Ok(disk)) = repository.local_path().map(rustix::fs::statvfs) {
            most = most.min(disk.f_bavail.saturating_mul(disk.f_frsize) / PART_OF_FREE_SPACE);
        }
        self.leaving.iter().map(|pack| self.plan.used(pack)).sum::<u64>() > most
    }
}

/// A pack that was to go, and the chunks in it that a later snapshot has come to need.
struct Revived {
    pack: Arc<Pack>,
    needs: Marks,
}

impl Revived {
    /// An estimate of what so many of its chunks take.
    fn bytes_of(&self, chunks: u32) -> u64 {
        (self.pack.size * u64::from(chunks)).div_ceil(self.pack.chunks.into())
    }

    fn unused_bytes(&self) -> u64 {
        self.bytes_of(self.pack.chunks - self.needs.needed.count)
    }
}

impl Prune<'_> {
    /// Adds packs to those that are leaving, and deletes them all if now is a good time.
    pub(super) fn send_off(
        &mut self,
        departure: &mut Departure<'_>,
        packs: &[Arc<Pack>],
    ) -> Result<()> {
        departure.leaving.extend_from_slice(packs);
        let is_due = !departure.leaving.is_empty()
            && (departure.has_copied_too_much(self.repository)
                || self.repository.is_alone(self.lease)?);
        if is_due { self.delete_leaving(departure) } else { Ok(()) }
    }

    /// Deletes the packs that are leaving, once all that may rely on them has been seen to.
    pub(super) fn delete_leaving(&mut self, departure: &mut Departure<'_>) -> Result<()> {
        let leaving = std::mem::take(&mut departure.leaving);
        if leaving.is_empty() {
            return Ok(());
        }
        let ids: Vec<PackId> = leaving.iter().map(|pack| pack.id).collect();
        let clearance = self.repository.clear_for_deletion(self.lease, &ids)?;
        self.delete_temporary_files()?;
        departure.latecomers.catch_up(self.repository)?;

        let mut needless = Vec::new();
        let mut revived = Vec::new();
        for pack in leaving {
            match departure.latecomers.needs_in(&pack, departure.plan) {
                Some(needs) => revived.push(Revived { pack, needs }),
                None => needless.push(pack),
            }
        }
        self.delete_packs(&clearance, departure, &needless)?;
        let unused = needless.iter().filter(|pack| departure.plan.used(pack) == 0).count();
        self.summary.packs_deleted += unused;
        self.summary.packs_repacked += needless.len() - unused;

        let rescued = self.rescue(departure.plan, revived)?;
        self.delete_packs(&clearance, departure, &rescued)?;
        self.summary.packs_repacked += rescued.len();
        Ok(())
    }

    /// Copies what is needed out of the `revived` packs, and returns those that can then go. One that is
    /// used well enough is spared instead.
    fn rescue(&mut self, plan: &Plan, mut revived: Vec<Revived>) -> Result<Vec<Arc<Pack>>> {
        for each in &revived {
            let forgotten_bases = each.needs.needed.count - each.needs.named.count;
            self.revived.forgotten_base_bytes += each.bytes_of(forgotten_bases);
        }
        let max_unused = self.options.max_unused;
        let is_worth_sparing = |each: &mut Revived| {
            plan.used(&each.pack) == 0 && each.unused_bytes() <= max_unused.of(each.pack.size)
        };
        for spared in revived.extract_if(.., is_worth_sparing) {
            self.revived.unused_bytes += spared.unused_bytes();
        }
        if revived.is_empty() {
            return Ok(Vec::new());
        }

        let wanted = revived.iter().map(|each| (&each.pack, &each.needs.needed));
        match repack::copy_from(self.repository, self.options.write, wanted, |_| {}) {
            Ok(copied) => {
                self.summary.damage.extend(copied.damage);
                Ok(copied.packs)
            }
            Err(error) if error.is_store(StoreErrorKind::Full) => {
                self.revived.packs_without_room += revived.len();
                self.revived.unused_bytes += revived.iter().map(Revived::unused_bytes).sum::<u64>();
                Ok(Vec::new())
            }
            Err(error) => Err(error),
        }
    }

    /// Deletes packs, as long as the lease stands.
    fn delete_packs(
        &self,
        clearance: &Clearance<'_>,
        departure: &Departure<'_>,
        packs: &[Arc<Pack>],
    ) -> Result<()> {
        let repository = self.repository;
        let has_parity = repository.config().parity.is_some();
        for group in packs.chunks(DELETIONS_PER_GROUP) {
            // No backup can see such a prune, and a short one may have come and gone.
            if repository.context.without_lease
                && departure.latecomers.has_missed_any(repository)?
            {
                return Err(LockError::SnapshotAppeared.into());
            }
            parallel::map(repository.deleters(), group, |pack| {
                repository.context.cancel.check()?;
                clearance.delete_pack(pack.id, has_parity)
            })?;
            match clearance.confirm() {
                Err(Error::Locked(_)) => return Err(LockError::LostWhileDeleting.into()),
                result => result?,
            }
        }
        Ok(())
    }
}
