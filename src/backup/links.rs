//! The inodes with several names that a backup has met.

use foldhash::HashMap;

use crate::fs::{Identity, Status};
use crate::repo::content_name;

/// Names outside the sources never come, so only this many entries are kept for their later
/// names. Those of further inodes are read like any other file.
const MOST_REMEMBERED: usize = 100_000;

struct Linked {
    group: [u8; 16],
    /// Tells a later name from a changed file, or a new one with the same inode number.
    version: u64,
    names_left: u32,
    remembered: bool,
}

#[derive(Default)]
pub(super) struct Links {
    inodes: HashMap<Identity, Linked>,
    remembered: usize,
}

fn version(status: &Status) -> u64 {
    (status.ctime.as_nanoseconds() as u64)
        ^ (status.mtime.as_nanoseconds() as u64).rotate_left(21)
        ^ status.size.rotate_left(42)
}

impl Links {
    /// Counts one more name of a known inode. Returns its group, and whether it was the last.
    fn count(&mut self, status: &Status, remembered: bool) -> Option<([u8; 16], bool)> {
        let linked = self.inodes.get_mut(&status.identity)?;
        if linked.version != version(status) || linked.remembered != remembered {
            return None;
        }
        linked.names_left -= 1;
        let (group, last) = (linked.group, linked.names_left == 0);
        if last {
            self.inodes.remove(&status.identity);
            self.remembered -= usize::from(remembered);
        }
        Some((group, last))
    }

    /// If this is a further name of a remembered entry: its group, and whether it is the last.
    pub fn repeat(&mut self, status: &Status) -> Option<([u8; 16], bool)> {
        self.count(status, true)
    }

    /// The group of an entry that is being saved at `path`, and whether to remember that entry.
    pub fn join(&mut self, status: &Status, path: &[u8]) -> Option<([u8; 16], bool)> {
        let names_left =
            u32::try_from(status.links.checked_sub(1)?).ok().filter(|&others| others > 0)?;
        if let Some((group, _)) = self.count(status, false) {
            return Some((group, false));
        }
        // Named after its first path, which stays the same where device numbers do not.
        let (group, remembered) =
            (content_name(path).as_chunks().0[0], self.remembered < MOST_REMEMBERED);
        self.remembered += usize::from(remembered);
        self.inodes.insert(
            status.identity,
            Linked { group, version: version(status), names_left, remembered },
        );
        Some((group, remembered))
    }
}
