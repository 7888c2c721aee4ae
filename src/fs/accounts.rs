//! This machine's users and groups, by number and by name.
//!
//! A look-up that fails counts as finding nothing, since the numbers serve without their names.

use foldhash::HashMap;
use nix::unistd::{Gid, Group, Uid, User};

use crate::common::ByteString;
use crate::snapshot::{Entry, Names, OwnerIds, OwnerNames};

pub fn user_name(uid: u32) -> Option<String> {
    Some(User::from_uid(Uid::from_raw(uid)).ok()??.name)
}

fn group_name(gid: u32) -> Option<String> {
    Some(Group::from_gid(Gid::from_raw(gid)).ok()??.name)
}

pub fn user_id(name: &[u8]) -> Option<u32> {
    Some(User::from_name(str::from_utf8(name).ok()?).ok()??.uid.as_raw())
}

pub fn group_id(name: &[u8]) -> Option<u32> {
    Some(Group::from_name(str::from_utf8(name).ok()?).ok()??.gid.as_raw())
}

/// What these owners are called here.
pub fn look_up_names(ids: &OwnerIds) -> OwnerNames {
    let mut names = OwnerNames::default();
    for &uid in &ids.users {
        names.users.add(uid, user_name(uid).unwrap_or_default().as_bytes());
    }
    for &gid in &ids.groups {
        names.groups.add(gid, group_name(gid).unwrap_or_default().as_bytes());
    }
    names
}

/// Leads from a snapshot's users, or from its groups, to those of the same names here.
#[derive(Debug, Default)]
pub struct IdMap {
    local_ids: HashMap<u32, u32>,
    /// The names that this machine lacks. Those owners keep their numbers.
    pub unknown_names: Vec<ByteString>,
}

impl IdMap {
    fn new(names: &Names, local_id: fn(&[u8]) -> Option<u32>) -> Self {
        let mut map = Self::default();
        for (stored_id, name) in names.iter() {
            if let Some(id) = local_id(name) {
                map.local_ids.insert(stored_id, id);
            } else {
                map.unknown_names.push(name.clone());
            }
        }
        map
    }

    fn local_id(&self, stored_id: u32) -> u32 {
        self.local_ids.get(&stored_id).copied().unwrap_or(stored_id)
    }
}

/// Gives entries the owners that have their owners' names here. The default changes nothing.
#[derive(Debug, Default)]
pub struct OwnerMap {
    pub users: IdMap,
    pub groups: IdMap,
}

impl OwnerMap {
    pub fn by_name(names: &OwnerNames) -> Self {
        Self {
            users: IdMap::new(&names.users, user_id),
            groups: IdMap::new(&names.groups, group_id),
        }
    }

    pub fn apply(&self, entry: Entry) -> Entry {
        Entry { uid: self.users.local_id(entry.uid), gid: self.groups.local_id(entry.gid), ..entry }
    }
}
