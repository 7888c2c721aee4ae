//! The flags of an inode that `lsattr` shows and `chattr` sets.

use std::os::fd::BorrowedFd;

use rustix::fs::{AtFlags, IFlags, StatxAttributes, StatxFlags};

pub type InodeFlags = IFlags;

/// `file` must be a regular file or a folder: a device could take the request for another.
pub fn inode_flags(file: BorrowedFd<'_>) -> rustix::io::Result<InodeFlags> {
    rustix::fs::ioctl_getflags(file)
}

pub fn set_inode_flags(file: BorrowedFd<'_>, flags: InodeFlags) -> rustix::io::Result<()> {
    rustix::fs::ioctl_setflags(file, flags)
}

/// Whether `name` in `folder` is immutable or append-only, as far as is told without opening it.
pub fn protecting_flags_at(folder: BorrowedFd<'_>, name: &[u8]) -> InodeFlags {
    let mut flags = InodeFlags::empty();
    let status = rustix::fs::statx(folder, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty());
    if let Ok(status) = status {
        let attributes = status.stx_attributes;
        flags.set(InodeFlags::IMMUTABLE, attributes.contains(StatxAttributes::IMMUTABLE));
        flags.set(InodeFlags::APPEND, attributes.contains(StatxAttributes::APPEND));
    }
    flags
}
