//! Extended attributes, which also carry POSIX ACLs and capabilities.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::fs::{CWD, XattrFlags};
use rustix::io::Errno;

use crate::common::ByteString;

/// A file that is open, or one that must not be opened: a link, a FIFO or a device.
#[derive(Clone, Copy)]
pub enum Handle<'a> {
    Open(BorrowedFd<'a>),
    Named(BorrowedFd<'a>, &'a [u8]),
}

/// The xattr calls take no folder handle, so go by way of the handle's entry in `/proc`.
fn by_proc(folder: BorrowedFd<'_>, name: &[u8]) -> Vec<u8> {
    if folder.as_raw_fd() == CWD.as_raw_fd() {
        return name.to_vec();
    }
    [format!("/proc/self/fd/{}/", folder.as_raw_fd()).as_bytes(), name].concat()
}

/// Calls `get` with a small buffer and, if that does not do, with the largest that Linux fills.
fn fetch(get: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
    let attempt = |buffer: &mut [u8]| get(buffer).map(|len| buffer[..len].to_vec());
    match attempt(&mut [0; 512]) {
        Err(Errno::RANGE) => attempt(&mut vec![0; 1 << 16]),
        result => result,
    }
}

impl Handle<'_> {
    pub fn xattr_names(self) -> io::Result<Vec<ByteString>> {
        let list = fetch(|buffer| match self {
            Self::Open(fd) => rustix::fs::flistxattr(fd, buffer),
            Self::Named(folder, name) => rustix::fs::llistxattr(by_proc(folder, name), buffer),
        });
        match list {
            Ok(list) => Ok(list
                .split(|&byte| byte == 0)
                .filter(|name| !name.is_empty())
                .map(ByteString::from)
                .collect()),
            Err(Errno::NOTSUP | Errno::NOSYS | Errno::NODATA) => Ok(Vec::new()),
            Err(error) => Err(error.into()),
        }
    }

    /// `None` for one that was listed, but is gone since or has no value.
    pub fn xattr(self, name: &[u8]) -> io::Result<Option<ByteString>> {
        let value = fetch(|buffer| match self {
            Self::Open(fd) => rustix::fs::fgetxattr(fd, name, buffer),
            Self::Named(folder, file) => rustix::fs::lgetxattr(by_proc(folder, file), name, buffer),
        });
        match value {
            Err(Errno::NODATA | Errno::NOTSUP) => Ok(None),
            value => Ok(Some(ByteString(value?))),
        }
    }

    pub fn set_xattr(self, name: &[u8], value: &[u8]) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => rustix::fs::fsetxattr(fd, name, value, XattrFlags::empty()),
            Self::Named(folder, file) => {
                rustix::fs::lsetxattr(by_proc(folder, file), name, value, XattrFlags::empty())
            }
        }
    }

    pub fn remove_xattr(self, name: &[u8]) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => rustix::fs::fremovexattr(fd, name),
            Self::Named(folder, file) => rustix::fs::lremovexattr(by_proc(folder, file), name),
        }
    }
}
