//! Who may use a file, and what is left of that where its ACL or its group cannot be restored.
//!
//! Someone who loses their own line falls to the rights of the group or of all others. So those are
//! cut down to what everybody who may end up there had before.

use crate::common::ByteString;
use crate::fs::acl::{self, Line};
use crate::snapshot::Entry;

const ALL: u8 = 0o7;

/// The rights of everyone but the owner.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Rights {
    /// The mode's bits for the group. With an ACL, they are its mask.
    group_bits: u8,
    others: u8,
    /// Empty if there is none.
    acl: Vec<Line>,
}

impl Rights {
    pub fn of(entry: &Entry) -> Self {
        Self {
            group_bits: (entry.mode >> 3) as u8 & ALL,
            others: entry.mode as u8 & ALL,
            acl: acl::access_lines(&entry.xattrs).unwrap_or_default(),
        }
    }

    /// `mode` with these rights for the group and for others.
    pub fn in_mode(&self, mode: u32) -> u32 {
        mode & !0o077 | u32::from(self.group_bits) << 3 | u32::from(self.others)
    }

    pub fn acl(&self) -> ByteString {
        acl::encode(&self.acl)
    }

    /// What all lines with this tag allow.
    fn common_to(&self, tag: u8) -> u8 {
        let lines = self.acl.iter().filter(|line| line.tag == tag);
        lines.fold(ALL, |common, line| common & line.rights & self.group_bits)
    }

    fn of_owning_group(&self) -> u8 {
        self.group_bits & self.common_to(acl::OWNING_GROUP)
    }

    /// What a mode alone may allow.
    pub fn without_acl(&self) -> Self {
        let named_users = self.common_to(acl::NAMED_USER);
        Self {
            group_bits: self.of_owning_group() & named_users,
            others: self.others & named_users & self.common_to(acl::NAMED_GROUP),
            acl: Vec::new(),
        }
    }

    /// What a file may allow that belongs to another group than the saved one.
    pub fn for_other_group(&self) -> Self {
        let others = self.others & self.of_owning_group();
        let new_group = others & self.common_to(acl::NAMED_GROUP);
        let mut lines = self.acl.clone();
        for line in &mut lines {
            match line.tag {
                acl::OWNING_GROUP => line.rights = new_group,
                acl::OTHERS => line.rights = others,
                _ => {}
            }
        }
        let has_mask = lines.iter().any(|line| line.tag == acl::MASK);
        Self { group_bits: if has_mask { self.group_bits } else { new_group }, others, acl: lines }
    }

    /// What a file may allow whose group or ACL could name anybody.
    pub fn for_anybody(&self) -> Self {
        self.without_acl().for_other_group()
    }
}
