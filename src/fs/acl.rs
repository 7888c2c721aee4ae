//! The kernel's encoding of an ACL: a version, and then a tag, rights and an id for each entry.

use bytes::BufMut;

use crate::common::ByteString;
use crate::snapshot::Xattr;

/// The extended attribute with a file's own ACL.
pub const ACCESS: &[u8] = b"system.posix_acl_access";

pub const VERSION: u32 = 2;

pub const OWNER: u8 = 0x01;
pub const NAMED_USER: u8 = 0x02;
pub const OWNING_GROUP: u8 = 0x04;
pub const NAMED_GROUP: u8 = 0x08;
pub const MASK: u8 = 0x10;
pub const OTHERS: u8 = 0x20;

/// The id of an entry that names nobody.
pub const NO_ID: u32 = u32::MAX;

/// One line of an ACL. The order of the fields is the one that the kernel wants the lines in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Line {
    pub tag: u8,
    pub id: u32,
    /// Read, write and execute, as in a mode.
    pub rights: u8,
}

/// The lines of the file's own ACL among its `xattrs`, if it has one.
pub fn access_lines(xattrs: &[Xattr]) -> Option<Vec<Line>> {
    xattrs.iter().find(|xattr| xattr.name[..] == *ACCESS).map(|xattr| decode(&xattr.value))
}

pub fn decode(value: &[u8]) -> Vec<Line> {
    let (lines, _) = value.get(4..).unwrap_or_default().as_chunks::<8>();
    let line = |&[tag, _, rights, _, id @ ..]: &[u8; 8]| Line {
        tag,
        id: u32::from_le_bytes(id),
        rights: rights & 0o7,
    };
    lines.iter().map(line).collect()
}

pub fn encode(lines: &[Line]) -> ByteString {
    let mut value = Vec::new();
    value.put_u32_le(VERSION);
    for line in lines {
        value.put_u16_le(line.tag.into());
        value.put_u16_le(line.rights.into());
        value.put_u32_le(line.id);
    }
    ByteString(value)
}
