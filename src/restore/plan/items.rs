//! Plans everything that is not a folder.

use rustix::fs::{AtFlags, FileType};

use super::{Action, Deletion, PlannedItem, Planner};
use crate::error::Result;
use crate::repo::TreeReader;
use crate::restore::target::{FolderNumber, Target, TargetName};
use crate::snapshot::{Entry, Flags};
use crate::sys::Status;

impl Planner<'_> {
    /// Plans an entry of the current folder, which is `folder` in the target.
    pub(super) fn plan_item(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        folder: FolderNumber,
        entry: Entry,
    ) -> Result<Option<Action>> {
        let existing = match self.current_folder().existing(trees, target, folder, &entry.name) {
            Ok(Some(existing)) => existing,
            Ok(None) => {
                return Ok(Some(Action::Write(PlannedItem { folder, entry, existing: None })));
            }
            Err(error) => {
                self.job.fail_io(target.layout.path(folder, &entry.name), error)?;
                return Ok(None);
            }
        };
        if !self.job.options.overwrite.allows(&entry, &existing) {
            return Ok(Some(Action::KeepExisting));
        }
        if entry.flags.has(Flags::DEVICE_CONTENT) && is_block_device(target, folder, &entry.name) {
            let reason = "a block device is in its place; to overwrite that, use --to-device";
            self.job.fail(target.layout.path(folder, &entry.name), reason);
            return Ok(None);
        }
        if existing.is_folder() && self.current_folder().deletion == Deletion::Allowed {
            return Ok(Some(replace_folder(target, folder, entry)));
        }
        Ok(Some(Action::Write(PlannedItem { folder, entry, existing: Some(existing) })))
    }
}

/// Whether a name in the target is a block device, or a link to one.
fn is_block_device(target: &mut Target, folder: FolderNumber, name: &[u8]) -> bool {
    let Ok(handle) = target.enter(folder) else { return false };
    rustix::fs::statat(handle, name, AtFlags::empty())
        .is_ok_and(|stat| Status::from(stat).kind == FileType::BlockDevice)
}

/// Plans an entry that has a folder in its place. That goes only once what replaces it is whole.
fn replace_folder(target: &mut Target, folder: FolderNumber, mut entry: Entry) -> Action {
    let waiting_name = target.layout[folder].working_names.waiting(&entry.name);
    let existing = target.existing(folder, &waiting_name).unwrap_or(None);
    let name = std::mem::replace(&mut entry.name, waiting_name);
    Action::ReplaceFolder {
        folder: TargetName { folder, name },
        replacement: PlannedItem { folder, entry, existing },
    }
}
