//! Which file system a folder is on, and whether one is mounted there.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxAttributes, StatxFlags};

use super::Status;
use super::mount_table::mount_type;

const BTRFS_MAGIC: u32 = 0x9123_683E;
/// The inode number of every btrfs subvolume's top folder.
const SUBVOLUME_INODE: u64 = 256;
/// That of the empty folder which a btrfs snapshot has in the place of each subvolume.
const PLACEHOLDER_INODE: u64 = 2;

/// Whether the kernel calls `name` in `folder` a mount point; an empty name is `folder` itself.
/// This is the only sign of a bind mount, which keeps the device number of its origin.
pub fn is_mount_point(folder: BorrowedFd<'_>, name: &[u8]) -> bool {
    let flags = AtFlags::SYMLINK_NOFOLLOW
        | AtFlags::NO_AUTOMOUNT
        | AtFlags::EMPTY_PATH
        | AtFlags::STATX_DONT_SYNC;
    rustix::fs::statx(folder, name, flags, StatxFlags::empty())
        .is_ok_and(|status| status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

/// Whether `folder` is where a mount or a btrfs subvolume starts.
pub fn starts_file_system(folder: BorrowedFd<'_>) -> bool {
    let device = |status: Status| status.identity.device;
    match (Status::of(folder).map(device), Status::at(folder, b"..").map(device)) {
        (Ok(own), Ok(parents)) if own != parents => true,
        _ => is_mount_point(folder, b""),
    }
}

/// Whether the folder at `path`, which has this status, is the top of a btrfs subvolume.
pub fn is_subvolume(path: &[u8], status: &Status) -> bool {
    status.identity.inode == SUBVOLUME_INODE && is_on_btrfs(CWD, path, status)
}

/// Whether the folder `name` in `parent`, which has this status, stands for a subvolume that a btrfs
/// snapshot has not taken along.
pub fn is_subvolume_placeholder(parent: BorrowedFd<'_>, name: &[u8], status: &Status) -> bool {
    status.identity.inode == PLACEHOLDER_INODE && is_on_btrfs(parent, name, status)
}

/// The same for whatever is at `path` now.
pub fn has_subvolume_placeholder(path: &[u8]) -> bool {
    Status::at(CWD, path).is_ok_and(|status| is_subvolume_placeholder(CWD, path, &status))
}

/// Whether `name` in `parent`, which has this status, is on btrfs.
pub fn is_on_btrfs(parent: BorrowedFd<'_>, name: &[u8], status: &Status) -> bool {
    // The mount table comes first, since the server of a share may never answer. It lacks subvolumes.
    mount_type(status.identity.device).is_none_or(|kind| kind == "btrfs")
        && magic_at(parent, name) == Some(BTRFS_MAGIC)
}

/// The magic number of the file system at `name` in `parent`, which need not be readable.
pub(super) fn magic_at(parent: BorrowedFd<'_>, name: &[u8]) -> Option<u32> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let folder = rustix::fs::openat(parent, name, flags, Mode::empty()).ok()?;
    magic_of(folder.as_fd()).ok()
}

pub fn magic_of(folder: BorrowedFd<'_>) -> io::Result<u32> {
    Ok(rustix::fs::fstatfs(folder)?.f_type as u32)
}

/// The UUID under which udev lists a block device.
pub fn uuid_of(device: u64) -> Option<Vec<u8>> {
    let mut links = std::fs::read_dir("/dev/disk/by-uuid").ok()?.flatten();
    let link =
        links.find(|link| Status::following(&link.path()).is_ok_and(|node| node.rdev == device))?;
    Some(link.file_name().into_vec())
}

/// Unmounts `folder`, even while it is in use. Only root may.
pub fn detach_mount(folder: &Path) -> io::Result<()> {
    Ok(rustix::mount::unmount(folder, rustix::mount::UnmountFlags::DETACH)?)
}
