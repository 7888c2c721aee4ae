//! Finds users of a block device that have not claimed it, and so do not stop an exclusive open.
//! A VM and a loop device are such users.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::FileType;

use super::Status;
use super::devices::{attribute, entries_of, folder_of};
use crate::common::Escaped;

/// Describes something that has `device` open, or a device that overlaps it. Only the processes that
/// this user may inspect are seen.
pub fn user_of_device(device: u64) -> Option<String> {
    let devices = overlapping(device);
    let is_one_of_them = |path: &Path| {
        Status::following(path)
            .is_ok_and(|node| node.kind == FileType::BlockDevice && devices.contains(&node.rdev))
    };
    loop_device_on(&is_one_of_them).or_else(|| process_with(&is_one_of_them))
}

/// A device, its partitions, and the disk of which it is a partition.
fn overlapping(device: u64) -> Vec<u64> {
    let folder = folder_of(device);
    let is_partition = |folder: &PathBuf| folder.join("partition").exists();
    let mut others: Vec<PathBuf> = entries_of(&folder).into_iter().filter(is_partition).collect();
    if is_partition(&folder) {
        others.push(folder.join(".."));
    }
    others.iter().filter_map(|folder| number_of(folder)).chain([device]).collect()
}

fn number_of(folder: &Path) -> Option<u64> {
    let text = attribute(folder, "dev");
    let (major, minor) = text.split_once(':')?;
    Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
}

fn loop_device_on(is_wanted: &dyn Fn(&Path) -> bool) -> Option<String> {
    let disk = entries_of(Path::new("/sys/block")).into_iter().find(|disk| {
        let backing = PathBuf::from(attribute(disk, "loop/backing_file"));
        backing.starts_with("/dev") && is_wanted(&backing)
    })?;
    Some(format!("the loop device {}", Escaped(disk.file_name()?.as_bytes())))
}

fn process_with(is_wanted: &dyn Fn(&Path) -> bool) -> Option<String> {
    // Only devices are looked at, since a file on a dead share would never answer.
    let is_in_dev = |link: &Path| fs::read_link(link).is_ok_and(|path| path.starts_with("/dev"));
    let own = fs::read_link("/proc/self").ok()?;
    for process in entries_of(Path::new("/proc")) {
        let name = process.file_name().unwrap_or_default();
        let Ok(id) = name.to_string_lossy().parse::<u32>() else { continue };
        let handles = entries_of(&process.join("fd"));
        if name != own && handles.iter().any(|link| is_in_dev(link) && is_wanted(link)) {
            let command = attribute(&process, "comm");
            return Some(format!("process {id} ({})", Escaped(command.as_bytes())));
        }
    }
    None
}
