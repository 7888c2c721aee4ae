//! The extended attributes and ACLs in a member's pax records.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use bytes::BufMut;

use super::records::{Record, Records};
use crate::common::{ByteString, Escaped};
use crate::error::{Error, Result};
use crate::fs::{acl, group_id, user_id};
use crate::snapshot::{Xattr, sort_xattrs};

/// One line of an ACL. The order of the fields is the one that the kernel wants the lines in.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct AclEntry {
    tag: u8,
    id: u32,
    rights: u8,
}

/// Parses `user:ann:rw-`, after which some programs put the number of that user.
fn parse_acl_entry(text: &str) -> Option<AclEntry> {
    let without_comment = text.split('#').next()?;
    let fields: Vec<&str> = without_comment.trim().split(':').collect();
    let [class, name, letters, given_id @ ..] = &fields[..] else { return None };
    let id_of = |look_up: fn(&[u8]) -> Option<u32>| {
        given_id.first().unwrap_or(name).parse().ok().or_else(|| look_up(name.as_bytes()))
    };
    let (tag, id) = match (*class, name.is_empty()) {
        ("user" | "u", true) => (acl::OWNER, acl::NO_ID),
        ("user" | "u", false) => (acl::NAMED_USER, id_of(user_id)?),
        ("group" | "g", true) => (acl::OWNING_GROUP, acl::NO_ID),
        ("group" | "g", false) => (acl::NAMED_GROUP, id_of(group_id)?),
        ("mask" | "m", true) => (acl::MASK, acl::NO_ID),
        ("other" | "o", true) => (acl::OTHERS, acl::NO_ID),
        _ => return None,
    };
    let bit = |letter: char, bit: u8| if letters.contains(letter) { bit } else { 0 };
    Some(AclEntry { tag, id, rights: bit('r', 4) | bit('w', 2) | bit('x', 1) })
}

/// An ACL in the kernel's encoding, from its text.
fn encode_acl(text: &[u8]) -> Result<ByteString> {
    let text = String::from_utf8_lossy(text);
    let mut entries = Vec::new();
    for line in text.split([',', '\n']).filter(|line| !line.trim().is_empty()) {
        let shown = Escaped(line.as_bytes());
        let unusable = || {
            Error::damaged(format!("its ACL has \"{shown}\", which is malformed or unknown here"))
        };
        entries.push(parse_acl_entry(line).ok_or_else(unusable)?);
    }
    entries.sort();
    let mut value = Vec::new();
    value.put_u32_le(acl::VERSION);
    for AclEntry { tag, id, rights } in entries {
        value.put_u16_le(tag.into());
        value.put_u16_le(rights.into());
        value.put_u32_le(id);
    }
    Ok(ByteString(value))
}

/// A key cannot have `=` in it, so that and `%` are written in hexadecimal.
fn decode_name(mut key: &[u8]) -> ByteString {
    let mut name = Vec::new();
    while let Some((&first, rest)) = key.split_first() {
        let mut decoded = [first];
        let is_escape = first == b'%'
            && rest
                .get(..2)
                .is_some_and(|digits| hex::decode_to_slice(digits, &mut decoded).is_ok());
        name.push(if is_escape { decoded[0] } else { first });
        key = if is_escape { &rest[2..] } else { rest };
    }
    ByteString(name)
}

/// The attributes of a member, and what is wrong with those that had to be left out.
pub(super) struct Attributes {
    pub xattrs: Vec<Xattr>,
    pub flaw: Option<Error>,
}

pub(super) fn attributes_of(records: &Records) -> Attributes {
    let mut xattrs = Vec::new();
    let mut flaw = None;
    for Record { key, value } in records.iter().rev() {
        if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") {
            xattrs.push(Xattr { name: decode_name(name), value: value[..].into() });
        } else if let Some(name) = key.strip_prefix(b"LIBARCHIVE.xattr.") {
            match BASE64_STANDARD_NO_PAD
                .decode(value.split(|&byte| byte == b'=').next().unwrap_or_default())
            {
                Ok(value) => {
                    xattrs.push(Xattr { name: decode_name(name), value: ByteString(value) })
                }
                Err(_) => {
                    flaw = Some(Error::damaged("one of its extended attributes is malformed"))
                }
            }
        } else if key == b"RHT.security.selinux" {
            xattrs.push(Xattr { name: "security.selinux".into(), value: value[..].into() });
        }
    }
    for which in ["access", "default"] {
        let name = ByteString::from(format!("system.posix_acl_{which}").as_str());
        let Some(text) = records.get(&format!("SCHILY.acl.{which}")) else { continue };
        // GNU tar also writes the ACL that only repeats the mode.
        let is_trivial = which == "access" && !text.windows(5).any(|word| word == b"mask:");
        if is_trivial || xattrs.iter().any(|xattr| xattr.name == name) {
            continue;
        }
        match encode_acl(text) {
            Ok(value) => xattrs.push(Xattr { name, value }),
            Err(error) => flaw = Some(error),
        }
    }
    match sort_xattrs(xattrs) {
        Ok(xattrs) => Attributes { xattrs, flaw },
        Err(error) => Attributes { xattrs: Vec::new(), flaw: Some(error) },
    }
}

/// The mode of a file with these attributes. If it has an ACL, the bits of the group are its mask,
/// though bsdtar stores the group's own rights there.
pub(super) fn with_acl_mask(mode: u32, xattrs: &[Xattr]) -> u32 {
    let access = xattrs.iter().find(|xattr| xattr.name[..] == *b"system.posix_acl_access");
    let entries = access.and_then(|xattr| xattr.value.get(4..)).unwrap_or_default();
    match entries.as_chunks::<8>().0.iter().find(|[tag, ..]| *tag == acl::MASK) {
        Some([_, _, rights, ..]) => mode & !0o070 | u32::from(rights & 7) << 3,
        None => mode,
    }
}
