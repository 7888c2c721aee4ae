//! The kernel's encoding of an ACL: a version, and then a tag, rights and an id for each entry.

pub const VERSION: u32 = 2;

pub const OWNER: u8 = 0x01;
pub const NAMED_USER: u8 = 0x02;
pub const OWNING_GROUP: u8 = 0x04;
pub const NAMED_GROUP: u8 = 0x08;
pub const MASK: u8 = 0x10;
pub const OTHERS: u8 = 0x20;

/// The id of an entry that names nobody.
pub const NO_ID: u32 = u32::MAX;
