//! The config, the keys and the snapshots, with their second copies.
//!
//! A copy is written after its file and removed before it. So a copy without its file shows that the
//! file was lost, except in format 1: seqbak 1.0 removes snapshots and keys, and leaves their copies.

use bytes::Bytes;

use super::Mendings;
use crate::error::{Error, Result, damaged};
use crate::repo::open::LARGEST_CONFIG;
use crate::repo::read::reread::read_range;
use crate::repo::record::LARGEST_RECORD;
use crate::repo::{
    CONFIG_NAME, Config, Format, KeyId, Lease, Repository, SnapshotId, content_name,
};
use crate::store::{FileKind, Store, StoreErrorKind};

const LARGEST_KEY: u64 = 1 << 16;

/// A file that has a whole second copy in the place of parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SmallFile {
    Config,
    Key(KeyId),
    Snapshot(SnapshotId),
}

impl SmallFile {
    pub const LARGEST_SNAPSHOT: u64 = LARGEST_RECORD as u64 + 64;

    /// The key or snapshot that has this name in its own folder.
    pub fn named(kind: FileKind, name: &str) -> Option<Self> {
        match kind {
            FileKind::Key => KeyId::parse(name).map(Self::Key),
            FileKind::Snapshot => SnapshotId::parse(name).map(Self::Snapshot),
            _ => None,
        }
    }

    /// The file whose copy has this name.
    pub fn with_copy_named(name: &str) -> Option<Self> {
        match name.split_once('-') {
            Some(("key", id)) => Self::named(FileKind::Key, id),
            Some(("snapshot", id)) => Self::named(FileKind::Snapshot, id),
            _ => (name == CONFIG_NAME).then_some(Self::Config),
        }
    }

    pub fn snapshot_id(self) -> Option<SnapshotId> {
        if let Self::Snapshot(id) = self { Some(id) } else { None }
    }

    pub fn kind(self) -> FileKind {
        match self {
            Self::Config => FileKind::Top,
            Self::Key(_) => FileKind::Key,
            Self::Snapshot(_) => FileKind::Snapshot,
        }
    }

    pub fn name(self) -> String {
        match self {
            Self::Config => CONFIG_NAME.to_owned(),
            Self::Key(id) => id.to_string(),
            Self::Snapshot(id) => id.to_string(),
        }
    }

    pub fn copy_name(self) -> String {
        match self {
            Self::Config => CONFIG_NAME.to_owned(),
            Self::Key(id) => format!("key-{id}"),
            Self::Snapshot(id) => format!("snapshot-{id}"),
        }
    }

    pub fn largest_size(self) -> u64 {
        match self {
            Self::Config => LARGEST_CONFIG,
            Self::Key(_) => LARGEST_KEY,
            Self::Snapshot(_) => Self::LARGEST_SNAPSHOT,
        }
    }

    fn read_from(self, store: &dyn Store, kind: FileKind, name: &str) -> Result<Vec<u8>> {
        let bytes = read_range(store, kind, name, 0, self.largest_size())?;
        match self {
            Self::Config if Config::is_intact(&bytes) => Ok(bytes),
            Self::Config => Err(Error::damaged("its checksum does not match")),
            _ if hex::encode(content_name(&bytes)) == self.name() => Ok(bytes),
            _ => Err(Error::damaged("its content does not match its name")),
        }
    }

    /// Its bytes, if the file itself is intact.
    pub fn read_original(self, store: &dyn Store) -> Result<Vec<u8>> {
        self.read_from(store, self.kind(), &self.name())
    }

    /// Its bytes, if its copy is intact.
    pub fn read_copy(self, store: &dyn Store) -> Result<Vec<u8>> {
        self.read_from(store, FileKind::Copy, &self.copy_name())
    }

    /// The copy is looked for whatever the config says, since another process may have changed that.
    pub(in crate::repo) fn delete_from(self, store: &dyn Store) -> Result<()> {
        store.delete(FileKind::Copy, &self.copy_name())?;
        Ok(store.delete(self.kind(), &self.name())?)
    }

