//! The only way to delete or replace a repository's files.

use super::{Access, Lease};
use crate::error::{Result, refused};
use crate::repo::{ForgottenRecord, SmallFile, SnapshotId};
use crate::store::{Bytes, FileKind, Store, is_temporary};

/// A lease that has just been seen to stand. Confirm it again after anything slow: this machine may
/// have slept meanwhile.
#[derive(Clone, Copy)]
pub struct Held<'a>(pub(super) &'a Lease);

impl Held<'_> {
    /// A running backup may rely on any file but a snapshot or checkpoint, so changing one needs all others out.
    fn store_for(&self, kind: FileKind) -> Result<&dyn Store> {
        if self.0.access != Access::Exclusive {
            return refused(format!("changing {} needs an exclusive lease", kind.path("*")));
        }
        Ok(&*self.0.store)
    }

    /// A prune may delete what holds no data of its own. For packs it needs a `Clearance`.
    pub fn delete(&self, kind: FileKind, name: &str) -> Result<()> {
        let is_litter = matches!(kind, FileKind::Parity | FileKind::Copy) || is_temporary(name);
        if self.0.access == Access::Pruning && is_litter {
            return Ok(self.0.store.delete(kind, name)?);
        }
        Ok(self.store_for(kind)?.delete(kind, name)?)
    }

    /// Writes a file that is named by its content, whether or not it is there.
    pub fn put(&self, kind: FileKind, name: &str, bytes: Bytes) -> Result<()> {
        Ok(self.store_for(kind)?.put(kind, name, bytes)?)
    }

    pub fn replace(&self, kind: FileKind, name: &str, bytes: Bytes) -> Result<()> {
        Ok(self.store_for(kind)?.replace(kind, name, bytes)?)
    }

    /// Moves a file to the `damaged` folder.
    pub fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> Result<()> {
        Ok(self.store_for(kind)?.set_aside(kind, name, new_name)?)
    }

    /// Deletes a snapshot and its copy. A shared lease is enough, since a run may have to take its
    /// own snapshot back.
    pub fn delete_snapshot(&self, id: SnapshotId) -> Result<()> {
        SmallFile::Snapshot(id).delete_from(&*self.0.store)
    }

    /// Deletes a checkpoint. Any lease is enough, since no run relies on one.
    pub fn delete_checkpoint(&self, id: SnapshotId) -> Result<()> {
        Ok(self.0.store.delete(FileKind::Checkpoint, &id.to_string())?)
    }

    /// Keeps the `file` of a snapshot that is about to be deleted.
    pub fn keep_forgotten(&self, record: ForgottenRecord, file: Vec<u8>) -> Result<()> {
        Ok(self.0.store.put(FileKind::Forgotten, &record.name(), file.into())?)
    }

    pub fn delete_forgotten(&self, record: ForgottenRecord) -> Result<()> {
        Ok(self.0.store.delete(FileKind::Forgotten, &record.name())?)
    }

    pub(in crate::repo) fn delete_key(&self, key: SmallFile) -> Result<()> {
        key.delete_from(self.store_for(FileKind::Key)?)
    }
}
