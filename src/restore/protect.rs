//! The step that makes files immutable or append-only. It comes after all that renames or links them.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Mutex;

use rustix::fs::{Mode, OFlags};

use super::job::Job;
use super::target::{FolderNumber, Layout, Target, TargetName};
use crate::common::{ByteString, as_path};
use crate::fs::{Attribute, chattr, open_file};
use crate::runtime::parallel::lock;
use crate::snapshot::{Entry, Flags};
use crate::sys::{Identity, Status};

/// A file or folder that is to be protected, even if the restore never gets to its last step.
struct Debt {
    path: PathBuf,
    identity: Identity,
    flags: Flags,
}

/// Those of the restore that is under way. The thread that handles signals shares them.
static DEBTS: Mutex<Vec<Debt>> = Mutex::new(Vec::new());

/// Notes that what has this `status`, at `path` below the target, is owed these protecting `flags`.
pub(super) fn owe(job: &Job<'_>, path: &ByteString, status: &Status, flags: Flags) {
    let below = as_path(path.strip_prefix(b"/").unwrap_or(path));
    // The dot leads through a target that is a link.
    let path = job.options.target.join(".").join(below);
    lock(&DEBTS).push(Debt { path, identity: status.identity, flags });
}

pub(super) fn note_all_protected() {
    lock(&DEBTS).clear();
}

/// Protects what a restore that is stuck would have. Call it before the process is ended by force.
pub fn protect_after_stuck_restore() {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    for debt in std::mem::take(&mut *lock(&DEBTS)) {
        if Status::following(&debt.path).is_ok_and(|status| status.identity == debt.identity)
            && let Ok(file) = rustix::fs::open(&debt.path, flags, Mode::empty())
            && Status::of(&file).is_ok_and(|status| status.identity == debt.identity)
        {
            let _ = chattr::add_flags(file, debt.flags);
        }
    }
}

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
    /// Notes that the file which was called `old_name` is now at `place`, in the same folder.
    pub fn follow_rename(&self, old_name: ByteString, place: &TargetName) {
        let mut wishes = lock(&self.wishes);
        if let Some(wish) = wishes.remove(&TargetName { folder: place.folder, name: old_name }) {
            wishes.insert(place.clone(), wish);
        }
    }
}

/// Notes that `file` has the content of `entry`, and has its name in `folder` or is about to.
pub(super) fn protect_later(
    job: &Job<'_>,
    layout: &Layout,
    folder: FolderNumber,
    entry: &Entry,
    file: impl AsFd,
) -> io::Result<()> {
    let flags = entry.flags.only(Flags::PROTECTION);
    if !flags.is_empty() {
        let status = Status::of(file)?;
        owe(job, &layout.path(folder, &entry.name), &status, flags);
        let place = TargetName { folder, name: entry.name.clone() };
        let wish = Wish { inode: status.identity.inode, flags };
        lock(&job.files_to_protect.wishes).insert(place, wish);
    }
    Ok(())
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
