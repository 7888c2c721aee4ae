//! The leases that a listing of `locks/` shows, and which of them are dead.

use std::collections::BTreeMap;

use super::holder::{Holder, Liveness, THIS_PROCESS};
use super::{Access, HELD};
use crate::common::Time;
use crate::error::Result;
use crate::runtime::parallel::lock;
use crate::store::{FileKind, Store};

/// Also the most that two hosts' clocks may differ by.
pub const EXPIRY_SECONDS: u64 = 15 * 60;

/// One lease in the store: `ACCESS_TIME_HOLDER_RANDOM`, its renewals, `THAT.TIME`, and a prune's
/// list of packs.
pub struct ListedLease {
    pub name: String,
    pub access: Access,
    pub since: i64,
    pub(super) holder: Holder,
    renewed: i64,
    /// False if only renewals or temporary files are left.
    pub standing: bool,
    /// When its file was written, by the store's clock.
    pub(super) written: Option<i64>,
    pub files: Vec<String>,
}

impl ListedLease {
    pub fn parse(name: &str) -> Option<Self> {
        let [access, since, holder, _] = name.split('_').collect::<Vec<_>>()[..] else {
            return None;
        };
        let access = Access::from_word(access);
        let since = since.parse().ok()?;
        let holder = Holder::parse(holder)?;
        Some(Self {
            name: name.to_owned(),
            access,
            since,
            holder,
            renewed: since,
            standing: false,
            written: None,
            files: Vec::new(),
        })
    }

    pub fn all(store: &dyn Store) -> Result<Vec<Self>> {
        let mut leases = BTreeMap::new();
        for file in store.list(FileKind::Lock)? {
            let (name, suffix) = file.name.split_once('.').unwrap_or((&file.name, ""));
            let Some(lease) = Self::parse(name) else { continue };
            let lease = leases.entry(name.to_owned()).or_insert(lease);
            if suffix.is_empty() {
                lease.standing = true;
                lease.written = file.modified;
            }
            lease.renewed = lease.renewed.max(suffix.parse().unwrap_or(i64::MIN));
            lease.files.push(file.name);
        }
        Ok(leases.into_values().collect())
    }

    /// Whether this lease, as long as it lives, keeps others from `access`.
    pub fn rules_out(&self, access: Access) -> bool {
        self.standing && access.must_wait_for(self.access)
    }

    pub fn is_dead(&self) -> bool {
        if self.holder == *THIS_PROCESS {
            return !lock(&HELD).contains(&self.name);
        }
        match self.holder.liveness(self.renewed) {
            Liveness::Alive => false,
            Liveness::Dead => true,
            Liveness::Unknown => self.has_expired(),
        }
    }

    /// Whether the holder can never wake up again. A reboot alone does not prove that, since a
    /// cloned machine looks like its original after a reboot.
    pub fn has_surely_ended(&self) -> bool {
        self.has_ended_on_this_machine() || self.has_dead_holder() && self.has_expired()
    }

    /// Whether the holder ran here since the last boot, and has ended. No clock is needed for that.
    pub fn has_ended_on_this_machine(&self) -> bool {
        self.holder.boot == THIS_PROCESS.boot && self.has_dead_holder()
    }

    fn has_dead_holder(&self) -> bool {
        matches!(self.holder.liveness(self.renewed), Liveness::Dead)
    }

    fn has_expired(&self) -> bool {
        Time::now().seconds.abs_diff(self.renewed) > EXPIRY_SECONDS
    }
}
