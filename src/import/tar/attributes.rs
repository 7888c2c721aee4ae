//! The extended attributes and ACLs in a member's pax records.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;

use super::records::{Record, Records};
use crate::common::{ByteString, Escaped};
use crate::error::{Error, Result};
use crate::fs::{acl, group_id, user_id};
use crate::snapshot::{Xattr, sort_xattrs};

/// Parses `user:ann:rw-`, after which some programs put the number of that user.
fn parse_acl_entry(text: &str) -> Option<acl::Line> {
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
    Some(acl::Line { tag, id, rights: bit('r', 4) | bit('w', 2) | bit('x', 1) })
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
    Ok(acl::encode(&entries))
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
        let is_trivial = which == "access" && !has_mask(text);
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

/// The mode of a member with these records, of which `xattrs` have been kept.
///
/// If it has an ACL, the bits of the group are its mask, though bsdtar stores the group's own rights
/// there. If its ACL is lost, whom that kept out is unknown, and so only the owner keeps any rights.
pub(super) fn mode_for_acl(mode: u32, records: &Records, xattrs: &[Xattr]) -> u32 {
    let Some(access) = acl::access_lines(xattrs) else {
        let had_acl = records.get("SCHILY.acl.access").is_some_and(has_mask)
            || records.iter().any(|record| record.key.ends_with(acl::ACCESS));
        return if had_acl { mode & !0o077 } else { mode };
    };
    match access.iter().find(|line| line.tag == acl::MASK) {
        Some(mask) => mode & !0o070 | u32::from(mask.rights) << 3,
        None => mode,
    }
}

/// Whether the text of an ACL has a mask, as every ACL has that says more than a mode can.
fn has_mask(text: &[u8]) -> bool {
    text.windows(5).any(|word| word == b"mask:")
}
