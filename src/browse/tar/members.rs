//! Lists the members of an archive, ahead of their being written.

use std::collections::hash_map::Entry as MapEntry;

use foldhash::HashMap;

use crate::common::ByteString;
use crate::error::Result;
use crate::repo::TreeReader;
use crate::snapshot::{Entry, FileContent, FileSource, LinkGroup, Upcoming, Walk};

/// One entry of the archive.
pub(super) struct Member {
    pub path: ByteString,
    pub entry: Entry,
    /// The path of an earlier member that this one is a hard link to.
    pub linked_to: Option<ByteString>,
}

/// The members for a folder and all that is in it.
pub(super) struct Members {
    /// The folder itself, until it has been handed out.
    top: Option<(ByteString, Entry)>,
    walk: Walk,
    /// The first path of each group of hard links.
    first_paths: HashMap<LinkGroup, ByteString>,
}

impl Members {
    /// Lists `top` under the name `path`. With an empty `path`, the folder `top` itself is left
    /// out.
    pub fn new(top: &Entry, path: &[u8]) -> Self {
        Self {
            top: if path.is_empty() { None } else { Some((path.into(), top.clone())) },
            walk: Walk::new(top, path),
            first_paths: HashMap::default(),
        }
    }

    fn next_entry(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<(ByteString, Entry)>> {
        if let Some(top) = self.top.take() {
            return Ok(Some(top));
        }
        let Some(entry) = self.walk.next_entry(trees)? else { return Ok(None) };
        let path = self.walk.path();
        let relative = ByteString::from(path.strip_prefix(b"/").unwrap_or(path));
        if let Some(content) = entry.folder() {
            self.walk.descend(content)?;
        }
        Ok(Some((relative, entry)))
    }

    /// The earlier name of a hard-linked entry. If it has none, `path` becomes its first name.
    fn earlier_name(&mut self, entry: &Entry, path: &ByteString) -> Option<ByteString> {
        match self.first_paths.entry(entry.link_group?) {
            MapEntry::Occupied(first) => Some(first.get().clone()),
            MapEntry::Vacant(first) => {
                first.insert(path.clone());
                None
            }
        }
    }
}

impl FileSource for Members {
    type Item = Member;

    fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<Upcoming<Member>>> {
        let Some((path, entry)) = self.next_entry(trees)? else { return Ok(None) };
        let linked_to = self.earlier_name(&entry, &path);
        let spans = if linked_to.is_some() { None } else { entry.file().map(FileContent::spans) };
        let weight = entry.weight() + 2 * path.len();
        Ok(Some(Upcoming { item: Member { path, entry, linked_to }, weight, spans }))
    }
}
