//! The history of the paths that match a pattern.

use std::collections::BTreeMap;

use super::{Kind, diff};
use crate::common::{Text, Time};
use crate::error::Result;
use crate::parse::Patterns;
use crate::repo::{Repository, SnapshotId, TreeReader};
use crate::snapshot::{Body, Content, Entry, GroupBy, Saved};

/// A path as it was from one snapshot on, until its next version.
#[derive(Clone, Debug)]
pub struct Version {
    pub snapshot: SnapshotId,
    pub time: Time,
    pub hostname: Text,
    pub change: Kind,
    pub entry: Entry,
}

/// Compares each snapshot with the one before it from the same host and sources, so that a folder
/// which did not change is read once. Returns the versions, and how many snapshots were damaged.
pub fn find<'a>(
    repository: &Repository,
    snapshots: impl IntoIterator<Item = &'a Saved>,
    patterns: &Patterns,
) -> Result<(BTreeMap<Text, Vec<Version>>, usize)> {
    let reader = &mut TreeReader::new(repository)?;
    let nothing =
        Entry::synthetic(Text::default(), 0, Time::default(), Body::Folder(Content::default()));
    let mut found = BTreeMap::<Text, Vec<Version>>::new();
    let mut damaged = 0;
    for group in GroupBy::default().group(snapshots).into_values() {
        let mut before = &nothing;
        for saved in group {
            let mut versions = Vec::new();
            let compared = diff(reader, before, &saved.root, |difference| {
                if patterns
                    .find(difference.path, difference.entry.folder().is_some())
                    .is_some_and(|found| found.positive)
                {
                    let snapshot = saved.id;
                    let time = saved.time;
                    let hostname = saved.hostname.clone();
                    versions.push((
                        difference.path.into(),
                        Version {
                            snapshot,
                            time,
                            hostname,
                            change: difference.kind,
                            entry: difference.entry.clone(),
                        },
                    ));
                }
                Ok(())
            });
            match compared {
                Ok(()) => before = &saved.root,
                Err(error) if error.is_damage() => {
                    repository
                        .context
                        .reporter
                        .warn(&format!("snapshot {} was not searched: {error}", saved.id.short()));
                    damaged += 1;
                    continue;
                }
                Err(error) => return Err(error),
            }
            for (path, version) in versions {
                found.entry(path).or_default().push(version);
            }
        }
    }
    for versions in found.values_mut() {
        versions.sort_by_key(|version| version.time);
        // A file is "added" again by each new set of sources that has it.
        versions.dedup_by(|later, earlier| {
            later.change == Kind::Added
                && earlier.change != Kind::Removed
                && (&later.hostname, &later.entry) == (&earlier.hostname, &earlier.entry)
        });
    }
    Ok((found, damaged))
}
