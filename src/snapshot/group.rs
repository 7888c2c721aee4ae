//! Sorts snapshots into groups, such as one for each host and set of paths.

use std::collections::BTreeMap;
use std::fmt;

use super::{Snapshot, SnapshotFile};
use crate::common::ByteString;

/// The fields that the snapshots of one group have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupBy {
    pub host: bool,
    pub paths: bool,
    pub tags: bool,
}

impl Default for GroupBy {
    fn default() -> Self {
        Self { host: true, paths: true, tags: false }
    }
}

/// The values of those fields for one group. The lists are sorted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupKey {
    pub host: Option<ByteString>,
    pub paths: Option<Vec<ByteString>>,
    pub tags: Option<Vec<ByteString>>,
}

fn sorted<'a>(items: impl IntoIterator<Item = &'a ByteString>) -> Vec<ByteString> {
    let mut items: Vec<ByteString> = items.into_iter().cloned().collect();
    items.sort();
    items
}

impl GroupBy {
    /// The group that a snapshot belongs to.
    pub fn key(self, snapshot: &Snapshot) -> GroupKey {
        GroupKey {
            host: self.host.then(|| snapshot.hostname.clone()),
            paths: self.paths.then(|| sorted(snapshot.paths())),
            tags: self.tags.then(|| sorted(&snapshot.tags)),
        }
    }

    /// Sorts snapshots into their groups, each in the order in which they came.
    pub fn group<'a>(
        self,
        snapshots: impl IntoIterator<Item = &'a SnapshotFile>,
    ) -> BTreeMap<GroupKey, Vec<&'a SnapshotFile>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for snapshot in snapshots {
            groups.entry(self.key(snapshot)).or_default().push(snapshot);
        }
        groups
    }
}

impl fmt::Display for GroupKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |items: &[ByteString]| {
            items.iter().map(ByteString::to_string).collect::<Vec<_>>().join(", ")
        };
        let mut parts = Vec::new();
        if let Some(host) = &self.host {
            parts.push(format!("host {host}"));
        }
        if let Some(paths) = &self.paths {
            parts.push(format!("paths {}", list(paths)));
        }
        if let Some(tags) = &self.tags {
            parts.push(format!("tags [{}]", list(tags)));
        }
        if parts.is_empty() { f.write_str("all snapshots") } else { f.write_str(&parts.join("; ")) }
    }
}
