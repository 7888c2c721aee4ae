//! A path of folders of any depth, held with only a few descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{CWD, Mode, OFlags};

use super::{Identity, Status};
use crate::common::ByteString;

const KEPT_OPEN: usize = 3;

struct StackedFolder {
    name: ByteString,
    /// Whether `name` is a path of its own, not a name in the folder before.
    standalone: bool,
    identity: Identity,
    fd: Option<OwnedFd>,
}

/// The folders from a starting point down to the current one.
#[derive(Default)]
pub struct FolderStack {
    folders: Vec<StackedFolder>,
}

fn open(folder: BorrowedFd<'_>, name: &[u8], flags: OFlags) -> io::Result<(OwnedFd, Status)> {
    let fd = rustix::fs::openat(
        folder,
        name,
        flags | OFlags::DIRECTORY | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    Status::of(&fd).map(|status| (fd, status))
}

impl StackedFolder {
    fn reopen(&self, from: BorrowedFd<'_>, name: &[u8]) -> io::Result<OwnedFd> {
        match open(from, name, OFlags::PATH)? {
            (fd, status) if status.identity == self.identity => Ok(fd),
            _ => Err(io::Error::other("its folder was moved or replaced")),
        }
    }
}

impl FolderStack {
    /// Enters the folder at a path that the user gave. It is open for reading until the next move.
    pub fn push_path(&mut self, path: &[u8]) -> io::Result<Status> {
        let opened = open(CWD, path, OFlags::RDONLY)?;
        Ok(self.add(path, true, opened))
    }

    /// Enters a child, never through a link. It is open for reading until the next move.
    pub fn push(&mut self, name: &[u8]) -> io::Result<Status> {
        let opened = open(self.top()?, name, OFlags::RDONLY | OFlags::NOFOLLOW)?;
        Ok(self.add(name, false, opened))
    }

    fn add(&mut self, name: &[u8], standalone: bool, (fd, status): (OwnedFd, Status)) -> Status {
        if let Some(oldest) = self.folders.len().checked_sub(KEPT_OPEN) {
            self.folders[oldest].fd = None;
        }
        self.folders.push(StackedFolder {
            name: name.into(),
            standalone,
            identity: status.identity,
            fd: Some(fd),
        });
        status
    }

    pub fn pop(&mut self) {
        if let Some(StackedFolder { fd: Some(child), .. }) = self.folders.pop()
            && let Some(parent) = self.folders.last_mut()
            && parent.fd.is_none()
        {
            parent.fd = parent.reopen(child.as_fd(), b"..").ok();
        }
    }

    /// The innermost folder, good for the `*at` calls.
    pub fn top(&mut self) -> io::Result<BorrowedFd<'_>> {
        if self.folders.last().is_some_and(|top| top.fd.is_none()) {
            // ".." did not lead back here, so come down again by name.
            let start = self.folders.iter().rposition(|folder| folder.standalone).unwrap_or(0);
            let mut fd: Option<OwnedFd> = None;
            for folder in &self.folders[start..] {
                fd = Some(folder.reopen(fd.as_ref().map_or(CWD, AsFd::as_fd), &folder.name)?);
            }
            if let Some(top) = self.folders.last_mut() {
                top.fd = fd;
            }
        }
        Ok(self.folders.last().and_then(|top| top.fd.as_ref()).map_or(CWD, AsFd::as_fd))
    }
}
