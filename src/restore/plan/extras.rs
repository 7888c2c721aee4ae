//! Plans what `--delete` removes: the names in a folder of the target that the snapshot lacks.

use std::io;
use std::os::fd::AsFd;

use super::{Action, Extra, FolderPlace, Planner};
use crate::common::ByteString;
use crate::fs::list_folder;
use crate::restore::target::{FolderNumber, Target, TargetName};
use crate::snapshot::Flags;
use crate::sys::{Identity, Status};

/// Whether `--delete` may remove things from a folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Deletion {
    Allowed,
    /// There is no `--delete`, or an `--exclude` protects this folder or one above it.
    Unwanted,
    /// The folder is on a file system that the backup did not read.
    OtherFileSystem,
}

impl Planner<'_> {
    /// Whether `--delete` may remove things from the open folder at `depth`, which has this `number`.
    pub(super) fn deletion_in(
        &self,
        target: &mut Target,
        number: FolderNumber,
        depth: usize,
    ) -> io::Result<Deletion> {
        let inherited = self.open_folders[depth - 1].deletion;
        let Some(scope) = &self.job.options.delete else { return Ok(inherited) };
        if inherited == Deletion::Unwanted || !target.layout[number].existed {
            return Ok(inherited);
        }
        let path = target.layout.folder_path(number);
        // As in a backup, patterns do not apply to the folders above a source.
        let is_ancestor = target.layout[number].entry.flags.has(Flags::ANCESTOR);
        if !is_ancestor && scope.excludes(&path, true) {
            return Ok(Deletion::Unwanted);
        }
        let is_empty = self.open_folders[depth].content.extents.is_empty();
        let covers_parent = inherited == Deletion::Allowed;
        if scope.covers_file_system(target.enter(number)?, &path, is_empty, covers_parent)? {
            Ok(Deletion::Allowed)
        } else {
            Ok(Deletion::OtherFileSystem)
        }
    }

    /// Ends the current folder, and plans what is to be deleted from it.
    pub(super) fn leave_folder(&mut self, target: &mut Target) -> Option<Action> {
        let left = self.open_folders.pop()?;
        let FolderPlace::Made(folder) = left.place else { return None };
        if !target.layout[folder].existed || left.deletion == Deletion::Unwanted {
            return None;
        }
        match find_extras(target, folder, &left.names?) {
            Ok(names) if names.is_empty() => {}
            Ok(_) if left.deletion == Deletion::OtherFileSystem => {
                self.warn_of_spared(target, folder)
            }
            Ok(names) => {
                let extra =
                    |name| Extra { place: TargetName { folder, name }, folder_choice: left.choice };
                return Some(Action::Delete(names.into_iter().map(extra).collect()));
            }
            Err(error) => self
                .job
                .fail(target.layout.folder_path(folder), format_args!("cannot list it: {error}")),
        }
        None
    }

    /// Warns, once for each file system, that the extra files on it stay. `folder` has just been left.
    fn warn_of_spared(&mut self, target: &Target, folder: FolderNumber) {
        let mut outermost = folder;
        for above in self.open_folders.iter().rev() {
            let parent = target.layout[outermost].parent;
            let is_ancestor = target.layout[parent].entry.flags.has(Flags::ANCESTOR);
            if above.deletion != Deletion::OtherFileSystem || is_ancestor {
                break;
            }
            outermost = parent;
        }
        if let Some(scope) = &self.job.options.delete
            && self.named_as_spared.insert(outermost)
        {
            self.job
                .reporter()
                .warn(&scope.file_system_warning(&target.layout.folder_path(outermost)));
        }
    }
}

/// The names in a folder of the target that are not among the sorted names of the `snapshot`.
fn find_extras(
    target: &mut Target,
    folder: FolderNumber,
    snapshot: &[ByteString],
) -> io::Result<Vec<ByteString>> {
    let handle = target.open(folder)?;
    let listed: Vec<ByteString> =
        list_folder(handle.as_fd())?.into_iter().map(|name| name.text).collect();
    let mut extras: Vec<ByteString> =
        listed.iter().filter(|name| snapshot.binary_search(name).is_err()).cloned().collect();
    if extras.is_empty() {
        return Ok(extras);
    }

    // Where case is ignored, a name of the snapshot may be listed in another spelling.
    let identity =
        |name: &ByteString| Status::at(handle.as_fd(), name).ok().map(|status| status.identity);
    let unlisted = snapshot.iter().filter(|name| listed.binary_search(name).is_err());
    let respelled: Vec<Identity> = unlisted.filter_map(identity).collect();
    if !respelled.is_empty() {
        extras.retain(|name| identity(name).is_none_or(|identity| !respelled.contains(&identity)));
    }
    Ok(extras)
}
