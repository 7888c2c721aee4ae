//! Gathers what a new snapshot lacks.

use super::{LONGEST_LISTED_PATH, Omission};
use crate::runtime::Reporter;

/// A snapshot counts all its omissions, and lists this many.
const LISTED_OMISSIONS: usize = 1000;

/// The omissions of a snapshot that is being made.
#[derive(Default)]
pub struct Omissions {
    pub listed: Vec<Omission>,
    pub count: u64,
}

impl Omissions {
    /// Reports and records that something is left out, in whole or in part.
    pub fn add(&mut self, reporter: &dyn Reporter, mut omission: Omission) {
        reporter.warn(&format!("{}: {}", omission.path, String::from_utf8_lossy(&omission.reason)));
        reporter.count_error();
        self.count += 1;
        if self.listed.len() < LISTED_OMISSIONS {
            omission.path.0.truncate(LONGEST_LISTED_PATH);
            self.listed.push(omission);
        }
    }
}
