//! A path of folders of any depth, held with only a few descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{CWD, Mode, OFlags};

use crate::common::{ByteString, components};
use crate::sys::{HANDLE_ONLY, Identity, Status};

const KEPT_OPEN: usize = 3;

/// A folder that several threads may use for the `*at` calls.
#[derive(Clone)]
pub enum FolderHandle {
    /// The working folder.
    Working,
    Open(Arc<OwnedFd>),
    /// It could not be opened again, for this reason.
    Lost(Arc<io::Error>),
}

impl FolderHandle {
    pub fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        match self {
            Self::Working => Ok(CWD),
            Self::Open(fd) => Ok(fd.as_fd()),
            Self::Lost(error) => Err(io::Error::new(error.kind(), error.clone())),
        }
    }
}

/// One level of a [`FolderStack`].
pub struct StackedFolder {
    name: ByteString,
    /// Whether `name` is a path of its own, not a name in the folder before.
    standalone: bool,
    identity: Identity,
    fd: Option<Arc<OwnedFd>>,
}

/// The folders from a starting point down to the current one.
#[derive(Default)]
pub struct FolderStack {
    folders: Vec<StackedFolder>,
}

fn open(folder: BorrowedFd<'_>, name: &[u8], flags: OFlags) -> io::Result<(Arc<OwnedFd>, Status)> {
    let fd = rustix::fs::openat(
        folder,
        name,
        flags | OFlags::DIRECTORY | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    Status::of(&fd).map(|status| (Arc::new(fd), status))
}

/// Opens the folder at an absolute path for reading, never through a link.
pub fn open_without_links(path: &[u8]) -> io::Result<Arc<OwnedFd>> {
    let mut folder = open(CWD, b"/", OFlags::RDONLY)?.0;
    for name in components(path) {
        folder = open(folder.as_fd(), name, OFlags::RDONLY | OFlags::NOFOLLOW)?.0;
    }
    Ok(folder)
}

impl StackedFolder {
    /// Opens the folder at a path that the user gave, for reading.
    pub fn open_path(path: &[u8]) -> io::Result<Self> {
        let (fd, status) = open(CWD, path, OFlags::RDONLY)?;
        Ok(Self { name: path.into(), standalone: true, identity: status.identity, fd: Some(fd) })
    }

    /// Opens a child of `parent` for reading, never through a link.
    pub fn open_child(parent: BorrowedFd<'_>, name: &[u8]) -> io::Result<Self> {
        let (fd, status) = open(parent, name, OFlags::RDONLY | OFlags::NOFOLLOW)?;
        Ok(Self { name: name.into(), standalone: false, identity: status.identity, fd: Some(fd) })
    }

    /// Notes that it is at `path`, and not in the folder before it on the stack.
    pub fn found_at(self, path: &[u8]) -> Self {
        Self { name: path.into(), standalone: true, ..self }
    }

    /// Its handle. A stack may close its own, so ask before this goes on one.
    pub fn handle(&self) -> FolderHandle {
        self.fd.clone().map_or(FolderHandle::Working, FolderHandle::Open)
    }

    fn reopen(&self, from: BorrowedFd<'_>, name: &[u8]) -> io::Result<Arc<OwnedFd>> {
        match open(from, name, HANDLE_ONLY)? {
            (fd, status) if status.identity == self.identity => Ok(fd),
            _ => Err(io::Error::other("its folder was moved or replaced")),
        }
    }
}

impl FolderStack {
    /// Enters the folder at a path that the user gave. It is open for reading until the next move.
    pub fn push_path(&mut self, path: &[u8]) -> io::Result<()> {
        self.push_opened(StackedFolder::open_path(path)?);
        Ok(())
    }

    /// Enters a child, never through a link. It is open for reading until the next move.
    pub fn push(&mut self, name: &[u8]) -> io::Result<()> {
        let child = StackedFolder::open_child(self.top()?, name)?;
        self.push_opened(child);
        Ok(())
    }

    /// Enters a folder that has been opened by a path, or as a child of the innermost one.
    pub fn push_opened(&mut self, folder: StackedFolder) {
        if let Some(oldest) = self.folders.len().checked_sub(KEPT_OPEN) {
            self.folders[oldest].fd = None;
        }
        self.folders.push(folder);
    }

    pub fn pop(&mut self) {
        if let Some(StackedFolder { fd: Some(child), .. }) = self.folders.pop()
            && let Some(parent) = self.folders.last_mut()
            && parent.fd.is_none()
        {
            parent.fd = parent.reopen(child.as_fd(), b"..").ok();
        }
    }

    /// The innermost folder, in a form that outlasts the stack's next move.
    pub fn top_handle(&mut self) -> FolderHandle {
        if let Err(error) = self.top() {
            return FolderHandle::Lost(Arc::new(error));
        }
        self.folders.last().map_or(FolderHandle::Working, StackedFolder::handle)
    }

    /// The innermost folder, good for the `*at` calls.
    pub fn top(&mut self) -> io::Result<BorrowedFd<'_>> {
        if self.folders.last().is_some_and(|top| top.fd.is_none()) {
            // ".." did not lead back here, so come down again by name.
            let start = self.folders.iter().rposition(|folder| folder.standalone).unwrap_or(0);
            let mut fd: Option<Arc<OwnedFd>> = None;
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
