//! What to tell the user about sources whose data is not saved, though they may expect it to be.

use rustix::fs::{CWD, FileType};

use super::ScanEvent;
use crate::common::ByteString;
use crate::sys::{Status, is_mount_point, is_subvolume, is_subvolume_placeholder};

/// The remark on a source that is neither a file nor a folder, and so has no content saved.
pub(super) fn on_node(path: &ByteString, status: &Status) -> Option<ScanEvent> {
    let is_link = status.kind == FileType::Symlink;
    let (kind, advice) = match Status::following(path.as_path()).ok()?.kind {
        FileType::BlockDevice => ("a block device", "use --read-special"),
        FileType::CharacterDevice => ("a character device", "use --stdin"),
        FileType::Fifo => ("a pipe", "use --stdin-from-command or --stdin"),
        FileType::Directory => {
            return Some(ScanEvent::Note(format!(
                "{path} is a link, and only the link is saved; {path}/ is what it leads to"
            )));
        }
        FileType::RegularFile if is_link => {
            return Some(ScanEvent::Note(format!("{path} is a link, and only the link is saved")));
        }
        _ => return None,
    };
    let verb = if is_link { "leads to" } else { "is" };
    let node = if is_link { "link" } else { "node" };
    Some(ScanEvent::Skipped(format!(
        "{path} {verb} {kind}, and only the {node} is saved, with no data; for the data, {advice}"
    )))
}

/// The remark on a folder that `--one-file-system` does not enter. A btrfs subvolume looks like any
/// other folder, so nobody expects it to be left out.
pub(super) fn on_boundary(path: &ByteString, status: &Status) -> Option<ScanEvent> {
    if is_subvolume_placeholder(CWD, path, status) {
        return Some(on_subvolume_placeholder(path));
    }
    if !is_subvolume(path, status) {
        return None;
    }
    let message = format!(
        "{path} is a btrfs subvolume, which --one-file-system does not enter; name it as a source \
         to save it, or exclude it"
    );
    // One that is mounted by itself is just what the option is for.
    Some(if is_mount_point(CWD, path) {
        ScanEvent::Note(message)
    } else {
        ScanEvent::Skipped(message)
    })
}

/// The remark on a mount point of a pseudo file system of this `kind`.
pub(super) fn on_pseudo_file_system(path: &ByteString, kind: &str) -> ScanEvent {
    ScanEvent::Note(format!(
        "{path} is a pseudo file system of the kernel ({kind}), and is saved as an empty folder; \
         name it as a source to save what it shows"
    ))
}

/// The remark on the empty folder that a btrfs snapshot has in the place of a subvolume.
pub(super) fn on_subvolume_placeholder(path: &ByteString) -> ScanEvent {
    ScanEvent::Skipped(format!(
        "{path} stands for a subvolume, which a btrfs snapshot shows only as an empty folder, so its \
         files are not saved; back up a snapshot of that subvolume too, and exclude this folder"
    ))
}

pub(super) fn on_holder(path: &ByteString) -> ScanEvent {
    ScanEvent::Note(format!(
        "{path} is for seqbak's btrfs snapshots, and is saved as an empty folder"
    ))
}
