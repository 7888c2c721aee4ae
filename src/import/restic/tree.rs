//! restic's trees, and the entries that their nodes become.

use serde::Deserialize;

use super::go::{self, parse_json};
use super::id::ResticId;
use crate::common::{ByteString, Time};
use crate::error::{Error, Result, damaged};
use crate::snapshot::{Body, Content, Entry, Flags, LinkGroup, Xattr, check_name, sort_xattrs};

#[derive(Deserialize)]
struct TreeJson {
    #[serde(default, deserialize_with = "go::or_zero")]
    nodes: Vec<Node>,
}

#[derive(Deserialize)]
struct XattrJson {
    name: String,
    #[serde(default, deserialize_with = "go::bytes")]
    value: Vec<u8>,
}

/// A file, folder or other item in a tree. restic leaves out the fields that are zero.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Node {
    #[serde(skip)]
    pub name: ByteString,
    #[serde(rename = "name")]
    quoted_name: String,
    #[serde(rename = "type")]
    pub kind: String,
    mode: Option<u32>,
    #[serde(deserialize_with = "go::optional_time")]
    mtime: Option<Time>,
    #[serde(deserialize_with = "go::optional_time")]
    ctime: Option<Time>,
    #[serde(deserialize_with = "go::or_zero")]
    pub uid: u32,
    #[serde(deserialize_with = "go::or_zero")]
    pub gid: u32,
    #[serde(deserialize_with = "go::or_zero")]
    pub user: String,
    #[serde(deserialize_with = "go::or_zero")]
    pub group: String,
    #[serde(deserialize_with = "go::or_zero")]
    inode: u64,
    #[serde(deserialize_with = "go::or_zero")]
    device_id: u64,
    #[serde(deserialize_with = "go::or_zero")]
    links: u64,
    #[serde(deserialize_with = "go::or_zero")]
    linktarget: String,
    /// The target again, if it is not UTF-8.
    #[serde(deserialize_with = "go::bytes")]
    linktarget_raw: Vec<u8>,
    #[serde(deserialize_with = "go::or_zero")]
    extended_attributes: Vec<XattrJson>,
    #[serde(deserialize_with = "go::or_zero")]
    device: u64,
    #[serde(deserialize_with = "go::or_zero")]
    pub content: Vec<ResticId>,
    pub subtree: Option<ResticId>,
}

/// The nodes of a tree, sorted by name.
pub(super) fn parse_tree(json: &[u8]) -> Result<Vec<Node>> {
    let TreeJson { mut nodes } = parse_json(json)?;
    for node in &mut nodes {
        let quoted = std::mem::take(&mut node.quoted_name);
        let Some(name) = go::unquote(&quoted) else {
            return damaged(format!("the name {quoted:?} is malformed"));
        };
        node.name = ByteString(name);
    }
    nodes.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(nodes)
}

impl Node {
    /// The hash of what it holds, which a rename leaves as it is.
    pub fn content_hash(&self) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        hasher.update(self.kind.as_bytes());
        for id in self.content.iter().chain(&self.subtree) {
            hasher.update(&id.0);
        }
        hasher.finalize().into()
    }

    /// Whether it is a file that lay on no disk, as with `backup --stdin`.
    pub fn is_stream(&self) -> bool {
        self.kind == "file" && self.inode == 0
    }

    fn unix_mode(&self) -> u32 {
        match (self.mode, self.mtime) {
            (Some(mode), _) => go::unix_mode(mode),
            // restic leaves out a mode of zero, but never a time.
            (None, Some(_)) => 0,
            // rustic has recorded no metadata, so it is for its owner alone.
            (None, None) if self.kind == "dir" => 0o700,
            (None, None) => 0o600,
        }
    }

    /// The body; a file's or a folder's is still empty.
    fn body(&self) -> Result<Body> {
        let major = rustix::fs::major(self.device);
        let minor = rustix::fs::minor(self.device);
        Ok(match self.kind.as_str() {
            "file" => Body::File(Content::default()),
            "dir" => Body::Folder(Content::default()),
            "symlink" if self.linktarget_raw.is_empty() => {
                Body::Symlink(self.linktarget.as_str().into())
            }
            "symlink" => Body::Symlink(ByteString(self.linktarget_raw.clone())),
            "fifo" => Body::Fifo,
            "chardev" => Body::CharDevice { major, minor },
            "dev" => Body::BlockDevice { major, minor },
            other => return damaged(format!("its type {other:?} is unknown")),
        })
    }

    /// restic links the regular files that share an inode. The content counts too, so that a file
    /// which changed between two of its names keeps both versions.
    fn link_group(&self) -> Option<LinkGroup> {
        // rustic can leave inodes out, and then equal files need not be one.
        if self.kind != "file" || self.links < 2 || self.inode == 0 {
            return None;
        }
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.device_id.to_le_bytes());
        hasher.update(&self.inode.to_le_bytes());
        hasher.update(&self.content_hash());
        Some(hasher.finalize().as_bytes().as_chunks().0[0])
    }

    /// rustic makes up a mode for the folder of a source, and records no owner or time. Like a
    /// folder on the way to a source, it must leave one that a restore finds in its place as it is.
    fn flags(&self) -> Flags {
        if self.kind == "dir" && self.mtime.is_none() { Flags::ANCESTOR } else { Flags::default() }
    }

    /// The entry for this node. An error says why there can be none.
    pub fn entry(&self) -> Result<Entry> {
        check_name(&self.name).map_err(Error::damaged)?;
        let body = self.body()?;
        let is_file = matches!(body, Body::File(_));
        let xattr = |XattrJson { name, value }: &XattrJson| Xattr {
            name: name.as_str().into(),
            value: ByteString(value.clone()),
        };
        Ok(Entry {
            name: self.name.clone(),
            mode: self.unix_mode(),
            uid: self.uid,
            gid: self.gid,
            mtime: self.mtime.unwrap_or_default(),
            // With these, the next backup need not read a file that has not changed.
            ctime: if is_file { self.ctime.unwrap_or_default() } else { Time::default() },
            inode: if is_file { self.inode } else { 0 },
            link_group: self.link_group(),
            flags: self.flags(),
            xattrs: sort_xattrs(self.extended_attributes.iter().map(xattr).collect())?,
            body,
            extensions: Vec::new(),
        })
    }
}

/// The entries that the nodes of a tree become. It is for the fuzzer.
pub fn restic_entries(json: &[u8]) -> Result<Vec<Entry>> {
    parse_tree(json)?.iter().map(Node::entry).collect()
}
