//! What the planner decides.

use crate::restore::selection::Choice;
use crate::restore::target::{FolderNumber, TargetName, WorkingNames};
use crate::snapshot::Entry;
use crate::sys::Status;

/// One thing to do to the target.
pub enum Action {
    /// Make a folder, and then tell the planner how that went.
    MakeFolder(PlannedFolder),
    Write(PlannedItem),
    /// Write an item under a waiting name, and give it the name of the folder once that may go.
    ReplaceFolder {
        folder: TargetName,
        replacement: PlannedItem,
    },
    /// Leave alone what `--overwrite` does not allow to be replaced.
    KeepExisting,
    /// Delete these once all else has gone well.
    Delete(Vec<Extra>),
}

/// A folder of the snapshot, and its place in the target.
pub struct PlannedFolder {
    pub parent: FolderNumber,
    pub entry: Entry,
    /// What has its name now.
    pub existing: Option<Status>,
    /// Whether a folder that is there already stays as it is.
    pub keeps_own_metadata: bool,
    pub working_names: WorkingNames,
}

/// An entry of the snapshot that is not a folder, and its place in the target.
pub struct PlannedItem {
    pub folder: FolderNumber,
    pub entry: Entry,
    /// What has its name now.
    pub existing: Option<Status>,
}

/// Something in the target that the snapshot lacks.
pub struct Extra {
    pub place: TargetName,
    /// What `--include` and `--exclude` made of the folder that it is in.
    pub folder_choice: Choice,
}
