//! Finds out what kind of storage is behind a device number.

use std::path::{Path, PathBuf};

use super::mount_table::mount_type;

/// The types of file system that are served by another machine.
const NETWORK_TYPES: [&str; 15] = [
    "9p",
    "afs",
    "beegfs",
    "ceph",
    "cifs",
    "fuse.glusterfs",
    "fuse.rclone",
    "fuse.s3fs",
    "fuse.sshfs",
    "gpfs",
    "lustre",
    "nfs",
    "nfs4",
    "smb3",
    "virtiofs",
];
/// Many virtual disks claim to spin, whatever is behind them. They are known by their names...
const VIRTUAL_NAMES: [&str; 4] = ["nbd", "rbd", "vd", "xvd"];
/// ...or by their makers.
const VIRTUAL_VENDORS: [&str; 5] = ["DO", "Google", "Msft", "QEMU", "VMware"];
/// No real stack of RAID, encryption and volumes is deeper.
const DEEPEST_STACK: usize = 8;

/// What matters about storage when many reads are to be under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// Each further read costs a seek.
    Spinning,
    /// An SSD, a virtual disk or memory.
    Solid,
    /// Each request waits for a round trip.
    Network,
}

impl Storage {
    pub fn of(device: u64) -> Self {
        if rustix::fs::major(device) != 0 {
            return Self::of_disk(&folder_of(device));
        }
        Self::of_type(&mount_type(device).unwrap_or_default(), Path::new("/sys"))
    }

    /// The storage of a block device, from its folder in sysfs.
    fn of_disk(folder: &Path) -> Self {
        if spins(folder, DEEPEST_STACK) { Self::Spinning } else { Self::Solid }
    }

    /// The storage of a file system that does not show its disks, as btrfs, ZFS and FUSE do not.
    fn of_type(name: &str, sysfs: &Path) -> Self {
        let is_real_disk = |disk: &&PathBuf| disk.join("device").exists() && !is_removable(disk);
        let disks = entries_of(&sysfs.join("block"));
        if NETWORK_TYPES.contains(&name) {
            Self::Network
        } else if name == "tmpfs" {
            Self::Solid
        } else if disks.iter().filter(is_real_disk).any(|disk| spins(disk, DEEPEST_STACK)) {
            Self::Spinning
        } else if name.starts_with("fuse") {
            Self::Network
        } else {
            Self::Solid
        }
    }
}

/// Such a block device can be opened for writing, and only the writes fail.
pub fn is_read_only_device(device: u64) -> bool {
    attribute(&folder_of(device), "ro") == "1"
}

/// The folder of a block device in sysfs.
pub(super) fn folder_of(device: u64) -> PathBuf {
    let major = rustix::fs::major(device);
    let minor = rustix::fs::minor(device);
    PathBuf::from(format!("/sys/dev/block/{major}:{minor}"))
}

pub(super) fn entries_of(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).collect()
}

pub(super) fn attribute(disk: &Path, name: &str) -> String {
    std::fs::read_to_string(disk.join(name)).unwrap_or_default().trim().to_owned()
}

/// Optical drives and card readers say that they spin, even when they are empty.
fn is_removable(disk: &Path) -> bool {
    attribute(disk, "removable") == "1"
}

/// Whether a block device is a spinning disk, a part of one, or is made of any.
fn spins(folder: &Path, levels_left: usize) -> bool {
    let Ok(mut disk) = folder.canonicalize() else { return false };
    if disk.join("partition").exists() {
        disk.pop();
    }
    let members = entries_of(&disk.join("slaves"));
    if !members.is_empty() && levels_left > 0 {
        return members.iter().any(|member| spins(member, levels_left - 1));
    }
    let name = disk.file_name().unwrap_or_default().to_string_lossy();
    let is_virtual = VIRTUAL_NAMES.iter().any(|start| name.starts_with(start))
        || VIRTUAL_VENDORS.contains(&&*attribute(&disk, "device/vendor"));
    attribute(&disk, "queue/rotational") == "1" && !is_virtual
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn add_disk(sysfs: &Path, name: &str, rotational: &str, vendor: &str) -> PathBuf {
        let disk = sysfs.join("block").join(name);
        for folder in ["queue", "device", "slaves", "part1"] {
            std::fs::create_dir_all(disk.join(folder)).unwrap();
        }
        std::fs::write(disk.join("queue/rotational"), format!("{rotational}\n")).unwrap();
        std::fs::write(disk.join("device/vendor"), format!("{vendor:8}\n")).unwrap();
        std::fs::write(disk.join("part1/partition"), "1\n").unwrap();
        disk
    }

    #[test]
    fn only_a_real_disk_that_spins_counts_as_spinning() {
        let sysfs = tempfile::tempdir().unwrap();
        for (name, rotational, vendor, expected) in [
            ("sda", "1", "ATA", Storage::Spinning),
            ("sdb", "0", "ATA", Storage::Solid),
            ("sdc", "1", "QEMU", Storage::Solid),
            ("vda", "1", "0x1af4", Storage::Solid),
        ] {
            let disk = add_disk(sysfs.path(), name, rotational, vendor);
            assert_eq!(Storage::of_disk(&disk), expected, "{name}");
            assert_eq!(Storage::of_disk(&disk.join("part1")), expected, "a partition of {name}");

            let volume = add_disk(sysfs.path(), &format!("dm-{name}"), "1", "");
            symlink(disk.join("part1"), volume.join("slaves/part1")).unwrap();
            assert_eq!(Storage::of_disk(&volume), expected, "a volume on {name}");
        }
    }

    #[test]
    fn a_file_system_that_hides_its_disks_may_be_on_any() {
        let sysfs = tempfile::tempdir().unwrap();
        let kinds = || {
            ["zfs", "fuse.mergerfs", "nfs4", "tmpfs"]
                .map(|name| Storage::of_type(name, sysfs.path()))
        };
        add_disk(sysfs.path(), "nvme0n1", "0", "");
        let drive = add_disk(sysfs.path(), "sr0", "1", "HL-DT-ST");
        std::fs::write(drive.join("removable"), "1\n").unwrap();
        assert_eq!(kinds(), [Storage::Solid, Storage::Network, Storage::Network, Storage::Solid]);
        add_disk(sysfs.path(), "sda", "1", "ATA");
        assert_eq!(
            kinds(),
            [Storage::Spinning, Storage::Spinning, Storage::Network, Storage::Solid]
        );
    }
}
