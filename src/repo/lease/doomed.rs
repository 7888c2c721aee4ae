//! The packs that a running prune is going to delete. It lists them in a file beside its lease, and a
//! run that starts afterwards relies on none of them.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashSet;

use super::ListedLease;
use crate::error::Result;
use crate::repo::record::{self, LARGEST_RECORD};
use crate::repo::{PackId, Purpose, Repository};
use crate::runtime::parallel::lock;
use crate::store::{FileKind, StoreErrorKind, is_temporary};

/// What follows the lease's name in that of its list, before a random part.
pub(super) const LIST_MARK: &str = ".doomed-";

/// All packs that this process has seen on such a list.
#[derive(Default)]
pub struct DoomedPacks {
    packs: Mutex<HashSet<PackId>>,
    /// False until there is one, which spares every look-up the lock.
    any: AtomicBool,
}

impl DoomedPacks {
    pub(super) fn add(&self, packs: &[PackId]) {
        lock(&self.packs).extend(packs);
        self.any.store(true, Ordering::Relaxed);
    }

    pub fn contains(&self, pack: &PackId) -> bool {
        self.any.load(Ordering::Relaxed) && lock(&self.packs).contains(pack)
    }

    pub fn all(&self) -> HashSet<PackId> {
        lock(&self.packs).clone()
    }
}

impl Repository {
    /// Writes a list. A full store gets an empty file, which keeps new runs out altogether.
    pub(super) fn write_doomed_packs(&self, name: &str, packs: &[PackId]) -> Result<()> {
        self.doomed.add(packs);
        let list = self.keys.seal_file(Purpose::DoomedPacks, &record::encode(&packs)?)?;
        self.put_lease_file(name, list.into())
    }

    /// Takes note of the packs that the holder of `lease` has listed. Returns false if they cannot be told.
    pub(super) fn learn_doomed_packs(&self, lease: &ListedLease) -> Result<bool> {
        if lease.has_surely_ended() {
            return Ok(true);
        }
        let is_list = |name: &&String| name.contains(LIST_MARK) && !is_temporary(name);
        for name in lease.files.iter().filter(is_list) {
            let mut file = match self.store.get(FileKind::Lock, name, 0, LARGEST_RECORD as u64) {
                // Its packs have been deleted by now, or are going to stay.
                Err(error) if error.kind == StoreErrorKind::NotFound => continue,
                result => result?,
            };
            let opened = self.keys.open_file(Purpose::DoomedPacks, &mut file);
            match opened.and_then(record::decode::<Vec<PackId>>) {
                Ok(packs) => self.doomed.add(&packs),
                Err(_) => return Ok(false),
            }
        }
        Ok(true)
    }
}
