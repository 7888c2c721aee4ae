//! Deletes from the target, and only once all else has gone well: until then, anything that is there
//! may be the last good copy of what could not be restored.

use std::io;
use std::os::fd::AsFd;

use rustix::fs::AtFlags;

use super::folders::open_for_reading;
use super::{Level, Planner, State};
use crate::common::Text;
use crate::error::{Error, Result};
use crate::fs::{Identity, Status, list_folder};
use crate::restore::layout::{Deletion, Folder, Spot};
use crate::restore::selection::Choice;
use crate::restore::{delete, nodes};
use crate::runtime::parallel::lock;
use crate::snapshot::Flags;

impl Planner<'_> {
    /// The names in a folder of the target that are not among the sorted `names`.
    fn find_extras(&mut self, folder: usize, names: &[Text]) -> io::Result<Vec<Text>> {
        let fd = self.cursor.go(&self.layout, folder).and_then(open_for_reading)?;
        let listed: Vec<Text> =
            list_folder(fd.as_fd())?.into_iter().map(|name| name.text).collect();
        let mut extras: Vec<Text> =
            listed.iter().filter(|name| names.binary_search(name).is_err()).cloned().collect();
        // Where case is ignored, one of our names may be listed in another spelling.
        let identity =
            |name: &Text| Status::at(fd.as_fd(), name).ok().map(|status| status.identity);
        let unlisted =
            names.iter().filter(|name| !extras.is_empty() && listed.binary_search(name).is_err());
        let respelt: Vec<Identity> = unlisted.filter_map(identity).collect();
        extras.retain(|name| {
            respelt.is_empty() || identity(name).is_none_or(|identity| !respelt.contains(&identity))
        });
        Ok(extras)
    }

    /// Ends the current folder, and notes what is to be deleted from it.
    pub(super) fn leave(&mut self) {
        let Some(Level { state: State::Made(folder), choice, names: Some(names), .. }) =
            self.levels.pop()
        else {
            return;
        };
        let deletion = self.layout.0[folder].deletion;
        if !self.layout.0[folder].existed || deletion == Deletion::Unwanted {
            return;
        }
        match self.find_extras(folder, &names) {
            Ok(extras) if extras.is_empty() => {}
            Ok(_) if deletion == Deletion::OtherFileSystem => self.name_as_spared(folder),
            Ok(extras) => {
                self.extras.extend(extras.into_iter().map(|name| (Spot { folder, name }, choice)))
            }
            Err(error) => {
                let path = self.layout.path(folder, b"");
                self.job.fail(path, format_args!("cannot list it: {error}"))
            }
        }
    }

    /// Warns, once for each file system, that the extra files on it stay.
    fn name_as_spared(&mut self, mut folder: usize) {
        loop {
            let parent = self.layout.0[folder].parent;
            let Folder { deletion, entry, .. } = &self.layout.0[parent];
            if *deletion != Deletion::OtherFileSystem || entry.flags.has(Flags::ANCESTOR) {
                break;
            }
            folder = parent;
        }
        if let Some(scope) = &self.job.options.delete
            && self.named_as_spared.insert(folder)
        {
            let warning = scope.file_system_warning(&self.layout.path(folder, b""));
            self.job.repository.context.reporter.warn(&warning);
        }
    }

    fn remove(&mut self, Spot { folder, name }: &Spot, choice: Choice) -> Result<()> {
        let path = self.layout.path(*folder, name);
        match self.cursor.go(&self.layout, *folder) {
            Ok(_) => delete::remove(
                self.job,
                &mut self.cursor.stack,
                &self.protected,
                choice,
                path,
                name,
            ),
            Err(error) => self.job.fail_io(path, &error),
        }
    }

    pub(super) fn clear_away(&mut self) -> Result<()> {
        if self.extras.is_empty() && self.blocking.is_empty() && self.displaced.is_empty() {
            return Ok(());
        }
        if lock(&self.job.summary).errors > 0 {
            self.job
                .repository
                .context
                .reporter
                .warn("nothing was deleted, because not everything could be restored");
            return Ok(());
        }
        let dry_run = self.job.options.dry_run;
        if !dry_run {
            // A file that was only renamed must not lose its old copy before the new one is on the disk.
            let target = self.cursor.go(&self.layout, 0).and_then(open_for_reading);
            target
                .and_then(|fd| self.job.tolerate_no_sync(rustix::fs::syncfs(fd)))
                .map_err(Error::cannot("sync the target"))?;
        }
        while let Some(spot) = self.blocking.last().cloned() {
            self.remove(&spot, Choice::Take)?;
            let waiting = self.layout.0[spot.folder].working_names.waiting(&spot.name);
            let folder = self.cursor.go(&self.layout, spot.folder);
            if !dry_run
                && folder
                    .and_then(|folder| nodes::rename(folder, &waiting, &spot.name, true))
                    .is_err()
            {
                return Ok(());
            }
            self.blocking.pop();
        }
        while let Some((spot, kept)) = self.displaced.pop() {
            self.unlink(spot.folder, &kept);
        }
        std::mem::take(&mut self.extras)
            .iter()
            .try_for_each(|(spot, choice)| self.remove(spot, *choice))
    }

    fn unlink(&mut self, folder: usize, name: &[u8]) {
        if let Some(folder) =
            self.cursor.go(&self.layout, folder).ok().filter(|_| !self.job.options.dry_run)
        {
            let _ = rustix::fs::unlinkat(folder, name, AtFlags::empty());
        }
    }

    /// Deals with what `clear_away` did not get to.
    pub(super) fn leave_in_place(&mut self) {
        for Spot { folder, name } in std::mem::take(&mut self.blocking) {
            self.unlink(folder, &self.layout.0[folder].working_names.waiting(&name));
            self.job.fail(
                self.layout.path(folder, &name),
                "a folder is in its place, and was not deleted",
            );
        }
        for (Spot { folder, name }, kept) in std::mem::take(&mut self.displaced) {
            let path = self.layout.path(folder, &name);
            self.job
                .repository
                .context
                .reporter
                .warn(&format!("the file that was at {path} is kept beside it as {kept}"));
        }
    }
}
