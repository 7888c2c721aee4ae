//! The list of removed paths, in bounded memory.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::common::ByteString;

const LISTED: usize = 1000;

/// A path that is taken out, with all below it.
#[derive(Clone, Debug)]
pub struct RemovedPath {
    pub path: ByteString,
    /// As [`Body::kind_name`](crate::snapshot::Body::kind_name) gives it.
    pub kind: &'static str,
    /// The size of its files in the newest snapshot that has it.
    pub bytes: u64,
}

/// The largest of the paths that have been removed so far.
#[derive(Default)]
pub(super) struct Removals {
    by_path: BTreeMap<ByteString, RemovedPath>,
    has_dropped_some: bool,
}

impl Removals {
    pub fn has(&self, path: &ByteString) -> bool {
        self.by_path.contains_key(path)
    }

    pub fn add(&mut self, removed: RemovedPath) {
        self.by_path.insert(removed.path.clone(), removed);
        if self.by_path.len() == 2 * LISTED {
            let largest = std::mem::take(self).into_largest();
            self.by_path = largest.into_iter().map(|each| (each.path.clone(), each)).collect();
            self.has_dropped_some = true;
        }
    }

    pub fn is_cut_short(&self) -> bool {
        self.has_dropped_some || self.by_path.len() > LISTED
    }

    pub fn into_largest(self) -> Vec<RemovedPath> {
        let mut largest: Vec<RemovedPath> = self.by_path.into_values().collect();
        largest.sort_by_key(|removed| Reverse(removed.bytes));
        largest.truncate(LISTED);
        largest
    }
}
