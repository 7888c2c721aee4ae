//! Which leases a client may take, renew and remove.

use std::collections::HashSet;

use super::folder::Folder;
use super::gate::append_only;
use super::place::{FilePlace, Place};
use super::reply::{Answer, Status};
use crate::common::Time;
use crate::repo::{Access, EXPIRY_SECONDS, ListedLease};
use crate::store::{FileKind, Store};

/// A lease holds only a sealed host name.
pub const LARGEST_LEASE: u64 = 1024;
/// How far ahead of our clock the renewal of another session's lease may be dated. One that lay
/// further ahead than a lease lasts would make that lease look dead.
const MOST_SECONDS_AHEAD: i64 = 5 * 60;

/// The lease files that this session has made. The server has no other way to tell who owns one.
#[derive(Default)]
pub struct Leases {
    own: HashSet<String>,
}

fn is_shared(file_name: &str) -> bool {
    let lease_name = file_name.split('.').next().unwrap_or_default();
    ListedLease::parse(lease_name).is_some_and(|lease| lease.access == Access::Shared)
}

impl Leases {
    pub fn note_own(&mut self, file_name: &str) {
        self.own.insert(file_name.to_owned());
    }

    pub fn note_removed(&mut self, file_name: &str) {
        self.own.remove(file_name);
    }

    /// A client may add shared leases and their renewals. After it has connected again, its lease
    /// is that of another session.
    pub fn allow_new(&self, file_name: &str) -> Answer<()> {
        if !is_shared(file_name) {
            return Err(append_only());
        }
        let Some((lease_name, time)) = file_name.split_once('.') else { return Ok(()) };
        let latest = Time::now().seconds + MOST_SECONDS_AHEAD;
        match time.parse::<i64>() {
            Ok(time) if time <= latest || self.own.contains(lease_name) => Ok(()),
            _ => Err(Status::denied("a renewal must be dated now; check the client's clock")),
        }
    }

    /// A client may remove its own lease, and any that is dead.
    pub fn allow_removal(&self, folder: &Folder, store: &dyn Store, file_name: &str) -> Answer<()> {
        folder.path_of(&Place::Folder(FileKind::Lock))?;
        if self.own.contains(file_name) {
            return Ok(());
        }
        let leases = ListedLease::all(store).map_err(std::io::Error::other)?;
        match leases.iter().find(|lease| lease.files.iter().any(|file| file == file_name)) {
            Some(lease) if is_dead(folder, lease) => Ok(()),
            Some(_) => Err(Status::denied("that lease is another run's, and may be alive")),
            None if is_shared(file_name) => Err(Status::missing()),
            // This is how a command that is going to delete asks whether it may.
            None => Err(append_only()),
        }
    }
}

/// A name's time is by its holder's clock, which may be wrong. So the files must be old by ours too.
fn is_dead(folder: &Folder, lease: &ListedLease) -> bool {
    let is_old = |name: &String| {
        let file = Place::File(FilePlace { kind: FileKind::Lock, name: name.clone() });
        let age = |modified: i64| Time::now().seconds.saturating_sub(modified);
        folder.describe(&file).is_ok_and(|found| age(found.modified) > EXPIRY_SECONDS as i64)
    };
    lease.has_ended_on_this_machine() || lease.is_dead() && lease.files.iter().all(is_old)
}
