//! Tells the file system of a folder from all others, also after it has been mounted again.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{Mode, OFlags};

use crate::repo::content_name;
use crate::snapshot::{FileSystem, MAX_DEPTH};
use crate::sys::{
    HANDLE_ONLY, Status, birth_time, magic_of, mount_source, starts_file_system, uuid_of,
};

/// When the top folder of the mount that holds `folder` was made, if the file system tells.
fn birth_of_mount(folder: BorrowedFd<'_>) -> Option<Vec<u8>> {
    let mut top = folder.try_clone_to_owned().ok()?;
    for _ in 0..MAX_DEPTH {
        if starts_file_system(top.as_fd()) {
            break;
        }
        top = rustix::fs::openat(&top, "..", HANDLE_ONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
    }
    let birth = birth_time(top.as_fd(), b"")?;
    Some(format!("{}.{}", birth.seconds, birth.nanoseconds).into_bytes())
}

/// Bytes that tell the file system of `folder`, which is on `device`, from others of its type.
fn file_system_name(folder: BorrowedFd<'_>, device: u64) -> io::Result<Vec<u8>> {
    // Most file systems derive this from their UUID.
    let fsid = rustix::fs::fstatvfs(folder)?.f_fsid;
    // Network file systems have none.
    if fsid == 0 {
        return Ok(mount_source(device).unwrap_or_default());
    }
    // XFS, FAT and others give the device number, which the next disk in that slot gets too.
    let is_device_number = fsid == device || fsid.rotate_left(32) == device;
    if !is_device_number {
        return Ok(fsid.to_le_bytes().to_vec());
    }
    match uuid_of(device).or_else(|| birth_of_mount(folder)) {
        Some(name) => Ok(name),
        // Nothing tells this disk from another, so it is never taken for one that was seen before.
        None => Ok(getrandom::u64().map_err(io::Error::other)?.to_le_bytes().to_vec()),
    }
}

impl FileSystem {
    /// The file system that `folder` is on.
    pub fn of(folder: BorrowedFd<'_>) -> io::Result<Self> {
        let identity = Status::of(folder)?.identity;
        let magic = magic_of(folder)?;
        let name = file_system_name(folder, identity.device)?;
        let digest = content_name(&[&magic.to_le_bytes()[..], &name].concat());
        let top_inode = starts_file_system(folder).then_some(identity.inode);
        Ok(Self { id: digest.as_chunks().0[0], top_inode })
    }
}
