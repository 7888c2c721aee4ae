//! The folder that is restored into, and the ways to reach and name things in it.

mod layout;
mod names;
pub(super) mod nodes;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

pub(super) use layout::{Cursor, Folder, FolderNumber, Layout, Protection, ROOT, TargetName};
pub(super) use names::{WorkingNames, name_for_displaced};
use rustix::fs::{Mode, OFlags};

use crate::sys::Status;

/// The target as the restore's own thread sees it.
pub(super) struct Target {
    pub layout: Layout,
    pub cursor: Cursor,
    /// Its path, if this restore has created it.
    created: Option<PathBuf>,
}

impl Target {
    pub fn new(path: &Path, root: Folder, is_new: bool) -> Self {
        let mut layout = Layout::default();
        layout.add(root);
        Self { layout, cursor: Cursor::new(path), created: is_new.then(|| path.to_owned()) }
    }

    /// A handle on a folder, good for the `*at` calls.
    pub fn enter(&mut self, folder: FolderNumber) -> io::Result<BorrowedFd<'_>> {
        self.cursor.go(&self.layout, folder)
    }

    /// A handle on a folder that is also good for listing it and for setting its metadata.
    pub fn open(&mut self, folder: FolderNumber) -> io::Result<OwnedFd> {
        open_for_reading(self.enter(folder)?)
    }

    /// What has this name in the target now.
    pub fn existing(&mut self, folder: FolderNumber, name: &[u8]) -> io::Result<Option<Status>> {
        if !self.layout[folder].existed {
            return Ok(None);
        }
        match Status::at(self.enter(folder)?, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            status => status.map(Some),
        }
    }

    pub fn remove_if_new_and_empty(&self) {
        if let Some(path) = &self.created {
            let _ = std::fs::remove_dir(path);
        }
    }
}

/// Opens a folder again, for more than the `*at` calls.
pub(super) fn open_for_reading(folder: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(folder, ".", flags, Mode::empty())?)
}
