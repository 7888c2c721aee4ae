//! restic's snapshot files, and the mark by which an imported snapshot remembers its own.

use serde::{Deserialize, Serialize};

use super::go::{self, parse_json};
use super::id::ResticId;
use super::repository::{ResticFile, ResticRepository};
use super::sources::{self, Places};
use crate::common::{ByteString, Time, components};
use crate::error::{Error, Result, refused};
use crate::repo::SnapshotId;
use crate::repo::record::{self, Extension};
use crate::runtime::parallel;
use crate::snapshot::{Filter, Snapshot, SnapshotFile, Source};
use crate::store::{FileKind, StoreErrorKind};

#[derive(Deserialize)]
struct SnapshotJson {
    #[serde(deserialize_with = "go::time")]
    time: Time,
    tree: ResticId,
    #[serde(default, deserialize_with = "go::or_zero")]
    paths: Vec<String>,
    #[serde(default, deserialize_with = "go::or_zero")]
    hostname: String,
    #[serde(default, deserialize_with = "go::or_zero")]
    username: String,
    #[serde(default, deserialize_with = "go::or_zero")]
    tags: Vec<String>,
    original: Option<ResticId>,
    #[serde(default, deserialize_with = "go::or_zero")]
    program_version: String,
    #[serde(default, deserialize_with = "go::or_zero")]
    summary: SummaryJson,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct SummaryJson {
    #[serde(deserialize_with = "go::optional_time")]
    backup_start: Option<Time>,
    /// rustic's command line.
    #[serde(deserialize_with = "go::or_zero")]
    command: String,
}

impl SnapshotJson {
    /// How far the paths can be believed, provided that the tree has them where they say.
    fn places(&self) -> Places {
        let is_relative = |path: &String| !sources::is_absolute(path);
        if self.paths.is_empty() || self.paths.iter().any(is_relative) {
            return Places::Guessed;
        }
        // With rustic's `--as-path`, the source was read elsewhere. That leaves no trace if it was
        // set in the config file, so `/`, where a mistake costs most, is never believed.
        let is_root = |path: &String| components(path.as_bytes()).next().is_none();
        let may_be_renamed = self.summary.command.contains("--as-path")
            || self.program_version.starts_with("rustic") && self.paths.iter().any(is_root);
        if may_be_renamed { Places::Guessed } else { Places::Certain }
    }

    fn sources(&self) -> Vec<Source> {
        let mut all: Vec<Source> = self.paths.iter().map(|path| sources::listed_as(path)).collect();
        // Without a source, all of the tree would pass for folders on the way to one.
        if all.is_empty() {
            all.push(sources::listed_as("."));
        }
        // Where they were read is unknown, which keeps even seqbak 1.0 from deleting there.
        if self.places() == Places::Guessed {
            for source in &mut all {
                source.origin = Some(ByteString::default());
            }
        }
        all
    }
}

/// Which of restic's snapshots one of ours was made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct ResticMark {
    /// Stays the same through restic's `tag` and `copy`, but not through its `rewrite`.
    identity: [u8; 32],
    tree: [u8; 32],
}

impl ResticMark {
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        record::decode(snapshot.extension(Snapshot::FROM_RESTIC)?).ok()
    }

    pub fn to_extension(self) -> Result<Extension> {
        Extension::optional(Snapshot::FROM_RESTIC, &self)
    }

    pub fn tree(self) -> ResticId {
        ResticId(self.tree)
    }

    /// The made-up first id of an import. Two that lack different paths get different ones.
    pub fn lineage(self, import: &Snapshot) -> Result<SnapshotId> {
        let lacking: Vec<&ByteString> = import.omissions.iter().map(|each| &each.path).collect();
        Ok(SnapshotId(record::digest(&(self, import.totals.omitted, lacking))?))
    }

    /// Whether `import` still has all that it was imported with, which `rewrite` would change.
    pub fn is_unaltered_in(self, import: &SnapshotFile) -> bool {
        self.lineage(import).is_ok_and(|lineage| lineage == import.lineage())
    }
}

