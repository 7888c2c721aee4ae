//! A store that only pretends to change. A dry run can be the real operation against it, so the
//! two cannot disagree.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use tempfile::TempDir;

use crate::repo::{Keys, PackHeader, PackId, PackKind, Repository};
use crate::runtime::parallel::lock;
use crate::store::{
    Bytes, FileKind, ListedFile, LocalStore, Store, StoreError, StoreErrorKind, StoreResult,
};

#[derive(Clone, Copy)]
enum Change {
    Written { size: u64 },
    Removed,
}

/// A store that reads from the real one, and keeps all changes to itself.
struct DryRunStore {
    real: Arc<dyn Store>,
    keys: Arc<Keys>,
    /// Whether new file data may be read again: as the bases of deltas, or for its parity.
    rereads_data: bool,
    changes: Mutex<BTreeMap<(FileKind, String), Change>>,
    /// Holds the written files. It is made when the first is written.
    scratch: Mutex<Option<TempDir>>,
}

impl Repository {
    /// The same repository, but whatever is done to it goes to temporary files. It has an index of
    /// its own, and sees no other process's leases.
    pub fn for_dry_run(&self) -> Self {
        let config = self.config();
        self.pretending(config.format.has_deltas() || config.parity.is_some())
    }

    /// The same, for a run that reads back all that it has pretended to write.
    pub fn for_trial(&self) -> Self {
        self.pretending(true)
    }

    fn pretending(&self, rereads_data: bool) -> Self {
        self.in_store(Arc::new(DryRunStore {
            real: self.store.clone(),
            keys: self.keys.clone(),
            rereads_data,
            changes: Mutex::default(),
            scratch: Mutex::default(),
        }))
    }
}

impl DryRunStore {
    /// How many bytes at the start of a file nothing will read again. Without deltas or parity, a repair
    /// reads only the table of a new pack of file data, so the frames need take no room.
    fn unneeded_bytes(&self, kind: FileKind, name: &str, data: &[u8]) -> usize {
        if kind != FileKind::Pack || self.rereads_data {
            return 0;
        }
        let Some(id) = PackId::parse(name) else { return 0 };
        match PackHeader::decode(&self.keys, id, data.len() as u64, data) {
            Ok(header) if header.table.kind == PackKind::Data => {
                header.table.frames.iter().map(|frame| frame.stored_len as usize).sum()
            }
            _ => 0,
        }
    }

    fn write(&self, kind: FileKind, name: &str, data: &[u8]) -> io::Result<()> {
        let path = match &mut *lock(&self.scratch) {
            Some(scratch) => scratch.path().join(kind.path(name)),
            none => none.insert(tempfile::tempdir()?).path().join(kind.path(name)),
        };
        if let Some(folder) = path.parent() {
            std::fs::create_dir_all(folder)?;
        }
        let start = self.unneeded_bytes(kind, name, data);
        File::create(path)?.write_all_at(&data[start..], start as u64)
    }

    fn record(&self, kind: FileKind, name: &str, change: Change) {
        lock(&self.changes).insert((kind, name.to_owned()), change);
    }
}

impl Store for DryRunStore {
    fn create(&self) -> StoreResult<()> {
        Ok(())
    }

    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        if kind == FileKind::Damaged {
            return Ok(());
        }
        // A lease is only ever listed, and a dry run that writes no more needs no temporary folder.
        if kind != FileKind::Lock {
            self.write(kind, name, &data)
                .map_err(|error| StoreError::io("write a temporary file for the dry run", error))?;
        }
        self.record(kind, name, Change::Written { size: data.len() as u64 });
        Ok(())
    }

    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.put(kind, name, data)
    }

    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        let change = lock(&self.changes).get(&(kind, name.to_owned())).copied();
        let scratch = lock(&self.scratch).as_ref().map(|scratch| LocalStore::new(scratch.path()));
        match (change, scratch) {
            (None, _) => self.real.get(kind, name, offset, len),
            (Some(Change::Written { .. }), Some(scratch)) => scratch.get(kind, name, offset, len),
            _ => {
                Err(StoreError::new(StoreErrorKind::NotFound, format!("{name} would be set aside")))
            }
        }
    }

    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        let mut files = if kind == FileKind::Lock { Vec::new() } else { self.real.list(kind)? };
        let changes = lock(&self.changes);
        files.retain(|file| !changes.contains_key(&(kind, file.name.clone())));
        for ((changed_kind, name), change) in changes.iter() {
            if let Change::Written { size } = *change
                && *changed_kind == kind
            {
                files.push(ListedFile { name: name.clone(), size, modified: None });
            }
        }
        Ok(files)
    }

    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()> {
        self.record(kind, name, Change::Removed);
        Ok(())
    }

    fn set_aside(&self, kind: FileKind, name: &str, _new_name: &str) -> StoreResult<()> {
        self.delete(kind, name)
    }

    fn local_path(&self) -> Option<&Path> {
        self.real.local_path()
    }
}
