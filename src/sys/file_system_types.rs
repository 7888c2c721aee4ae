//! The types of file system that need a treatment of their own.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{PROC_SUPER_MAGIC, statfs};

use super::mount_table::mount_type;
use super::mounts::{magic_at, magic_of};

/// The `statfs` types of file systems that several hosts can mount: NFS, SMB in three versions,
/// FUSE, Ceph, 9P, AFS in two, Lustre, GPFS, GFS2, OCFS2 and BeeGFS.
const SHARED_FILE_SYSTEMS: [u32; 14] = [
    0x6969,
    0x517B,
    0xFF53_4D42,
    0xFE53_4D42,
    0x6573_5546,
    0x00C3_6400,
    0x0102_1997,
    0x5346_414F,
    0x6B41_4653,
    0x0BD0_0BD0,
    0x4750_4653,
    0x0116_1970,
    0x7461_636F,
    0x1983_0326,
];

/// The magic numbers and names of the pseudo file systems. They show the kernel's state and hold
/// nobody's data, but they have secrets such as the environment of each process, and files without an end.
const PSEUDO_TYPES: [(u32, &str); 21] = [
    (0x0000_9FA0, "proc"),
    (0x6265_6572, "sysfs"),
    (0x0000_1CD1, "devpts"),
    (0x0027_E0EB, "cgroup"),
    (0x6367_7270, "cgroup2"),
    (0x6462_6720, "debugfs"),
    (0x7472_6163, "tracefs"),
    (0x7363_6673, "securityfs"),
    (0xF97C_FF8C, "selinuxfs"),
    (0x4341_5D53, "smackfs"),
    (0xCAFE_4A11, "bpf"),
    (0x6165_676C, "pstore"),
    (0xDE5E_81E4, "efivarfs"),
    (0x6265_6570, "configfs"),
    (0x4249_4E4D, "binfmt_misc"),
    (0x6573_5543, "fusectl"),
    (0x1980_0202, "mqueue"),
    (0x6E66_7364, "nfsd"),
    (0x6759_6969, "rpc_pipefs"),
    (0x0765_5821, "resctrl"),
    (0xABBA_1974, "xenfs"),
];
/// This one has the magic number of tmpfs, which does hold data.
const DEVTMPFS: &str = "devtmpfs";

/// The name of the pseudo file system at the folder `name` in `parent`, if it is on one. `device`
/// is that folder's.
pub fn pseudo_type(parent: BorrowedFd<'_>, name: &[u8], device: u64) -> Option<&'static str> {
    let magic = magic_at(parent, name)?;
    if magic == libc::TMPFS_MAGIC as u32 {
        return (mount_type(device)? == DEVTMPFS).then_some(DEVTMPFS);
    }
    PSEUDO_TYPES.iter().find(|(known, _)| *known == magic).map(|(_, name)| *name)
}

/// Whether several hosts can mount the file system that `path` is on.
pub fn is_on_shared_file_system(path: &Path) -> bool {
    statfs(path).is_ok_and(|info| SHARED_FILE_SYSTEMS.contains(&(info.f_type as u32)))
}

pub fn is_on_ext4(file: impl AsFd) -> bool {
    magic_of(file.as_fd()).is_ok_and(|magic| magic == libc::EXT4_SUPER_MAGIC as u32)
}

pub fn is_on_proc(path: &Path) -> bool {
    statfs(path).is_ok_and(|info| info.f_type == PROC_SUPER_MAGIC)
}

/// Whether a name is the one that a new file system has before anything is put on it.
pub fn comes_with_new_disk(name: &[u8]) -> bool {
    name == b"lost+found"
}
