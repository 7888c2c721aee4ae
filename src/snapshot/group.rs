//! Sorts snapshots into groups, such as one for each host and set of paths.

use std::collections::BTreeMap;
use std::fmt;

use super::{Saved, Snapshot};
use crate::common::Text;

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
    pub host: Option<Text>,
    pub paths: Option<Vec<Text>>,
    pub tags: Option<Vec<Text>>,
}

fn sorted<'a>(items: impl IntoIterator<Item = &'a Text>) -> Vec<Text> {
    let mut items: Vec<Text> = items.into_iter().cloned().collect();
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
        snapshots: impl IntoIterator<Item = &'a Saved>,
    ) -> BTreeMap<GroupKey, Vec<&'a Saved>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for saved in snapshots {
            groups.entry(self.key(saved)).or_default().push(saved);
        }
        groups
    }
}

impl fmt::Display for GroupKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list =
            |items: &[Text]| items.iter().map(Text::to_string).collect::<Vec<_>>().join(", ");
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
