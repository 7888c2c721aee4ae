//! Finding snapshots: all of them, those that match a filter, or the one that a user named.

use std::collections::BTreeSet;

use super::{ForgottenRecords, Series, Snapshot, SnapshotFile};
use crate::common::{ByteString, Time};
use crate::error::{Error, Result, refused};
use crate::repo::{Repository, SnapshotId};
use crate::runtime::parallel;
use crate::store::StoreErrorKind;

/// Matches a snapshot that has all these tags. The empty set matches one that has none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TagSet(pub Vec<ByteString>);

impl TagSet {
    /// Parses tags that are separated by commas.
    pub fn parse(text: &str) -> Self {
        Self(
            text.split(',')
                .map(str::trim)
                .filter(|tag| !tag.is_empty())
                .map(ByteString::from)
                .collect(),
        )
    }

    pub fn matches(&self, snapshot: &Snapshot) -> bool {
        if self.0.is_empty() {
            snapshot.tags.is_empty()
        } else {
            self.0.iter().all(|tag| snapshot.tags.contains(tag))
        }
    }
}

/// A snapshot matches if it has any of the hosts, any of the tag sets and all of the paths.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub hosts: Vec<ByteString>,
    pub tags: Vec<TagSet>,
    pub paths: Vec<ByteString>,
    /// If set, the snapshot must also be one of this profile's.
    pub series: Option<Series>,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        self.hosts.is_empty()
            && self.tags.is_empty()
            && self.paths.is_empty()
            && self.series.is_none()
    }

    pub fn matches(&self, snapshot: &Snapshot) -> bool {
        let has = |path: &ByteString| {
            snapshot.sources.iter().any(|source| source.path == *path || source.stored_at() == path)
        };
        (self.hosts.is_empty() || self.hosts.contains(&snapshot.hostname))
            && (self.tags.is_empty() || self.tags.iter().any(|tags| tags.matches(snapshot)))
            && self.paths.iter().all(has)
            && self.series.as_ref().is_none_or(|series| series.contains(snapshot))
    }
}

/// Every snapshot of a repository. One that cannot be read never hides the others.
#[derive(Default)]
pub struct History {
    /// Oldest first.
    pub snapshots: Vec<SnapshotFile>,
    pub unreadable: Vec<(SnapshotId, Error)>,
}

impl History {
    pub fn load(repository: &Repository) -> Result<Self> {
        let load = |&id: &SnapshotId| match SnapshotFile::load(repository, id) {
            Err(error @ Error::Interrupted) => Err(error),
            Err(error) if error.is_store(StoreErrorKind::Transient) => Err(error),
            loaded => Ok((id, loaded)),
        };
        let mut history = Self::default();
        for (id, loaded) in parallel::map(repository.readers(), &repository.snapshot_ids()?, load)?
        {
            match loaded {
                Ok(snapshot) => history.snapshots.push(snapshot),
                // Forgotten since the listing.
                Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                Err(error) => history.unreadable.push((id, error)),
            }
        }
        history.snapshots.sort_by_key(SnapshotFile::order);
        Ok(history)
    }

