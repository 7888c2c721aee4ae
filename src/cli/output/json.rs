//! The parts that several JSON documents share. Each command's own document is in its file.
//!
//! The fields are promised to scripts: docs/scripting.md lists them, and none may be renamed or removed.

use std::fmt::Display;

use seqbak::internal::{Body, ByteString, Entry, GroupKey, Omission, SnapshotFile};
use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

/// A field for a name, to be flattened into its object. A name that is not UTF-8 also goes, exactly,
/// into the field `<key>_hex`.
pub struct NameField {
    key: &'static str,
    name: ByteString,
}

impl NameField {
    pub fn new(key: &'static str, name: &[u8]) -> Self {
        Self { key, name: name.into() }
    }
}

impl Serialize for NameField {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_map(None)?;
        fields.serialize_entry(self.key, &String::from_utf8_lossy(&self.name))?;
        if str::from_utf8(&self.name).is_err() {
            fields.serialize_entry(&format!("{}_hex", self.key), &hex::encode(&self.name[..]))?;
        }
        fields.end()
    }
}

/// The same for a list of names.
struct NamesField {
    key: &'static str,
    names: Vec<ByteString>,
}

impl Serialize for NamesField {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_map(None)?;
        let shown: Vec<_> = self.names.iter().map(|name| String::from_utf8_lossy(name)).collect();
        fields.serialize_entry(self.key, &shown)?;
        if self.names.iter().any(|name| str::from_utf8(name).is_err()) {
            let exact: Vec<String> = self.names.iter().map(|name| hex::encode(&name[..])).collect();
            fields.serialize_entry(&format!("{}_hex", self.key), &exact)?;
        }
        fields.end()
    }
}

/// The document of a run that failed before it had a result.
#[derive(Serialize)]
pub struct ErrorJson<'a> {
    pub error: &'a str,
    pub exit_code: u8,
}

/// A path that could not be saved, restored or read.
#[derive(Serialize)]
pub struct ProblemJson {
    #[serde(flatten)]
    path: NameField,
    reason: String,
}

impl ProblemJson {
    pub fn new(path: &[u8], reason: impl Display) -> Self {
        Self { path: NameField::new("path", path), reason: reason.to_string() }
    }

    pub fn of_omissions(omissions: &[Omission]) -> Vec<Self> {
        omissions.iter().map(|omission| Self::new(&omission.path, &omission.reason)).collect()
    }
}

#[derive(Serialize)]
pub struct SnapshotJson {
    id: String,
    short_id: String,
    time: String,
    #[serde(flatten)]
    hostname: NameField,
    #[serde(flatten)]
    username: NameField,
    #[serde(flatten)]
    paths: NamesField,
    #[serde(flatten)]
    tags: NamesField,
    parent: Option<String>,
    original: Option<String>,
    files: u64,
    total_bytes: u64,
    errors: u64,
    omissions: Vec<ProblemJson>,
}

impl SnapshotJson {
    pub fn new(snapshot: &SnapshotFile) -> Self {
        Self {
            id: snapshot.id.to_string(),
            short_id: snapshot.id.short(),
            time: snapshot.time.to_string(),
            hostname: NameField::new("hostname", &snapshot.hostname),
            username: NameField::new("username", &snapshot.username),
            paths: NamesField { key: "paths", names: snapshot.paths().cloned().collect() },
            tags: NamesField { key: "tags", names: snapshot.tags.clone() },
            parent: snapshot.parent.map(|id| id.to_string()),
            original: snapshot.original.map(|id| id.to_string()),
            files: snapshot.totals.files,
            total_bytes: snapshot.totals.bytes,
            errors: snapshot.totals.omitted,
            omissions: ProblemJson::of_omissions(&snapshot.omissions),
        }
    }
}

/// What the snapshots of a group have in common. As in restic, a field that plays no part is empty.
#[derive(Serialize)]
pub struct GroupKeyJson {
    #[serde(flatten)]
    hostname: NameField,
    #[serde(flatten)]
    paths: NamesField,
    #[serde(flatten)]
    tags: NamesField,
}

impl GroupKeyJson {
    pub fn new(GroupKey { host, paths, tags }: GroupKey) -> Self {
        Self {
            hostname: NameField::new("hostname", &host.unwrap_or_default()),
            paths: NamesField { key: "paths", names: paths.unwrap_or_default() },
            tags: NamesField { key: "tags", names: tags.unwrap_or_default() },
        }
    }
}

/// An entry of a snapshot.
#[derive(Serialize)]
pub struct EntryJson {
    #[serde(flatten)]
    path: NameField,
    #[serde(rename = "type")]
    kind: &'static str,
    size: u64,
    mode: u32,
    uid: u32,
    gid: u32,
    mtime: String,
    /// Only a symbolic link has one.
    #[serde(flatten)]
    target: Option<NameField>,
}

impl EntryJson {
    pub fn new(path: &[u8], entry: &Entry) -> Self {
        Self {
            path: NameField::new("path", path),
            kind: entry.body.kind_name(),
            size: entry.size(),
            mode: entry.mode,
            uid: entry.uid,
            gid: entry.gid,
            mtime: entry.mtime.to_string(),
            target: match &entry.body {
                Body::Symlink(target) => Some(NameField::new("target", target)),
                _ => None,
            },
        }
    }
}
