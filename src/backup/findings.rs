//! What a backup learns of its sources while it reads them.

use crate::runtime::Reporter;
use crate::snapshot::{FileSystems, LONGEST_LISTED_PATH, Omission, Source};

/// A snapshot counts all its omissions, and lists this many.
const LISTED_OMISSIONS: usize = 1000;

/// The parts of a snapshot, other than its tree, that come from reading the sources.
#[derive(Default)]
pub struct Findings {
    pub sources: Vec<Source>,
    pub omissions: Vec<Omission>,
    pub omitted: u64,
    pub bytes_read: u64,
    pub file_systems: FileSystems,
}

impl Findings {
    pub fn new(sources: Vec<Source>) -> Self {
        Self { sources, ..Self::default() }
    }

    /// Reports and records that something is left out, in whole or in part.
    pub fn omit(&mut self, reporter: &dyn Reporter, mut omission: Omission) {
        reporter.warn(&format!("{}: {}", omission.path, String::from_utf8_lossy(&omission.reason)));
        reporter.count_error();
        self.omitted += 1;
        if self.omissions.len() < LISTED_OMISSIONS {
            omission.path.0.truncate(LONGEST_LISTED_PATH);
            self.omissions.push(omission);
        }
    }
}
