//! A repository in a folder of this machine.

mod entry;
mod list;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use self::entry::{LocalEntry, open_new_folder, ownership};
use super::context::{StoreContext, cannot_sync};
use super::permissions::{Permissions, shuts_others_out};
use super::{
    Bytes, Disk, FileKind, ListedFile, RealDisk, Store, StoreError, StoreResult, temporary_name,
};
use crate::runtime::parallel::lock;
use crate::sys::close;

/// The kernel writes folders back within seconds; one untouched for this long is on the disk.
const SETTLED_AFTER: Duration = Duration::from_secs(600);

/// A store in a local folder.
pub struct LocalStore {
    top: PathBuf,
    disk: Arc<dyn Disk>,
    /// Where warnings go.
    context: Option<Arc<StoreContext>>,
    /// Held while folders are made, so that no thread uses one that lacks its permissions yet.
    making_folders: Mutex<()>,
}

impl LocalStore {
    pub fn new(top: impl Into<PathBuf>) -> Self {
        Self::on_disk(top, Arc::new(RealDisk))
    }

    pub fn on_disk(top: impl Into<PathBuf>, disk: Arc<dyn Disk>) -> Self {
        Self { top: top.into(), disk, context: None, making_folders: Mutex::default() }
    }

    pub(super) fn warning_to(self, context: Arc<StoreContext>) -> Self {
        Self { context: Some(context), ..self }
    }

    fn warn_once(&self, message: &str) {
        if let Some(context) = &self.context {
            context.warn_once(message);
        }
    }

    /// Turns the failure of a sync into a warning if the file system has no such thing.
    fn allow_no_sync(&self, synced: io::Result<()>) -> io::Result<()> {
        match synced.as_ref().err().and_then(Errno::from_io_error) {
            Some(Errno::NOTSUP | Errno::INVAL | Errno::NOSYS) => {
                self.warn_once(&cannot_sync(self.top.display()));
                Ok(())
            }
            _ => synced,
        }
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.allow_no_sync(self.disk.sync_folder(folder))
    }

    fn path(&self, kind: FileKind, name: &str) -> PathBuf {
        self.top.join(kind.path(name))
    }

    fn permissions(&self) -> io::Result<Permissions> {
        let examine = |path: &Path| match path.metadata() {
            Ok(found) => Ok(Some(ownership(&found))),
            Err(error) if is_not_found(&error) => Ok(None),
            Err(error) => Err(error),
        };
        Ok(Permissions::new(examine(&self.top.join("config"))?, examine(&self.top)?))
    }

    fn apply(&self, permissions: Permissions, file: &File, path: &Path) -> io::Result<()> {
        if !permissions.apply(&LocalEntry { file, path }, ownership(&file.metadata()?))? {
            self.warn_once(&shuts_others_out(self.top.display()));
        }
        Ok(())
    }

    /// Makes `folder` and its parents up to, but not including, `below`.
    fn make_folders(
        &self,
        folder: &Path,
        below: Option<&Path>,
        permissions: Permissions,
    ) -> io::Result<()> {
        let _alone = lock(&self.making_folders);
        let is_missing =
            |path: &&Path| !path.as_os_str().is_empty() && Some(*path) != below && !path.is_dir();
        let missing: Vec<&Path> = folder.ancestors().take_while(is_missing).collect();
        for folder in missing.into_iter().rev() {
            self.make_folder(folder, permissions)?;
            self.sync_folder(parent(folder))?;
        }
        Ok(())
    }

    fn make_folder(&self, folder: &Path, permissions: Permissions) -> io::Result<()> {
        match self.disk.make_folder(folder, permissions.folder_mode()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && folder.is_dir() => {
                return Ok(());
            }
            result => result?,
        }
        let applied =
            open_new_folder(folder).and_then(|open| self.apply(permissions, &open, folder));
        if applied.is_err() {
            // No later run would correct it.
            let _ = fs::remove_dir(folder);
        }
        applied
    }

    /// Makes a folder below the top one, with those above it.
    pub fn add_folder(&self, folder: &Path) -> io::Result<()> {
        self.make_folders(folder, Some(&self.top), self.permissions()?)
    }

    /// Writes a file as [`Store::put`] does, but fails if there is one of that name.
    pub fn add_file(&self, kind: FileKind, name: &str, data: &[u8]) -> io::Result<()> {
        self.write(kind, name, data, false)
    }

