//! What a rewrite has left of one folder.

use crate::repo::{SnapshotId, content_name};
use crate::snapshot::{Body, Content, Entry, EntryCounts, Flags};

/// A digest of the paths that a folder has lost, at all depths. It is the same in any repository.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Losses([u8; 32]);

impl Losses {
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// Adds the losses `within` the entry `name`. If those are empty, the entry itself is lost.
    pub fn add(&mut self, name: &[u8], within: Self) {
        self.0 = content_name(&[&self.0, &within.0, name].concat());
    }

    /// The lineage of a snapshot after these losses. Snapshots of one lineage must hold
    /// the same files, so it is new; and it is the same wherever the same was taken out.
    pub fn lineage_after(self, lineage: SnapshotId) -> SnapshotId {
        SnapshotId(content_name(&[lineage.0, self.0].concat()))
    }
}

/// What has become of a folder's content.
#[derive(Clone)]
pub(super) struct NewFolder {
    pub content: Content,
    pub has_lost_entries: bool,
    pub losses: Losses,
    pub counts: EntryCounts,
}

impl NewFolder {
    pub fn put_into(self, mut entry: Entry) -> Entry {
        entry.body = Body::Folder(self.content);
        // So that `restore --delete` does not take the removed paths off the disk.
        if self.has_lost_entries {
            entry.flags.set(Flags::PARTIAL);
        }
        entry
    }
}
