//! The names of the users and groups that own a snapshot's entries.
//!
//! Entries hold only numbers. The names are listed once in each snapshot, so they cost the trees
//! nothing.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Entry, Snapshot};
use crate::common::ByteString;
use crate::error::Result;
use crate::repo::record::{self, Extension};

const EXTENSION_NAME: &str = "owners";
/// Further users or groups, and longer names, are known by their numbers alone.
const MOST_NAMES: usize = 65_536;
const LONGEST_NAME: usize = 256;

/// The numbers of the owners in a tree.
#[derive(Clone, Debug, Default)]
pub struct OwnerIds {
    pub users: BTreeSet<u32>,
    pub groups: BTreeSet<u32>,
}

impl OwnerIds {
    pub fn add_owner_of(&mut self, entry: &Entry) {
        if self.users.len() < MOST_NAMES {
            self.users.insert(entry.uid);
        }
        if self.groups.len() < MOST_NAMES {
            self.groups.insert(entry.gid);
        }
    }
}

/// The names of users, or those of groups, by their numbers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Names(BTreeMap<u32, ByteString>);

impl Names {
    /// Gives a number its name, unless it has one. An empty name is none.
    pub fn add(&mut self, id: u32, name: &[u8]) {
        if self.0.len() < MOST_NAMES && (1..=LONGEST_NAME).contains(&name.len()) {
            self.0.entry(id).or_insert_with(|| name.into());
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &ByteString)> {
        self.0.iter().map(|(id, name)| (*id, name))
    }
}

/// What the owners in a snapshot were called on the host that it is from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OwnerNames {
    pub users: Names,
    pub groups: Names,
}

impl OwnerNames {
    /// Takes over the names in `other`, but not for the owners that have been `met` without one.
    pub fn add_others(&mut self, other: &Self, met: &OwnerIds) {
        for (uid, name) in other.users.iter().filter(|(uid, _)| !met.users.contains(uid)) {
            self.users.add(uid, name);
        }
        for (gid, name) in other.groups.iter().filter(|(gid, _)| !met.groups.contains(gid)) {
            self.groups.add(gid, name);
        }
    }

    pub fn to_extension(&self) -> Result<Extension> {
        Extension::optional(EXTENSION_NAME, self)
    }
}

impl Snapshot {
    /// The names of its owners, or `None` if it has none, as those of seqbak 1.0 do not.
    pub fn owner_names(&self) -> Result<Option<OwnerNames>> {
        self.extension(EXTENSION_NAME).map(record::decode).transpose()
    }
}