    pub fn matching<'a>(
        &'a self,
        filter: &Filter,
    ) -> impl DoubleEndedIterator<Item = &'a SnapshotFile> {
        self.snapshots.iter().filter(move |snapshot| filter.matches(snapshot))
    }

    /// The snapshots that match, but that `latest` passes over because they are dated in the future.
    pub fn in_future<'a>(&'a self, filter: &Filter) -> impl Iterator<Item = &'a SnapshotFile> {
        let now = Time::now();
        self.matching(filter).filter(move |snapshot| snapshot.is_in_future(now))
    }

    /// The warning that `latest` passes over snapshots, if it does.
    pub fn future_warning(&self, filter: &Filter) -> Option<String> {
        let newest = self.in_future(filter).last()?;
        Some(format!(
            "`latest` passes over snapshot {}, which is dated in the future ({}); check the clocks \
             of this machine and of {}, or name it by its id",
            newest.id.short(),
            newest.time,
            newest.hostname
        ))
    }

    /// The newest that matches and is not dated in the future.
    pub fn latest(&self, filter: &Filter) -> Result<&SnapshotFile> {
        let now = Time::now();
        match (
            self.matching(filter).rfind(|snapshot| !snapshot.is_in_future(now)),
            self.unreadable.first(),
        ) {
            (Some(snapshot), _) => Ok(snapshot),
            (None, Some((_, error))) => Err(error.clone()),
            _ if self.snapshots.is_empty() => {
                refused("there is no latest snapshot: the repository has none yet")
            }
            _ if self.matching(filter).next().is_some() => refused(
                "there is no latest snapshot: all are dated in the future; name one by its id",
            ),
            _ => refused(self.explain_no_match(filter)),
        }
    }

    /// Fails if `latest` may not be the newest snapshot. It is for commands that destroy something,
    /// and `action` says what they would do.
    pub fn require_certain_latest(&self, filter: &Filter, action: &str) -> Result<()> {
        let latest = self.latest(filter)?.id.short();
        let doubt = if !self.unreadable.is_empty() {
            "one is unreadable"
        } else if self.in_future(filter).next().is_some() {
            "one is dated in the future"
        } else {
            return Ok(());
        };
        refused(format!(
            "which snapshot is the latest is not known while {doubt}, so nothing was changed; to \
             {action} the newest of the others, name it by its id, {latest}"
        ))
    }

    /// Fails if `latest` is another host's by chance: no host was named, and this one has snapshots too.
    pub fn require_own_latest(
        &self,
        filter: &Filter,
        latest: &SnapshotFile,
        host: &ByteString,
    ) -> Result<()> {
        let own = Filter { hosts: vec![host.clone()], ..filter.clone() };
        let other = &latest.hostname;
        if !filter.hosts.is_empty() || other == host || self.matching(&own).next().is_none() {
            return Ok(());
        }
        refused(format!(
            "the latest snapshot is of the host {other}, and --delete would make this machine's \
             folders like that one's, so nothing was changed; choose with `--host {host}` or \
             `--host {other}`"
        ))
    }

    /// Says that no snapshot matches `filter`, and how to find those that were probably meant.
    pub fn explain_no_match(&self, filter: &Filter) -> String {
        let Some(series) = &filter.series else {
            return "no snapshot matches the given host, tag and path; `seqbak snapshots` lists them"
                .to_owned();
        };
        let name = &series.own.profile;
        let on_any_host = Filter {
            hosts: Vec::new(),
            series: Some(Series { host: None, ..series.clone() }),
            ..filter.clone()
        };
        let Some(newest) = self.matching(&on_any_host).next_back() else {
            return format!(
                "no snapshot has the sources and tags of the profile {name:?}; `seqbak snapshots` \
                 lists all, and any of them can be named by its id"
            );
        };
        let hosts: BTreeSet<String> =
            self.matching(&on_any_host).map(|snapshot| snapshot.hostname.to_string()).collect();
        format!(
            "the profile {name:?} has no snapshot from this host, only from {}; `seqbak snapshots` \
             lists them, and `--host {}` chooses the newest host's",
            Vec::from_iter(hosts).join(", "),
            newest.hostname
        )
    }
}

/// What an id that the user has typed stands for.
#[derive(Clone, Copy)]
pub enum Named {
    Snapshot(SnapshotId),
    Checkpoint(SnapshotId),
}

impl Named {
    pub fn id(self) -> SnapshotId {
        match self {
            Self::Snapshot(id) | Self::Checkpoint(id) => id,
        }
    }
}

/// The one of `ids` that starts with `prefix`, if any does.
pub(super) fn find_by_prefix(
    mut ids: Vec<SnapshotId>,
    prefix: &str,
    noun: &str,
) -> Result<Option<SnapshotId>> {
    let lower = prefix.to_ascii_lowercase();
    ids.retain(|id| !lower.is_empty() && id.to_string().starts_with(&lower));
    if ids.len() > 1 {
        return refused(format!("{} {noun} start with {prefix:?}; give more of the id", ids.len()));
    }
    Ok(ids.pop())
}

impl Repository {
    /// The one snapshot whose id starts with `prefix` or, if there is none, the one checkpoint.
    pub fn resolve(&self, prefix: &str) -> Result<Named> {
        if let Some(id) = find_by_prefix(self.snapshot_ids()?, prefix, "snapshots")? {
            return Ok(Named::Snapshot(id));
        }
        if let Some(id) = find_by_prefix(self.checkpoint_ids()?, prefix, "checkpoints")? {
            return Ok(Named::Checkpoint(id));
        }
        let advice = match ForgottenRecords::list(self).and_then(|records| records.find(prefix)) {
            Ok(Some(record)) => {
                format!("`seqbak undo-forget {}` brings it back", record.id.short())
            }
            _ => "`seqbak snapshots` lists them".to_owned(),
        };
        refused(format!("there is no snapshot {prefix:?}; {advice}"))
    }

    /// The one snapshot whose id starts with `prefix`.
    pub fn resolve_snapshot(&self, prefix: &str) -> Result<SnapshotId> {
        match self.resolve(prefix)? {
            Named::Snapshot(id) => Ok(id),
            Named::Checkpoint(id) => refused(format!(
                "{} is the checkpoint of an unfinished run, and this needs a snapshot",
                id.short()
            )),
        }
    }
}
