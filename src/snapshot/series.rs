//! The snapshots that one profile makes, night after night.

use std::collections::BTreeSet;

use super::Snapshot;
use crate::common::Text;

/// What the snapshots of one profile have in common.
#[derive(Clone, Debug)]
pub struct Series {
    /// The profile's name, for messages.
    pub name: String,
    /// `None` stands for any host.
    pub host: Option<Text>,
    pub paths: PathRule,
    pub tags: Vec<Text>,
    pub extra_tags: ExtraTags,
}

/// Which sources the snapshots of a series have.
#[derive(Clone, Debug)]
pub enum PathRule {
    Exactly(Vec<Text>),
    /// At least one of these, as when the sources come from a list that changes.
    AnyOf(Vec<Text>),
    Any,
}

/// Whether a snapshot that has more tags than the series still belongs to it.
#[derive(Clone, Debug)]
pub enum ExtraTags {
    Refused,
    /// It does, unless its tags make it a member of one of these other series.
    Allowed {
        unless_in: Vec<Series>,
    },
}

fn same_set<'a>(some: impl Iterator<Item = &'a Text>, others: &[Text]) -> bool {
    let some: BTreeSet<&Text> = some.collect();
    some == others.iter().collect()
}

impl Series {
    pub fn contains(&self, snapshot: &Snapshot) -> bool {
        let has_host = self.host.as_ref().is_none_or(|host| *host == snapshot.hostname);
        has_host && self.has_tags(snapshot) && self.has_paths(snapshot)
    }

    fn has_paths(&self, snapshot: &Snapshot) -> bool {
        match &self.paths {
            PathRule::Exactly(paths) => same_set(snapshot.paths(), paths),
            PathRule::AnyOf(paths) => {
                let own: BTreeSet<&Text> = snapshot.paths().collect();
                paths.iter().any(|path| own.contains(path))
            }
            PathRule::Any => true,
        }
    }

    fn has_tags(&self, snapshot: &Snapshot) -> bool {
        if same_set(snapshot.tags.iter(), &self.tags) {
            return true;
        }
        match &self.extra_tags {
            ExtraTags::Refused => false,
            ExtraTags::Allowed { unless_in } => {
                self.tags.iter().all(|tag| snapshot.tags.contains(tag))
                    && !unless_in.iter().any(|other| other.contains(snapshot))
            }
        }
    }
}
