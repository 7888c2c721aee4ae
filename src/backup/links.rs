//! The inodes with several names that a backup has met.

use foldhash::HashMap;

use crate::repo::content_name;
use crate::snapshot::LinkGroup;
use crate::sys::{Identity, Status};

/// Names outside the sources never come, so only this many entries are kept for their later
/// names. Those of further inodes are read like any other file.
const MOST_REMEMBERED: usize = 100_000;

/// An inode of which more names may come.
struct LinkedInode {
    group: LinkGroup,
    /// Tells a later name from a changed file, or a new one with the same inode number.
    version: u64,
    names_left: u32,
    /// Whether the pipeline keeps the entry of its first name.
    is_remembered: bool,
}

/// A name of an inode that has been saved under an earlier one.
pub(super) struct LaterName {
    pub group: LinkGroup,
    pub is_last: bool,
}

/// The group of a name that is saved in full.
pub(super) struct Membership {
    pub group: LinkGroup,
    /// Whether the pipeline is to keep this entry for the later names.
    pub should_remember: bool,
}

/// The inodes of which further names may still come.
#[derive(Default)]
pub(super) struct LinkedInodes {
    inodes: HashMap<Identity, LinkedInode>,
    remembered_count: usize,
}

/// A digest of the times and the size.
fn version(status: &Status) -> u64 {
    let ctime = status.ctime.as_nanoseconds() as u64;
    let mtime = status.mtime.as_nanoseconds() as u64;
    ctime ^ mtime.rotate_left(21) ^ status.size.rotate_left(42)
}

impl LinkedInodes {
    /// Counts a name whose inode's entry is remembered, so that it need not be read.
    pub fn later_name(&mut self, status: &Status) -> Option<LaterName> {
        if self.is_remembered(status) { self.count_name(status) } else { None }
    }

    /// Whether the pipeline has the entry of an earlier name of this inode.
    pub fn is_remembered(&self, status: &Status) -> bool {
        self.known(status).is_some_and(|inode| inode.is_remembered)
    }

    /// Counts a name that is being saved in full at `path`. Returns `None` if it is the only one.
    pub fn join_group(&mut self, status: &Status, path: &[u8]) -> Option<Membership> {
        if status.links < 2 {
            return None;
        }
        if self.known(status).is_some_and(|inode| !inode.is_remembered) {
            return Some(Membership {
                group: self.count_name(status)?.group,
                should_remember: false,
            });
        }
        let names_left = u32::try_from(status.links - 1).ok()?;
        // It is named after its first path, which stays the same where device numbers do not.
        let group = content_name(path).as_chunks().0[0];
        let is_remembered = self.remembered_count < MOST_REMEMBERED;
        if is_remembered {
            self.remembered_count += 1;
        }
        let inode = LinkedInode { group, version: version(status), names_left, is_remembered };
        self.inodes.insert(status.identity, inode);
        Some(Membership { group, should_remember: is_remembered })
    }

    fn known(&self, status: &Status) -> Option<&LinkedInode> {
        self.inodes.get(&status.identity).filter(|inode| inode.version == version(status))
    }

    /// Counts one more name of a known inode, and forgets the inode after its last.
    fn count_name(&mut self, status: &Status) -> Option<LaterName> {
        let inode = self.inodes.get_mut(&status.identity)?;
        inode.names_left -= 1;
        let name = LaterName { group: inode.group, is_last: inode.names_left == 0 };
        if name.is_last {
            self.remembered_count -= usize::from(inode.is_remembered);
            self.inodes.remove(&status.identity);
        }
        Some(name)
    }
}
