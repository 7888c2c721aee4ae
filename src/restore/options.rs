//! What the user asks of a restore.

use std::path::PathBuf;

use super::{DeletionScope, Selection};
use crate::fs::OwnerMap;
use crate::snapshot::Entry;
use crate::sys::Status;

/// When something that is in the target already is replaced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Overwrite {
    #[default]
    Always,
    /// Keeps files that are the same, and of the others fetches only the chunks that differ.
    IfChanged,
    IfNewer,
    Never,
}

impl Overwrite {
    /// Whether `entry` may take the place of what is there.
    pub(super) fn allows(self, entry: &Entry, existing: &Status) -> bool {
        match self {
            Self::Always | Self::IfChanged => true,
            Self::IfNewer => entry.mtime > existing.mtime,
            Self::Never => false,
        }
    }
}

/// The settings of one restore.
#[derive(Debug, Default)]
pub struct RestoreOptions {
    pub target: PathBuf,
    pub selection: Selection,
    pub overwrite: Overwrite,
    /// Write into existing files, and only where they differ.
    pub in_place: bool,
    /// If set, what the snapshot lacks is deleted within this scope.
    pub delete: Option<DeletionScope>,
    pub owners: OwnerMap,
    /// Leave holes in the place of chunks that are all zeros.
    pub sparse: bool,
    /// Read each file back and compare it, before it gets its name.
    pub verify: bool,
    pub dry_run: bool,
}

impl RestoreOptions {
    /// Whether what is in the target stays if it is the same.
    pub(super) fn keeps_unchanged(&self) -> bool {
        self.overwrite == Overwrite::IfChanged || self.in_place
    }

    /// Whether a hole takes the place of this data.
    pub(super) fn leaves_hole_for(&self, data: &[u8]) -> bool {
        self.sparse && data.iter().all(|&byte| byte == 0)
    }
}
