//! Guards against bit rot: parity files for packs, and second copies of the small files.
//!
//! A reader that meets damage gets the right bytes from these in memory, and warns. Only `repair`
//! writes them back.

mod packs;
mod small_files;

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use packs::MendedPacks;
pub use small_files::{SmallFile, SmallFiles};

use crate::runtime::Reporter;
use crate::runtime::parallel::lock;

/// What one process has mended in memory.
pub(super) struct Mendings {
    reporter: Arc<dyn Reporter>,
    /// The paths of the files that it has warned of.
    warned: Mutex<HashSet<String>>,
    packs: Mutex<MendedPacks>,
}

impl Mendings {
    pub fn new(reporter: Arc<dyn Reporter>) -> Self {
        Self { reporter, warned: Mutex::default(), packs: Mutex::default() }
    }

    fn warn_once(&self, path: String, state: &str, means: &str) {
        let message = format!(
            "{path} is {state}, so {means} was used; run `seqbak repair` to mend it for good"
        );
        if lock(&self.warned).insert(path) {
            self.reporter.warn(&message);
        }
    }
}
