//! The names that a folder had when it was archived, which GNU tar and star record in an incremental
//! dump. They tell what the archive lacks.

use super::records::Records;

/// The marks of GNU tar's entries that are about renamed folders, and are no names in this one.
const RENAME_MARKS: [u8; 3] = [b'R', b'T', b'X'];

/// Entries of a one-byte mark, a name and a NUL. An empty entry ends them.
#[derive(Default)]
pub(super) struct Listing(pub Vec<u8>);

impl Listing {
    /// The listing in a pax header. It is empty if there is none.
    pub fn in_records(records: &Records) -> Self {
        let bytes = records.get("GNU.dumpdir").or(records.get("SCHILY.dir"));
        Self(bytes.unwrap_or_default().to_vec())
    }

    /// The marks also say which names are in the archive, but star does not set them, and GNU tar
    /// sets them before it has tried to read the files.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        let entries = self.0.split(|&byte| byte == 0).map_while(<[u8]>::split_first);
        entries
            .filter(|(mark, name)| !RENAME_MARKS.contains(mark) && !matches!(*name, b"." | b".."))
            .map(|(_, name)| name)
    }
}
