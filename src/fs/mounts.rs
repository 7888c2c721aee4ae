//! Which file system a folder is on, and whether one is mounted there.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, StatxAttributes, StatxFlags};

use super::Status;
use crate::repo::content_name;
use crate::snapshot::{FileSystem, MAX_DEPTH};

const BTRFS_MAGIC: u32 = 0x9123_683E;
/// The inode number of every btrfs subvolume's top folder.
const SUBVOLUME_INODE: u64 = 256;

/// Whether the kernel calls `name` in `folder` a mount point; an empty name is `folder` itself.
/// This is the only sign of a bind mount, which keeps the device number of its origin.
pub fn is_mount_point(folder: BorrowedFd<'_>, name: &[u8]) -> bool {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::EMPTY_PATH;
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
pub fn is_subvolume(path: &Path, status: &Status) -> bool {
    status.identity.inode == SUBVOLUME_INODE
        && rustix::fs::statfs(path).is_ok_and(|info| info.f_type as u32 == BTRFS_MAGIC)
}

/// The type and the source, such as `nfs4 server:/export`, of what is mounted from `device`.
pub(super) fn mount_source(device: u64) -> Option<Vec<u8>> {
    let wanted = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    table.split(|&byte| byte == b'\n').find_map(|line| {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = fields.iter().position(|field| *field == b"-")?;
        let type_and_source = fields.get(dash + 1..dash + 3)?;
        (*fields.get(2)? == wanted.as_bytes()).then(|| type_and_source.join(&b' '))
    })
}

/// The UUID under which udev lists a block device.
fn uuid_of(device: u64) -> Option<Vec<u8>> {
    let mut links = std::fs::read_dir("/dev/disk/by-uuid").ok()?.flatten();
    let link =
        links.find(|link| Status::following(&link.path()).is_ok_and(|node| node.rdev == device))?;
    Some(link.file_name().into_vec())
}

/// When the top folder of the mount that holds `folder` was made, if the file system tells.
fn birth_of_mount(folder: BorrowedFd<'_>) -> Option<Vec<u8>> {
    let mut top = folder.try_clone_to_owned().ok()?;
    for _ in 0..MAX_DEPTH {
        if starts_file_system(top.as_fd()) {
            break;
        }
        top = rustix::fs::openat(&top, "..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
    }
    let status = rustix::fs::statx(&top, "", AtFlags::EMPTY_PATH, StatxFlags::BTIME).ok()?;
    let birth = status.stx_btime;
    let is_known = StatxFlags::from_bits_retain(status.stx_mask).contains(StatxFlags::BTIME)
        && birth.tv_sec > 0;
    is_known.then(|| format!("{}.{}", birth.tv_sec, birth.tv_nsec).into_bytes())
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
        let magic = rustix::fs::fstatfs(folder)?.f_type as u32;
        let name = file_system_name(folder, identity.device)?;
        let digest = content_name(&[&magic.to_le_bytes()[..], &name].concat());
        let top_inode = starts_file_system(folder).then_some(identity.inode);
        Ok(Self { id: digest.as_chunks().0[0], top_inode })
    }
}
