//! A similar snapshot that has been imported before, which tells what need not be read.
//!
//! It is followed in both repositories at once. Where restic's new snapshot has what restic's guide
//! has, our own copy of that will do.

use foldhash::{HashMap, HashSet};

use super::blobs::TreeBlobs;
use super::id::ResticId;
use super::tree::Node;
use crate::common::{ByteString, path_and_parents, push_name};
use crate::error::{Result, unless_damaged};
use crate::repo::TreeReader;
use crate::snapshot::{Content, Entry, Flags, FolderReader, Snapshot, find_child};

/// What the guide has in the place of a node.
pub(super) struct Earlier {
    pub path: ByteString,
    pub entry: Entry,
    /// What restic has for it: the blobs of a file, or the tree of a folder.
    pub blobs: Vec<ResticId>,
    pub subtree: Option<ResticId>,
}

/// One folder of the guide, beside the folder that is being imported.
pub(super) struct GuideFolder {
    /// Where it is in the guide.
    path: ByteString,
    nodes: Vec<Node>,
    content: Content,
    unread: FolderReader,
    /// The positions of the nodes whose names the new folder lacks. They may have been renamed.
    vanished: Vec<usize>,
    vanished_by_content: HashMap<[u8; 32], usize>,
}

fn position_of(nodes: &[Node], name: &ByteString) -> Option<usize> {
    nodes.binary_search_by(|node| node.name.cmp(name)).ok()
}

impl GuideFolder {
    /// Opens the guide's folder `entry`, which is `tree` in restic. Without that tree, which may
    /// have been pruned, it is of no use.
    pub fn open(
        trees: &mut TreeBlobs<'_>,
        path: ByteString,
        tree: ResticId,
        entry: &Entry,
        new_nodes: &[Node],
    ) -> Result<Option<Self>> {
        let Some(content) = entry.folder().cloned() else { return Ok(None) };
        let Some(nodes) = unless_damaged(trees.read(&tree))? else { return Ok(None) };
        let has_vanished =
            |&position: &usize| position_of(new_nodes, &nodes[position].name).is_none();
        let vanished: Vec<usize> = (0..nodes.len()).filter(has_vanished).collect();
        let vanished_by_content =
            vanished.iter().map(|&position| (nodes[position].content_hash(), position)).collect();
        let unread = FolderReader::new(&content);
        Ok(Some(Self { path, nodes, content, unread, vanished, vanished_by_content }))
    }

    /// The vanished node that has the same content or, failing that, the next name before. That is
    /// how yesterday's dump or file system snapshot is found, whose name has a date in it.
    fn renamed_from(&self, new: &Node) -> Option<usize> {
        if let Some(position) = self.vanished_by_content.get(&new.content_hash()) {
            return Some(*position);
        }
        let before =
            self.vanished.partition_point(|&position| self.nodes[position].name < new.name);
        self.vanished.get(before.saturating_sub(1)).copied()
    }

    /// What stands for `new` in the guide. Nodes must be asked for in order.
    pub fn earlier(&mut self, trees: &mut TreeReader<'_>, new: &Node) -> Result<Option<Earlier>> {
        let position = position_of(&self.nodes, &new.name).or_else(|| self.renamed_from(new));
        let Some(position) = position else { return Ok(None) };
        let old = &self.nodes[position];
        if old.kind != new.kind || self.has_twin(position) {
            return Ok(None);
        }
        let entry = if old.name == new.name {
            self.unread.advance_to(trees, &old.name)?
        } else {
            unless_damaged(find_child(trees, &self.content, &old.name))?.flatten()
        };
        let Some(entry) = entry else { return Ok(None) };
        let mut path = self.path.clone();
        push_name(&mut path.0, &old.name);
        Ok(Some(Earlier { path, entry, blobs: old.content.clone(), subtree: old.subtree }))
    }

    /// Whether another node has the same name, so that the entry may have been made from either.
    fn has_twin(&self, position: usize) -> bool {
        let around = position.saturating_sub(1)..self.nodes.len().min(position + 2);
        self.nodes[around].windows(2).any(|pair| pair[0].name == pair[1].name)
    }
}

/// The folders of the guide that lack something, at any depth.
#[derive(Default)]
pub(super) struct Gaps {
    folders: HashSet<ByteString>,
    /// Whether there are more than the snapshot lists, so that any folder may have one.
    has_unlisted: bool,
}

impl Gaps {
    pub fn of(guide: &Snapshot) -> Self {
        let paths = guide.omissions.iter().flat_map(|omission| path_and_parents(&omission.path));
        Self {
            folders: paths.map(ByteString::from).collect(),
            has_unlisted: !guide.lists_all_omissions(),
        }
    }

    /// Whether the guide's folder at `path` holds just what restic's does.
    pub fn is_exact(&self, path: &ByteString, folder: &Entry) -> bool {
        !self.has_unlisted && !self.folders.contains(path) && !folder.flags.has(Flags::ANCESTOR)
    }
}
