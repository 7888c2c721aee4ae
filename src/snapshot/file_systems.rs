//! The file systems that a backup read. `restore --delete` deletes on no others.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Snapshot;
use crate::common::ByteString;
use crate::error::Result;
use crate::repo::record::{self, Extension};

const EXTENSION_NAME: &str = "file-systems";
/// Folders beyond this many bytes of records count as not read, which only spares them.
const LARGEST_LIST: usize = 2 << 20;

/// The file system that a folder is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileSystem {
    /// Tells it from others, and means something only on the machine that it is from.
    pub id: [u8; 16],
    /// The folder's inode number, if a mount or a btrfs subvolume starts there.
    pub top_inode: Option<u64>,
}

/// The file system of each source folder and each mount point that a backup read, by that
/// folder's path in the snapshot.
#[derive(Clone, Debug, Default)]
pub struct FileSystems {
    by_path: BTreeMap<ByteString, FileSystem>,
    bytes: usize,
}

impl FileSystems {
    pub fn insert(&mut self, path: ByteString, file_system: FileSystem) {
        self.bytes += path.len() + size_of::<FileSystem>();
        if self.bytes <= LARGEST_LIST {
            self.by_path.insert(path, file_system);
        }
    }

    pub fn get(&self, path: &[u8]) -> Option<FileSystem> {
        self.by_path.get(&path.into()).copied()
    }

    /// Those that start at their folder, with its path.
    pub fn mount_points(&self) -> impl Iterator<Item = (&ByteString, FileSystem)> {
        let all = self.by_path.iter().map(|(path, file_system)| (path, *file_system));
        all.filter(|(_, file_system)| file_system.top_inode.is_some())
    }

    pub fn to_extension(&self) -> Result<Extension> {
        Extension::optional(EXTENSION_NAME, &self.by_path)
    }
}

impl Snapshot {
    /// The file systems that the backup read, or `None` if the snapshot does not say, as those of
    /// seqbak 1.0 do not.
    pub fn file_systems(&self) -> Result<Option<FileSystems>> {
        let Some(value) = self.extension(EXTENSION_NAME) else { return Ok(None) };
        Ok(Some(FileSystems { by_path: record::decode(value)?, bytes: value.len() }))
    }
}
