//! Which file system a folder is on, and whether one is mounted there.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::fs::{AtFlags, StatxAttributes, StatxFlags};

use super::Status;
use crate::repo::content_name;
use crate::snapshot::FileSystem;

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
fn mount_source(device: u64) -> Option<Vec<u8>> {
    let wanted = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    table.split(|&byte| byte == b'\n').find_map(|line| {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = fields.iter().position(|field| *field == b"-")?;
        let type_and_source = fields.get(dash + 1..dash + 3)?;
        (*fields.get(2)? == wanted.as_bytes()).then(|| type_and_source.join(&b' '))
    })
}

impl FileSystem {
    /// The file system that `folder` is on.
    pub fn of(folder: BorrowedFd<'_>) -> io::Result<Self> {
        let identity = Status::of(folder)?.identity;
        let magic = rustix::fs::fstatfs(folder)?.f_type as u32;
        // Most file systems derive this from their UUID. Network file systems give 0.
        let name = match rustix::fs::fstatvfs(folder)?.f_fsid {
            0 => mount_source(identity.device).unwrap_or_default(),
            id => id.to_le_bytes().to_vec(),
        };
        let digest = content_name(&[&magic.to_le_bytes()[..], &name].concat());
        let top_inode = starts_file_system(folder).then_some(identity.inode);
        Ok(Self { id: digest.as_chunks().0[0], top_inode })
    }
}
