//! Plans folders.

use std::io;
use std::os::fd::AsFd;

use rustix::fs::{FileType, Mode, OFlags};

use super::{Action, FolderPlace, PlannedFolder, Planner};
use crate::fs::list_folder;
use crate::repo::TreeReader;
use crate::restore::Overwrite;
use crate::restore::selection::Choice;
use crate::restore::target::{FolderNumber, Target};
use crate::snapshot::{Entry, Flags};
use crate::sys::{Status, comes_with_new_disk, is_mount_point};

/// Whether the folder `name` has nothing but what making a file system puts there.
fn is_top_of_new_disk(target: &mut Target, parent: FolderNumber, name: &[u8]) -> bool {
    let Ok(parent) = target.enter(parent) else { return false };
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let Ok(folder) = rustix::fs::openat(parent, name, flags, Mode::empty()) else { return false };
    match list_folder(folder.as_fd()).as_deref() {
        Ok([]) => is_mount_point(parent, name),
        Ok([only]) => comes_with_new_disk(&only.text),
        _ => false,
    }
}

impl Planner<'_> {
    /// Plans the waiting folder at `depth`, which goes into `parent`.
    pub(super) fn plan_folder(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        parent: FolderNumber,
        depth: usize,
    ) -> Option<Action> {
        let place = std::mem::replace(&mut self.open_folders[depth].place, FolderPlace::Failed);
        let FolderPlace::Waiting(entry) = place else { return None };
        let name = entry.name.clone();
        match self.place_folder(trees, target, parent, depth, entry) {
            Ok(planned) => {
                self.open_folders[depth].place = FolderPlace::Planned { parent, name };
                Some(Action::MakeFolder(planned))
            }
            Err(error) => {
                self.job.fail(target.layout.path(parent, &name), error);
                None
            }
        }
    }

    fn place_folder(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        parent: FolderNumber,
        depth: usize,
        entry: Entry,
    ) -> io::Result<PlannedFolder> {
        let existing = self.open_folders[depth - 1].existing(trees, target, parent, &entry.name)?;
        let folder = &self.open_folders[depth];
        // Such a folder is no part of what is restored, and nor is whatever is in its place.
        let is_on_the_way = entry.flags.has(Flags::ANCESTOR) || folder.choice == Choice::Search;
        if let Some(status) = &existing
            && let Some(reason) = self.obstacle(&entry, status, is_on_the_way)
        {
            return Err(io::Error::other(reason));
        }
        let is_spared = self.job.options.overwrite == Overwrite::Never
            && existing.is_some()
            && !is_top_of_new_disk(target, parent, &entry.name);
        let keeps_own_metadata = is_on_the_way || is_spared;
        let working_names = folder.working_names;
        Ok(PlannedFolder { parent, entry, existing, keeps_own_metadata, working_names })
    }

    /// Why the folder `entry` cannot take the place of what is there, if there is a reason.
    fn obstacle(
        &self,
        entry: &Entry,
        existing: &Status,
        is_on_the_way: bool,
    ) -> Option<&'static str> {
        let is_link = existing.kind == FileType::Symlink;
        if self.job.protected.contains(&existing.identity) {
            Some("the repository or its cache is there")
        } else if existing.is_folder() {
            None
        } else if !self.job.options.overwrite.allows(entry, existing) {
            Some("something else is in this folder's place, and --overwrite keeps it")
        } else if is_link && (is_on_the_way || entry.flags.has(Flags::THROUGH_LINK)) {
            Some(
                "the way here is through a link, which a restore neither follows nor replaces; \
                 restore SNAPSHOT:this/path with the link as the target",
            )
        } else if is_on_the_way {
            Some(
                "a file is in this folder's place, and is no part of what is restored; move it away",
            )
        } else {
            None
        }
    }

    /// Takes the outcome of the last [`Action::MakeFolder`].
    pub fn folder_was_made(&mut self, target: &mut Target, made: io::Result<FolderNumber>) {
        let is_planned = |place: &FolderPlace| matches!(place, FolderPlace::Planned { .. });
        let Some(depth) = self.open_folders.iter().rposition(|folder| is_planned(&folder.place))
        else {
            return;
        };
        let planned = std::mem::replace(&mut self.open_folders[depth].place, FolderPlace::Failed);
        let FolderPlace::Planned { parent, name } = planned else { return };
        let outcome =
            made.and_then(|number| Ok((number, self.deletion_in(target, number, depth)?)));
        match outcome {
            Ok((number, deletion)) => {
                self.open_folders[depth].place = FolderPlace::Made(number);
                self.open_folders[depth].deletion = deletion;
            }
            Err(error) => self.job.fail(target.layout.path(parent, &name), error),
        }
    }
}
