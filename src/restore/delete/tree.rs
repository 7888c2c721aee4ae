//! Removes one name of the target and all below it, without recursion.

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::AtFlags;

use crate::common::{ByteString, Escaped, push_name};
use crate::error::Result;
use crate::fs::{FolderStack, chattr, list_folder, open_file, open_up};
use crate::repo::{CONFIG_NAME, Config};
use crate::restore::job::Job;
use crate::restore::selection::Choice;
use crate::restore::target::{Target, TargetName};
use crate::snapshot::Flags;
use crate::sys::{Status, is_mount_point};

/// A folder that is being emptied.
struct EmptiedFolder {
    name: ByteString,
    /// The length of its path.
    path_len: usize,
    /// The names that are still to be visited, the last first.
    names_left: Vec<ByteString>,
    /// Whether something in it stays, so that it does too.
    has_survivor: bool,
}

enum Outcome {
    Gone,
    Stays,
    /// It is a folder, which is now being emptied.
    Entered,
}

struct Removal<'a> {
    job: &'a Job<'a>,
    stack: &'a mut FolderStack,
    /// The path below the target of the latest name.
    path: Vec<u8>,
    open_folders: Vec<EmptiedFolder>,
}

/// Removes what is at `place`, whose folder had the choice `folder_choice`. Excluded paths, mount
/// points, repositories and the cache stay, and so do the folders above them.
pub(super) fn remove(
    job: &Job<'_>,
    target: &mut Target,
    place: &TargetName,
    folder_choice: Choice,
) -> Result<()> {
    job.check_cancel()?;
    let path = target.layout.path(place.folder, &place.name);
    if let Err(error) = target.enter(place.folder) {
        return job.fail_io(path, error);
    }
    let stack = &mut target.cursor.stack;
    let mut removal = Removal { job, stack, path: path.0, open_folders: Vec::new() };
    let outcome = removal.visit(place.name.clone(), folder_choice);
    removal.record(outcome);
    removal.empty_open_folders()
}

impl Removal<'_> {
    fn empty_open_folders(&mut self) -> Result<()> {
        while let Some(mut folder) = self.open_folders.pop() {
            if self.job.check_cancel().is_err() {
                // The cursor must be left where it was found.
                self.stack.pop();
                continue;
            }
            self.path.truncate(folder.path_len);
            let outcome = if let Some(name) = folder.names_left.pop() {
                self.open_folders.push(folder);
                push_name(&mut self.path, &name);
                self.visit(name, Choice::Take)
            } else {
                self.leave(folder)
            };
            self.record(outcome);
        }
        self.job.check_cancel()
    }

    /// Reports a failure, and tells the enclosing folder if something in it stays.
    fn record(&mut self, outcome: io::Result<Outcome>) {
        let stays = match outcome {
            Ok(Outcome::Gone | Outcome::Entered) => false,
            Ok(Outcome::Stays) => true,
            Err(error) if error.kind() == io::ErrorKind::NotFound => false,
            Err(error) => {
                self.job.fail(self.path[..].into(), format_args!("cannot delete it: {error}"));
                true
            }
        };
        if stays && let Some(enclosing) = self.open_folders.last_mut() {
            enclosing.has_survivor = true;
        }
    }

    fn visit(&mut self, name: ByteString, folder_choice: Choice) -> io::Result<Outcome> {
        let folder = self.stack.top()?;
        let status = Status::at(folder, &name)?;
        if is_protected(self.job, &self.path, &status, folder_choice) {
            return Ok(Outcome::Stays);
        }
        if is_other_file_system(folder, &name, &status)? {
            return Ok(self.spare("a mount point"));
        }
        if !status.is_folder() {
            return self.unlink(&name, AtFlags::empty());
        }

        if !self.job.options.dry_run {
            open_up(folder, &name, &status);
        }
        self.stack.push(&name)?;
        let listing = self.stack.top().and_then(list_folder).inspect_err(|_| self.stack.pop())?;
        if self.stack.top().is_ok_and(is_repository) {
            self.stack.pop();
            return Ok(self.spare("a seqbak repository"));
        }
        let names_left = listing.into_iter().rev().map(|listed| listed.text).collect();
        let path_len = self.path.len();
        self.open_folders.push(EmptiedFolder { name, path_len, names_left, has_survivor: false });
        Ok(Outcome::Entered)
    }

    fn spare(&self, what: &str) -> Outcome {
        let path = Escaped(&self.path);
        self.job.reporter().warn(&format!("{path} is {what}, so it was not deleted"));
        Outcome::Stays
    }

    fn leave(&mut self, folder: EmptiedFolder) -> io::Result<Outcome> {
        self.stack.pop();
        if folder.has_survivor {
            return Ok(Outcome::Stays);
        }
        self.unlink(&folder.name, AtFlags::REMOVEDIR)
    }

    fn unlink(&mut self, name: &[u8], flags: AtFlags) -> io::Result<Outcome> {
        let folder = self.stack.top()?;
        if self.job.options.dry_run {
            chattr::predict_refusal(folder, name, Flags::default())?;
        } else {
            rustix::fs::unlinkat(folder, name, flags)
                .map_err(|error| chattr::explain_refusal(folder, name, error))?;
        }
        self.job.count_deleted(&self.path);
        Ok(Outcome::Gone)
    }
}

/// Whether the patterns leave a path alone, or it is the repository or its cache.
fn is_protected(job: &Job<'_>, path: &[u8], status: &Status, folder_choice: Choice) -> bool {
    let is_folder = status.is_folder();
    job.options.selection.choose(folder_choice, path, is_folder) != Choice::Take
        || job.options.delete.as_ref().is_some_and(|scope| scope.excludes(path, is_folder))
        || job.protected.contains(&status.identity)
}

/// Whether `name` is a mount point or a btrfs subvolume.
fn is_other_file_system(folder: BorrowedFd<'_>, name: &[u8], status: &Status) -> io::Result<bool> {
    let is_subvolume =
        status.is_folder() && status.identity.device != Status::of(folder)?.identity.device;
    Ok(is_subvolume || is_mount_point(folder, name))
}

/// Whether a folder is a repository. A backup leaves out its own, so no snapshot stands for that one.
fn is_repository(folder: BorrowedFd<'_>) -> bool {
    let name = CONFIG_NAME.as_bytes();
    let mut start = [0; 8];
    Status::at(folder, name).is_ok_and(|status| status.is_file())
        && open_file(folder, name).is_ok_and(|(file, _)| file.read_exact_at(&mut start, 0).is_ok())
        && Config::has_magic(&start)
}
