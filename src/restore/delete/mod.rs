//! The step that deletes from the target. It runs only once all else has gone well: until then,
//! anything that is there may be the last good copy of what could not be restored.

mod tree;

use std::io;

use rustix::fs::AtFlags;

use super::job::Job;
use super::plan::Extra;
use super::selection::Choice;
use super::target::{FolderNumber, ROOT, Target, TargetName, name_for_displaced, nodes};
use crate::common::ByteString;
use crate::error::{Error, Result};
use crate::sys::sync_file_system;

/// A file that stood where a folder was to go.
struct DisplacedFile {
    was_at: TargetName,
    /// The name that it has now, in the same folder.
    kept_as: ByteString,
}

/// All that is to be deleted.
pub(super) struct Deletions<'a> {
    job: &'a Job<'a>,
    extras: Vec<Extra>,
    /// Folders that stand where a file is to go. That file waits under another name.
    replaced_folders: Vec<TargetName>,
    displaced_files: Vec<DisplacedFile>,
}

impl<'a> Deletions<'a> {
    pub fn new(job: &'a Job<'a>) -> Self {
        Self { job, extras: Vec::new(), replaced_folders: Vec::new(), displaced_files: Vec::new() }
    }

    pub fn add_extras(&mut self, extras: Vec<Extra>) {
        self.extras.extend(extras);
    }

    pub fn add_replaced_folder(&mut self, folder: TargetName) {
        self.replaced_folders.push(folder);
    }

    /// Moves a file out of a folder's way, to be deleted later.
    pub fn displace_file(&mut self, target: &mut Target, file: TargetName) -> io::Result<()> {
        let kept_as = name_for_displaced()?;
        nodes::rename(target.enter(file.folder)?, &file.name, &kept_as, false)?;
        self.displaced_files.push(DisplacedFile { was_at: file, kept_as });
        Ok(())
    }

    /// Deletes it all, unless some path could not be restored.
    pub fn carry_out(&mut self, target: &mut Target) -> Result<()> {
        if self.extras.is_empty()
            && self.replaced_folders.is_empty()
            && self.displaced_files.is_empty()
        {
            return Ok(());
        }
        if self.job.summary().errors > 0 {
            self.job
                .reporter()
                .warn("nothing was deleted, because not everything could be restored");
            return Ok(());
        }
        self.sync_target(target)?;

        while let Some(folder) = self.replaced_folders.last() {
            if !self.replace_folder(target, folder)? {
                return Ok(());
            }
            self.replaced_folders.pop();
        }
        for DisplacedFile { was_at, kept_as } in std::mem::take(&mut self.displaced_files) {
            self.unlink(target, was_at.folder, &kept_as);
        }
        for Extra { place, folder_choice } in std::mem::take(&mut self.extras) {
            tree::remove(self.job, target, &place, folder_choice)?;
        }
        Ok(())
    }

    /// A file that was only renamed must not lose its old copy before the new one is on the disk.
    fn sync_target(&self, target: &mut Target) -> Result<()> {
        if self.job.options.dry_run {
            return Ok(());
        }
        target
            .open(ROOT)
            .and_then(|root| self.job.tolerate_no_sync(sync_file_system(root)))
            .map_err(Error::cannot("sync the target"))
    }

    /// Deletes a folder, and gives its name to the file that waits for it. Returns false if the
    /// folder is still there.
    fn replace_folder(&self, target: &mut Target, place: &TargetName) -> Result<bool> {
        tree::remove(self.job, target, place, Choice::Take)?;
        if self.job.options.dry_run {
            return Ok(true);
        }
        let waiting = target.layout[place.folder].working_names.waiting(&place.name);
        let handle = target.enter(place.folder);
        if handle.and_then(|handle| nodes::rename(handle, &waiting, &place.name, true)).is_err() {
            return Ok(false);
        }
        self.job.files_to_protect.follow_rename(waiting, place);
        Ok(true)
    }

    /// Removes a file that has one of the restore's own names.
    fn unlink(&self, target: &mut Target, folder: FolderNumber, name: &[u8]) {
        if !self.job.options.dry_run
            && let Ok(handle) = target.enter(folder)
        {
            let _ = rustix::fs::unlinkat(handle, name, AtFlags::empty());
        }
    }

    /// Tells the user of what [`carry_out`](Self::carry_out) did not get to.
    pub fn leave_the_rest(&self, target: &mut Target) {
        for TargetName { folder, name } in &self.replaced_folders {
            let waiting = target.layout[*folder].working_names.waiting(name);
            self.unlink(target, *folder, &waiting);
            let path = target.layout.path(*folder, name);
            self.job.fail(path, "a folder is in its place, and was not deleted");
        }
        for DisplacedFile { was_at, kept_as } in &self.displaced_files {
            let path = target.layout.path(was_at.folder, &was_at.name);
            let warning = format!("the file that was at {path} is kept beside it as {kept_as}");
            self.job.reporter().warn(&warning);
        }
    }
}
