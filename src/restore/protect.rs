//! The step that makes files immutable or append-only. It comes after all that renames or links them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Mutex;

use super::job::Job;
use super::target::{FolderNumber, Target, TargetName};
use crate::common::ByteString;
use crate::fs::{Attribute, open_file};
use crate::runtime::parallel::lock;
use crate::snapshot::{Entry, Flags};
use crate::sys::Status;

struct Wish {
    inode: u64,
    flags: Flags,
}

/// The restored files that wait for their protection.
#[derive(Default)]
pub(super) struct FilesToProtect {
    wishes: Mutex<BTreeMap<TargetName, Wish>>,
}

impl FilesToProtect {
    /// Notes that `file` has the content of `entry`, and has its name in `folder` or is about to.
    pub fn add(&self, folder: FolderNumber, entry: &Entry, file: impl AsFd) -> io::Result<()> {
        let flags = entry.flags.only(Flags::PROTECTION);
        if !flags.is_empty() {
            let inode = Status::of(file)?.identity.inode;
            let place = TargetName { folder, name: entry.name.clone() };
            lock(&self.wishes).insert(place, Wish { inode, flags });
        }
        Ok(())
    }

    /// Notes that the file which was called `old_name` is now at `place`, in the same folder.
    pub fn follow_rename(&self, old_name: ByteString, place: &TargetName) {
        let mut wishes = lock(&self.wishes);
        if let Some(wish) = wishes.remove(&TargetName { folder: place.folder, name: old_name }) {
            wishes.insert(place.clone(), wish);
        }
    }
}

/// Protects each file that has got as far as its name.
pub(super) fn protect_files(job: &Job<'_>, target: &mut Target) {
    let wishes = std::mem::take(&mut *lock(&job.files_to_protect.wishes));
    for (TargetName { folder, name }, wish) in wishes {
        let opened = target.enter(folder).and_then(|handle| open_file(handle, &name));
        let path = || target.layout.path(folder, &name);
        match opened {
            Ok((file, status)) if status.identity.inode == wish.inode => {
                job.metadata.add_flags(file.as_fd(), wish.flags, &path)
            }
            Err(error) if error.kind() != ErrorKind::NotFound => {
                job.metadata.note_not_set(Attribute::Flags, &path, error)
            }
            _ => {}
        }
    }
}
