//! Tells from a file's status whether it looks changed since the parent snapshot.

use super::BackupOptions;
use crate::ingest::Change;
use crate::snapshot::Entry;
use crate::sys::Status;

impl BackupOptions {
    /// Whether a file's ctime counts. As in restic, ignoring the inode ignores the ctime too, since
    /// what changes one changes the other.
    pub(super) fn heeds_ctime(&self) -> bool {
        !self.ignore_ctime && !self.ignore_inode
    }

    pub(super) fn has_same_stamps(&self, before: &Entry, status: &Status) -> bool {
        before.mtime == status.mtime
            && (self.ignore_inode || before.inode == status.identity.inode)
            && (!self.heeds_ctime() || before.ctime == status.ctime)
    }

    /// How to count a file that has this `status`, and was `before` in the parent.
    pub(super) fn change(&self, before: Option<&Entry>, status: &Status) -> Change {
        let Some(before) = before else { return Change::New };
        match before.file() {
            Some(content)
                if content.size() == status.size && self.has_same_stamps(before, status) =>
            {
                Change::UnmodifiedIfContent { body: before.body.clone(), earlier_entry: None }
            }
            _ => Change::Changed,
        }
    }
}