/// A snapshot in a restic repository.
#[derive(Clone, Debug)]
pub struct ResticSnapshot {
    pub id: ResticId,
    /// What it will be once imported, as far as that is known without its trees.
    pub outline: Snapshot,
    pub(super) mark: ResticMark,
    /// What its paths say of the places of its sources. Its tree may leave more doubt.
    pub(super) places: Places,
}

impl ResticSnapshot {
    pub(super) fn parse(id: ResticId, json: &[u8]) -> Result<Self> {
        let json: SnapshotJson = parse_json(json)?;
        let first_id = json.original.unwrap_or(id);
        let identity = record::digest(&(first_id.0, json.time, &json.hostname))?;
        let hostname = json.hostname.as_str().into();
        let username = json.username.as_str().into();
        let outline = Snapshot {
            started: json.summary.backup_start.unwrap_or(json.time),
            tags: json.tags.iter().map(|tag| tag.as_str().into()).collect(),
            sources: json.sources(),
            ..Snapshot::outline(hostname, username, Some(json.time))
        };
        let mark = ResticMark { identity, tree: json.tree.0 };
        Ok(Self { id, outline, mark, places: json.places() })
    }
}

/// The snapshots of a restic repository.
#[derive(Clone, Default)]
pub struct ResticHistory {
    /// Oldest first.
    pub snapshots: Vec<ResticSnapshot>,
    pub unreadable: Vec<(ResticId, Error)>,
}

impl ResticRepository {
    pub fn history(&self) -> Result<ResticHistory> {
        let load = |&ResticFile { id, .. }: &ResticFile| {
            let json = self.read_json(FileKind::Snapshot, id);
            match json.and_then(|json| ResticSnapshot::parse(id, &json)) {
                Err(error) if !error.is_damage() => Err(error),
                loaded => Ok((id, loaded)),
            }
        };
        let mut history = ResticHistory::default();
        for (id, loaded) in parallel::map(self.readers(), &self.list(FileKind::Snapshot)?, load)? {
            match loaded {
                Ok(snapshot) => history.snapshots.push(snapshot),
                // Forgotten since the listing.
                Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                Err(error) => history.unreadable.push((id, error.within("its file"))),
            }
        }
        history.snapshots.sort_by_key(|snapshot| (snapshot.outline.time, snapshot.id));
        Ok(history)
    }
}

impl ResticHistory {
    /// The snapshots that `names` has or, if it is empty, all that match the filter. A name is the
    /// start of an id, or `latest`. Unreadable ones stay wherever they may have been meant.
    pub fn choose(mut self, names: &[String], filter: &Filter) -> Result<Self> {
        if names.is_empty() {
            self.snapshots.retain(|snapshot| filter.matches(&snapshot.outline));
            if self.snapshots.is_empty() && !filter.is_empty() {
                return refused("none of restic's snapshots matches the given host, tag and path");
            }
            return Ok(self);
        }
        let ids: Vec<ResticId> =
            names.iter().map(|name| self.resolve(name, filter)).collect::<Result<_>>()?;
        self.snapshots.retain(|snapshot| ids.contains(&snapshot.id));
        if !names.iter().any(|name| name == "latest") {
            self.unreadable.retain(|(id, _)| ids.contains(id));
        }
        Ok(self)
    }

    fn resolve(&self, name: &str, filter: &Filter) -> Result<ResticId> {
        let mut ids = Vec::new();
        if name == "latest" {
            let newest = self.snapshots.iter().rfind(|each| filter.matches(&each.outline));
            ids.extend(newest.map(|snapshot| snapshot.id));
        } else if !name.is_empty() {
            ids.extend(self.snapshots.iter().map(|snapshot| snapshot.id));
            ids.extend(self.unreadable.iter().map(|(id, _)| *id));
            ids.retain(|id| id.to_string().starts_with(&name.to_ascii_lowercase()));
        }
        match ids[..] {
            [id] => Ok(id),
            [] => {
                refused(format!("restic has no snapshot {name:?}; `restic snapshots` lists them"))
            }
            _ => refused(format!("several snapshots start with {name:?}; give more of the id")),
        }
    }
}
