//! The files of checkpoints. They have no second copies, since losing one costs only time.

use super::read::reread::read_range;
use super::{Purpose, Repository, SmallFile, SnapshotId, content_name};
use crate::error::{Result, damaged};
use crate::store::FileKind;

impl Repository {
    pub fn checkpoint_ids(&self) -> Result<Vec<SnapshotId>> {
        let files = self.store.list(FileKind::Checkpoint)?;
        Ok(files.iter().filter_map(|file| SnapshotId::parse(&file.name)).collect())
    }

    /// The record in a checkpoint's file.
    pub fn read_checkpoint(&self, id: SnapshotId) -> Result<Vec<u8>> {
        let most = SmallFile::LARGEST_SNAPSHOT;
        let mut file = read_range(&*self.store, FileKind::Checkpoint, &id.to_string(), 0, most)?;
        if content_name(&file) != id.0 {
            return damaged("its content does not match its name");
        }
        Ok(self.keys.open_file(Purpose::Checkpoint, &mut file)?.to_vec())
    }

    /// Only a transaction calls this.
    pub fn write_checkpoint(&self, record: &[u8]) -> Result<SnapshotId> {
        let file = self.keys.seal_file(Purpose::Checkpoint, record)?;
        let id = SnapshotId(content_name(&file));
        self.store.put(FileKind::Checkpoint, &id.to_string(), file.into())?;
        Ok(id)
    }
}
