//! The folder that holds a backup's btrfs snapshots, as `.seqbak-snapshots/runs/RUN/NUMBER`.
//!
//! A run keeps its folder locked. So one that is not locked has been left by a crash.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{AtFlags, FlockOperation, Mode, OFlags, flock};
use rustix::io::Errno;

use crate::common::{ByteString, Escaped, join_paths};
use crate::fs::{list_folder, open_without_links};
use crate::runtime::Reporter;
use crate::sys::{Status, btrfs};

pub(super) const HOLDER_NAME: &[u8] = b".seqbak-snapshots";
/// Runs come and go one level down, so that the folder which backups see keeps its time.
const RUNS: &[u8] = b"runs";

/// One run's snapshots on one file system. They are removed when this is dropped.
pub(super) struct Holder<'a> {
    reporter: &'a dyn Reporter,
    runs: OwnedFd,
    runs_path: ByteString,
    own_name: ByteString,
    own_folder: OwnedFd,
    snapshot_count: usize,
}

fn open_child(parent: BorrowedFd<'_>, name: &[u8]) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(parent, name, flags, Mode::empty())?)
}

fn is_private_to_root(status: &Status) -> bool {
    status.uid == 0 && status.mode & 0o077 == 0
}

/// Whether a folder is one that holds snapshots. No backup enters it, also one that makes none.
pub fn is_holder(name: &[u8], status: &Status) -> bool {
    name == HOLDER_NAME && is_private_to_root(status)
}

/// Opens a folder that only root can enter, and makes it if need be.
fn private_folder(parent: BorrowedFd<'_>, name: &[u8]) -> io::Result<OwnedFd> {
    match rustix::fs::mkdirat(parent, name, Mode::RWXU) {
        Ok(()) | Err(Errno::EXIST) => {}
        Err(error) => return Err(error.into()),
    }
    let folder = open_child(parent, name)?;
    if !is_private_to_root(&Status::of(&folder)?) {
        return Err(io::Error::other(format!("{} is not private to root", Escaped(name))));
    }
    Ok(folder)
}

/// Removes the snapshots of the run `name`, and then its folder.
fn remove_run(runs: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let folder = open_child(runs, name)?;
    for snapshot in list_folder(folder.as_fd())? {
        btrfs::destroy_snapshot(folder.as_fd(), &snapshot.text)?;
    }
    Ok(rustix::fs::unlinkat(runs, name, AtFlags::REMOVEDIR)?)
}

impl<'a> Holder<'a> {
    /// Makes room for snapshots at the real path `mount_point`, and removes what crashes have left.
    pub fn open(mount_point: &[u8], reporter: &'a dyn Reporter) -> io::Result<Self> {
        let top = open_without_links(mount_point)?;
        let holder = private_folder(top.as_fd(), HOLDER_NAME)?;
        let runs = private_folder(holder.as_fd(), RUNS)?;

        // Nobody may look for leftovers between the making of a run's folder and its locking.
        flock(&runs, FlockOperation::LockExclusive)?;
        let random = getrandom::u64().map_err(io::Error::other)?;
        let own_name = ByteString::from(format!("{random:016x}").as_str());
        let own_folder = private_folder(runs.as_fd(), &own_name)?;
        flock(&own_folder, FlockOperation::LockExclusive)?;
        let runs_path = join_paths(&join_paths(mount_point, HOLDER_NAME), RUNS);
        let holder = Self { reporter, runs, runs_path, own_name, own_folder, snapshot_count: 0 };
        holder.remove_leftovers()?;
        flock(&holder.runs, FlockOperation::Unlock)?;
        Ok(holder)
    }

    fn remove_leftovers(&self) -> io::Result<()> {
        for run in list_folder(self.runs.as_fd())? {
            let is_ours = run.text.len() == 16 && run.text.iter().all(u8::is_ascii_hexdigit);
            if is_ours
                && let Ok(folder) = open_child(self.runs.as_fd(), &run.text)
                && flock(&folder, FlockOperation::NonBlockingLockExclusive).is_ok()
            {
                self.remove(&run.text);
            }
        }
        Ok(())
    }

    fn remove(&self, run: &[u8]) {
        match remove_run(self.runs.as_fd(), run) {
            // Its own run has removed it just now.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => {
                let path = join_paths(&self.runs_path, run);
                self.reporter
                    .warn(&format!("cannot remove the btrfs snapshots in {path}: {error}"));
            }
            Ok(()) => {}
        }
    }

    /// Makes a snapshot of the subvolume whose top folder is `top`, and returns its path.
    pub fn add_snapshot(&mut self, top: BorrowedFd<'_>) -> io::Result<ByteString> {
        self.snapshot_count += 1;
        let name = self.snapshot_count.to_string();
        btrfs::create_snapshot(top, self.own_folder.as_fd(), name.as_bytes())?;
        Ok(join_paths(&join_paths(&self.runs_path, &self.own_name), name.as_bytes()))
    }
}

impl Drop for Holder<'_> {
    fn drop(&mut self) {
        self.remove(&self.own_name);
    }
}
