//! What a backup learns of its sources while it reads them.

use super::absent_mounts::AbsentMounts;
use crate::snapshot::{FileSystems, Omissions, Source};

/// The parts of a snapshot, other than its tree, that come from reading the sources.
#[derive(Default)]
pub struct Findings {
    pub sources: Vec<Source>,
    pub omissions: Omissions,
    pub bytes_read: u64,
    pub file_systems: FileSystems,
    pub absent_mounts: AbsentMounts,
}

impl Findings {
    pub fn new(sources: Vec<Source>) -> Self {
        Self { sources, ..Self::default() }
    }
}
