//! What a scan of the sources finds.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::fs::CWD;

use super::renames::{Reached, Renames};
use crate::common::ByteString;
use crate::fs::{EntryPaths, FolderHandle, chattr, open_device, open_file};
use crate::snapshot::{Entry, FileSystem, Flags, Omission, Xattr};
use crate::sys::{Handle, Status};

/// One finding of a [`Scanner`](super::Scanner). They come in the order of the snapshot.
pub enum ScanEvent {
    /// A folder, the root first. Its entries follow, and then `Leave`.
    Enter {
        entry: Box<Entry>,
        location: EntryLocation,
    },
    /// The end of a folder. It is partial if something in it could not be read.
    Leave {
        is_partial: bool,
    },
    Item(Box<ScannedItem>),
    /// The place of the source with this number, which is a stream.
    Stream(usize),
    /// The folder at this path in the snapshot is a source or a mount point, and is being read.
    FileSystem(ByteString, FileSystem),
    /// Something could not be read. `source` is its number, if it is a source itself.
    Omitted {
        omission: Omission,
        source: Option<usize>,
    },
    /// Something is read as it is now, though a snapshot of its file system was asked for.
    Unfrozen(Omission),
    Warning(String),
    /// Data that the user probably expects in the snapshot, but that the options leave out.
    Skipped(String),
    /// Something that may surprise the user about a source.
    Note(String),
}

/// Anything but a folder. Its entry has no content, extended attributes or flags yet.
pub struct ScannedItem {
    pub entry: Entry,
    pub status: Status,
    pub location: EntryLocation,
    pub handle: ItemHandle,
}

impl ScannedItem {
    /// Opens an item that has content.
    pub fn open(&self) -> io::Result<(File, Status)> {
        if self.status.is_device_content {
            return open_device(self.handle.name.as_path());
        }
        let Reached { value, status, .. } = self.handle.reach(open_file)?;
        Ok((value, status))
    }

    /// Whether its folder no longer has it, under any name.
    pub fn is_gone(&self) -> bool {
        let reached = self.handle.reach(|folder, name| Ok(((), Status::at(folder, name)?)));
        reached.is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    /// Its `chattr` flags, unless it cannot be opened for them.
    pub fn chattr_flags(&self) -> Option<Flags> {
        if !chattr::may_have_flags(&self.status) {
            return Some(Flags::default());
        }
        let (file, status) = self.open().ok()?;
        Some(chattr::flags_of(file, &status))
    }

    /// Its extended attributes. It is not opened.
    pub fn xattrs(&self) -> io::Result<Vec<Xattr>> {
        let read = |folder: BorrowedFd<'_>, name: &[u8]| {
            let xattrs = match Handle::Named(folder, name).xattrs() {
                // There is no `/proc`, as in a chroot.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    Handle::Named(CWD, &self.location.on_disk).xattrs()
                }
                result => result,
            };
            Ok((xattrs?, self.status))
        };
        self.handle.reach(read).map(|reached| reached.value)
    }
}

/// The folder and the name by which an item is reached. It keeps that folder open.
#[derive(Clone)]
pub struct ItemHandle {
    pub(super) folder: FolderHandle,
    /// For a source, the path that the user gave.
    pub(super) name: ByteString,
    /// As its folder's listing has it.
    pub(super) inode: Option<u64>,
    /// `None` for a source.
    pub(super) renames: Option<Arc<Renames>>,
}

impl ItemHandle {
    /// Opens whatever file has its name now.
    pub fn open_file(&self) -> io::Result<(File, Status)> {
        open_file(self.folder.fd()?, &self.name)
    }

    /// Makes an `attempt` on the item, even if it has been renamed.
    fn reach<T>(
        &self,
        attempt: impl Fn(BorrowedFd<'_>, &[u8]) -> io::Result<(T, Status)>,
    ) -> io::Result<Reached<T>> {
        let folder = self.folder.fd()?;
        match &self.renames {
            Some(renames) => {
                renames.reach(folder, &self.name, self.inode, |name| attempt(folder, name))
            }
            None => attempt(folder, &self.name).map(Reached::as_listed),
        }
    }
}

/// The source that an entry lies in.
#[derive(Clone, Copy)]
pub(super) struct EnclosingSource {
    /// Its position in the list of sources.
    pub number: usize,
    /// The device of its top folder, once that has been examined.
    pub device: u64,
    /// The length of its path in the snapshot.
    pub path_len: usize,
}

/// Where an entry is: in the snapshot, on the disk and among the sources.
pub struct EntryLocation {
    pub in_snapshot: ByteString,
    /// Empty for a folder that is only above sources.
    pub on_disk: ByteString,
    pub(super) enclosing: Option<EnclosingSource>,
    /// Whether the entry is that source itself.
    pub is_source: bool,
}

impl EntryLocation {
    /// The number of the source that the entry is, if it is one.
    pub fn own_source(&self) -> Option<usize> {
        if self.is_source { self.enclosing.map(|source| source.number) } else { None }
    }

    /// The paths by which a pattern can name it.
    pub fn paths(&self) -> EntryPaths<'_> {
        let below_source = &self.in_snapshot[self.enclosing.map_or(0, |source| source.path_len)..];
        EntryPaths { on_disk: &self.on_disk, in_snapshot: &self.in_snapshot, below_source }
    }

    pub(super) fn omitted(&self, reason: impl ToString) -> ScanEvent {
        ScanEvent::Omitted { omission: self.omission(reason), source: self.own_source() }
    }

    /// The record that the entry is left out, in whole or in part.
    pub fn omission(&self, reason: impl ToString) -> Omission {
        Omission { path: self.on_disk.clone(), reason: reason.to_string().as_str().into() }
    }
}