    /// Its bytes from the copy, after reading the file itself has ended in `error`.
    pub(in crate::repo) fn fall_back(
        self,
        store: &dyn Store,
        mendings: &Mendings,
        error: Error,
    ) -> Result<Vec<u8>> {
        let is_missing = error.is_store(StoreErrorKind::NotFound);
        let bytes = match self.read_copy(store) {
            Ok(bytes) => bytes,
            Err(copy_error) if copy_error.is_store(StoreErrorKind::NotFound) => return Err(error),
            // "Not found" would pass for a file that has been removed on purpose.
            Err(copy_error) if copy_error.is_damage() && is_missing => {
                return damaged(format!("only its second copy is left, and {copy_error}"));
            }
            Err(copy_error) if copy_error.is_damage() => return Err(error),
            Err(copy_error) => return Err(copy_error),
        };
        let state = if is_missing { "missing" } else { "damaged" };
        mendings.warn_once(self.kind().path(&self.name()), state, "its second copy");
        Ok(bytes)
    }
}

/// Reads and writes the small files of one repository, and keeps their copies in step.
pub struct SmallFiles<'a> {
    pub(in crate::repo) store: &'a dyn Store,
    pub(in crate::repo) config: Config,
    pub(in crate::repo) mendings: &'a Mendings,
}

impl Repository {
    pub fn small_files(&self) -> SmallFiles<'_> {
        SmallFiles { store: &*self.store, config: self.config(), mendings: &self.mendings }
    }
}

impl SmallFiles<'_> {
    fn has_copies(&self) -> bool {
        self.config.parity.is_some()
    }

    fn copy_stands_for_lost_file(&self) -> bool {
        self.has_copies() && self.config.format != Format::V1
    }

    /// The keys or the snapshots, sorted.
    pub fn list(&self, kind: FileKind) -> Result<Vec<SmallFile>> {
        let listed = self.store.list(kind)?;
        let mut files: Vec<SmallFile> =
            listed.iter().filter_map(|file| SmallFile::named(kind, &file.name)).collect();
        // Second, so that a file which is being removed is not taken for lost.
        if self.copy_stands_for_lost_file() {
            files.extend(self.list_copies()?.into_iter().filter(|file| file.kind() == kind));
        }
        files.sort();
        files.dedup();
        Ok(files)
    }

    /// The files that have a copy.
    pub fn list_copies(&self) -> Result<Vec<SmallFile>> {
        let listed = self.store.list(FileKind::Copy)?;
        Ok(listed.iter().filter_map(|file| SmallFile::with_copy_named(&file.name)).collect())
    }

    pub fn read(&self, file: SmallFile) -> Result<Vec<u8>> {
        let error = match file.read_original(self.store) {
            Err(error) if error.is_damage() => error,
            result => return result,
        };
        let is_missing = error.is_store(StoreErrorKind::NotFound);
        let may_use_copy = if is_missing && file != SmallFile::Config {
            self.copy_stands_for_lost_file()
        } else {
            self.has_copies()
        };
        if may_use_copy { file.fall_back(self.store, self.mendings, error) } else { Err(error) }
    }

    /// Stores a new file.
    pub(in crate::repo) fn put(&self, file: SmallFile, bytes: Bytes) -> Result<()> {
        self.store.put(file.kind(), &file.name(), bytes.clone())?;
        if self.has_copies() {
            self.store.put(FileKind::Copy, &file.copy_name(), bytes)?;
        }
        Ok(())
    }

    /// Removes the copies that stand for nothing.
    /// Returns how many there were.
    pub fn delete_stray_copies(&self, lease: &Lease) -> Result<usize> {
        let mut strays = self.list_copies()?;
        let mut wanted = Vec::new();
        if self.has_copies() {
            wanted = self.all()?;
        }
        strays.retain(|file| wanted.binary_search(file).is_err());
        for stray in &strays {
            lease.confirm()?.delete(FileKind::Copy, &stray.copy_name())?;
        }
        Ok(strays.len())
    }

    /// The config, the keys and the snapshots, sorted.
    pub fn all(&self) -> Result<Vec<SmallFile>> {
        Ok([vec![SmallFile::Config], self.list(FileKind::Key)?, self.list(FileKind::Snapshot)?]
            .concat())
    }
}