    /// Writes a new file, as far as the disk.
    fn write_new(&self, path: &Path, data: &[u8], permissions: Permissions) -> io::Result<()> {
        let file = self.disk.write_new(path, data, permissions.file_mode())?;
        self.apply(permissions, &file, path)?;
        self.allow_no_sync(self.disk.sync_file(path, &file))?;
        close(file)
    }

    fn write(&self, kind: FileKind, name: &str, data: &[u8], may_replace: bool) -> io::Result<()> {
        let path = self.path(kind, name);
        let temporary = self.path(kind, &temporary_name(name)?);
        let permissions = self.permissions()?;
        self.make_folders(parent(&path), Some(&self.top), permissions)?;
        let written = self
            .write_new(&temporary, data, permissions)
            .and_then(|()| self.disk.rename(&temporary, &path, may_replace));
        if written.is_err() {
            // What cannot be removed now is left for prune.
            let _ = self.disk.remove(&temporary);
        }
        written?;
        self.sync_folder(parent(&path))
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn is_not_found(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
}

fn read_range(path: &Path, offset: u64, len: u64) -> io::Result<Vec<u8>> {
    // Non-blocking, so that a FIFO in a file's place cannot hang us.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let mut file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    let len = len.min(file.metadata()?.len().saturating_sub(offset));
    let mut data = Vec::new();
    if len > 0 {
        data.try_reserve_exact(usize::try_from(len).map_err(io::Error::other)?)?;
        file.seek(SeekFrom::Start(offset))?;
        file.take(len).read_to_end(&mut data)?;
    }
    Ok(data)
}

fn failed(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> StoreError {
    move |error| StoreError::io(format_args!("{verb} {}", path.display()), error)
}

impl Store for LocalStore {
    fn create(&self) -> StoreResult<()> {
        self.make_folders(&self.top, None, Permissions::PRIVATE)
            .map_err(failed("create", &self.top))
    }

    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        let may_replace = kind != FileKind::Top;
        self.write(kind, name, &data, may_replace).map_err(failed("write", &self.path(kind, name)))
    }

    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.write(kind, name, &data, true).map_err(failed("replace", &self.path(kind, name)))
    }

    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        let path = self.path(kind, name);
        read_range(&path, offset, len).map_err(failed("read", &path))
    }

    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        list::list(&self.top, kind).map_err(failed("list", &self.top.join(kind.folder())))
    }

    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()> {
        let path = self.path(kind, name);
        match self.disk.remove(&path).and_then(|()| self.sync_folder(parent(&path))) {
            Err(error) if is_not_found(&error) => Ok(()),
            result => result.map_err(failed("delete", &path)),
        }
    }

    fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> StoreResult<()> {
        let from = self.path(kind, name);
        let to = self.path(FileKind::Damaged, new_name);
        self.permissions()
            .and_then(|permissions| self.make_folders(parent(&to), Some(&self.top), permissions))
            .and_then(|()| self.disk.rename(&from, &to, true))
            .and_then(|()| self.sync_folder(parent(&to)))
            .and_then(|()| self.sync_folder(parent(&from)))
            .map_err(failed("set aside", &from))
    }

    fn lacks_folder(&self, kind: FileKind) -> StoreResult<bool> {
        Ok(!self.top.join(kind.folder()).is_dir())
    }

    fn settle(&self) -> StoreResult<()> {
        let packs = self.top.join(FileKind::Pack.folder());
        let mut folders =
            list::subfolders(&self.top, FileKind::Pack).map_err(failed("list", &packs))?;
        let kinds = [FileKind::Pack, FileKind::Copy, FileKind::Snapshot, FileKind::Top];
        folders.extend(kinds.map(|kind| self.top.join(kind.folder())));
        for folder in folders {
            let Ok(metadata) = folder.metadata() else { continue };
            let age = metadata.modified().ok().and_then(|time| time.elapsed().ok());
            if metadata.is_dir() && age.is_none_or(|age| age < SETTLED_AFTER) {
                self.sync_folder(&folder).map_err(failed("sync", &folder))?;
            }
        }
        Ok(())
    }

    fn local_path(&self) -> Option<&Path> {
        Some(&self.top)
    }
}
