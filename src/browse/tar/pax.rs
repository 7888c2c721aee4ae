//! The extended header that goes before each member of a pax archive.

use std::fmt::Write as _;

use crate::fs::acl;
use crate::snapshot::{Entry, Xattr};

const NANOSECONDS_PER_SECOND: i128 = 1_000_000_000;

/// The records of one extended header, each as `LENGTH KEY=VALUE` and a line end.
#[derive(Default)]
pub(super) struct PaxRecords {
    pub bytes: Vec<u8>,
}

impl PaxRecords {
    /// The records for an entry's exact time, its owner and its extended attributes.
    pub fn of(entry: &Entry) -> Self {
        let mut records = Self::default();
        let time = entry.mtime.as_nanoseconds();
        let sign = if time < 0 { "-" } else { "" };
        let seconds = time.abs() / NANOSECONDS_PER_SECOND;
        let fraction = time.abs() % NANOSECONDS_PER_SECOND;
        records.add(b"mtime", format!("{sign}{seconds}.{fraction:09}"));
        records.add(b"uid", entry.uid.to_string());
        records.add(b"gid", entry.gid.to_string());
        for xattr in &entry.xattrs {
            records.add_xattr(xattr);
        }
        records
    }

    pub fn add(&mut self, key: &[u8], value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        let without_length = key.len() + value.len() + " =\n".len();
        // The length counts its own digits, and they may push it past a power of ten.
        let digits = |number: usize| number.to_string().len();
        let length = without_length + digits(without_length + digits(without_length));
        self.bytes.extend([format!("{length} ").as_bytes(), key, b"=", value, b"\n"].concat());
    }

    fn add_xattr(&mut self, xattr: &Xattr) {
        let mut key = b"SCHILY.xattr.".to_vec();
        for &byte in xattr.name.iter() {
            match byte {
                b'%' | b'=' => key.extend(format!("%{byte:02X}").bytes()),
                _ => key.push(byte),
            }
        }
        self.add(&key, &xattr.value[..]);
        if let Some(which) = xattr.name.strip_prefix(b"system.posix_acl_") {
            self.add(&[b"SCHILY.acl.", which].concat(), acl_text(&xattr.value));
        }
    }
}

/// The text form of an ACL in the kernel's encoding.
fn acl_text(value: &[u8]) -> String {
    let mut text = String::new();
    for acl::Line { tag, id, rights } in acl::decode(value) {
        let class = match tag {
            acl::OWNER | acl::NAMED_USER => "user",
            acl::OWNING_GROUP | acl::NAMED_GROUP => "group",
            acl::MASK => "mask",
            _ => "other",
        };
        let who = match tag {
            acl::NAMED_USER | acl::NAMED_GROUP => id.to_string(),
            _ => String::new(),
        };
        let letter = |bit: u8, letter: char| if rights & bit == 0 { '-' } else { letter };
        let _ =
            writeln!(text, "{class}:{who}:{}{}{}", letter(4, 'r'), letter(2, 'w'), letter(1, 'x'));
    }
    text
}
