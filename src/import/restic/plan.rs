//! Walks one of restic's snapshots, and decides what must be read.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::blobs::TreeBlobs;
use super::guide::{Earlier, Gaps, GuideFolder};
use super::id::ResticId;
use super::splice::{self, BlobList, Piece};
use super::tree::Node;
use crate::common::{ByteString, push_name};
use crate::error::{Error, Result, damaged, unless_damaged};
use crate::ingest::Change;
use crate::repo::TreeReader;
use crate::snapshot::{Content, EarlierFiles, Entry, Flags, MAX_DEPTH, OwnerNames, Snapshot};

/// One step in feeding a snapshot.
pub(super) enum ImportStep {
    Enter(ByteString),
    Leave(Entry),
    /// An entry without content, or with that of the guide.
    Add(Entry),
    /// A file, whose pieces follow.
    File {
        entry: Entry,
        path: ByteString,
        /// Its earlier version in the target, of which pieces may be reused.
        earlier: Option<Content>,
        change: Change,
    },
    Piece(Piece),
    /// Something in the current folder, or all of it, cannot be imported.
    Omit {
        path: ByteString,
        cause: Error,
    },
}

/// An imported snapshot, and the tree of restic's that it was made from.
#[derive(Clone, Copy)]
pub(super) struct Guide<'a> {
    pub snapshot: &'a Snapshot,
    pub tree: ResticId,
}

struct ImportedFolder {
    entry: Entry,
    path: ByteString,
    unplanned: std::vec::IntoIter<Node>,
    latest_name: Option<ByteString>,
    guide: Option<GuideFolder>,
}

/// Hands out the steps for one snapshot, from entering its root to leaving it.
pub(super) struct Plan<'a> {
    source_trees: TreeBlobs<'a>,
    target_trees: TreeReader<'a>,
    earlier_files: EarlierFiles<'a>,
    ancestors: HashSet<ByteString>,
    gaps: Gaps,
    open_folders: Vec<ImportedFolder>,
    ready: VecDeque<ImportStep>,
    /// The owners of the nodes that have been met.
    pub owners: OwnerNames,
}

impl<'a> Plan<'a> {
    /// Fails if the tree `root` itself is damaged.
    pub fn new(
        mut source_trees: TreeBlobs<'a>,
        target_trees: TreeReader<'a>,
        earlier_files: EarlierFiles<'a>,
        root: ResticId,
        ancestors: HashSet<ByteString>,
        guide: Option<Guide<'_>>,
    ) -> Result<Self> {
        let path = ByteString::from("/");
        let nodes = source_trees.read(&root)?;
        let mut guide_folder = None;
        if let Some(Guide { snapshot, tree }) = guide {
            guide_folder =
                GuideFolder::open(&mut source_trees, path.clone(), tree, &snapshot.root, &nodes)?;
        }
        // restic has no metadata for the root. As an ancestor, it leaves a restore's target as it is.
        let mut entry = Entry::synthetic_ancestor(ByteString::default());
        if !ancestors.contains(&path) {
            entry.flags = Flags::ANCESTOR;
        }
        let mut plan = Self {
            source_trees,
            target_trees,
            earlier_files,
            ancestors,
            gaps: guide.map(|guide| Gaps::of(guide.snapshot)).unwrap_or_default(),
            open_folders: Vec::new(),
            ready: VecDeque::new(),
            owners: OwnerNames::default(),
        };
        plan.enter(entry, path, nodes, guide_folder);
        Ok(plan)
    }

    pub fn next(&mut self) -> Result<Option<ImportStep>> {
        while self.ready.is_empty()
            && let Some(folder) = self.open_folders.last_mut()
        {
            match folder.unplanned.next() {
                Some(node) => self.plan_or_omit(&node)?,
                None => self
                    .ready
                    .extend(self.open_folders.pop().map(|left| ImportStep::Leave(left.entry))),
            }
        }
        Ok(self.ready.pop_front())
    }

    fn enter(
        &mut self,
        entry: Entry,
        path: ByteString,
        nodes: Vec<Node>,
        guide: Option<GuideFolder>,
    ) {
        self.ready.push_back(ImportStep::Enter(entry.name.clone()));
        let unplanned = nodes.into_iter();
        self.open_folders.push(ImportedFolder { entry, path, unplanned, latest_name: None, guide });
    }

    fn plan_or_omit(&mut self, node: &Node) -> Result<()> {
        // restic does not restore sockets.
        if node.kind == "socket" {
            return Ok(());
        }
        let Some(folder) = self.open_folders.last_mut() else { return Ok(()) };
        let mut path = folder.path.clone();
        push_name(&mut path.0, &node.name);
        let is_repeated =
            folder.latest_name.replace(node.name.clone()).as_ref() == Some(&node.name);
        let entry = if is_repeated { damaged("its name is repeated") } else { node.entry() };
        let entry = match entry {
            Ok(entry) => entry,
            Err(cause) => {
                self.ready.push_back(ImportStep::Omit { path, cause });
                return Ok(());
            }
        };
        self.owners.users.add(node.uid, node.user.as_bytes());
        self.owners.groups.add(node.gid, node.group.as_bytes());
        if entry.file().is_some() {
            self.plan_file(node, entry, path)
        } else if entry.folder().is_some() {
            self.plan_folder(node, entry, path)
        } else {
            self.ready.push_back(ImportStep::Add(entry));
            Ok(())
        }
    }

    /// What the guide has for a file or folder of the current folder.
    fn earlier(&mut self, node: &Node) -> Result<Option<Earlier>> {
        let Some(ImportedFolder { guide: Some(guide), .. }) = self.open_folders.last_mut() else {
            return Ok(None);
        };
        guide.earlier(&mut self.target_trees, node)
    }

    fn plan_folder(&mut self, node: &Node, mut entry: Entry, path: ByteString) -> Result<()> {
        let earlier = self.earlier(node)?;
        if self.ancestors.contains(&path) {
            entry.flags.set(Flags::ANCESTOR);
            entry.flags.set(Flags::PARTIAL);
        } else if let Some(earlier) = &earlier
            && earlier.subtree == node.subtree
            && self.gaps.is_exact(&earlier.path, &earlier.entry)
        {
            self.ready
                .push_back(ImportStep::Add(Entry { body: earlier.entry.body.clone(), ..entry }));
            return Ok(());
        }

        let nodes = match node.subtree {
            _ if self.open_folders.len() >= MAX_DEPTH => damaged("it lies too deep"),
            Some(tree) => self.source_trees.read(&tree),
            None => damaged("it has no tree"),
        };
        let nodes = match nodes {
            Err(cause) if cause.is_damage() => {
                self.enter(entry, path.clone(), Vec::new(), None);
                self.ready.push_back(ImportStep::Omit { path, cause });
                return Ok(());
            }
            nodes => nodes?,
        };
        let mut guide = None;
        if let Some(Earlier { path, subtree: Some(tree), entry, .. }) = earlier {
            guide = GuideFolder::open(&mut self.source_trees, path, tree, &entry, &nodes)?;
        }
        self.enter(entry, path, nodes, guide);
        Ok(())
    }

    fn blob_list(&self, ids: &[ResticId]) -> Result<BlobList> {
        let blobs = self.source_trees.blobs;
        ids.iter().map(|id| blobs.find(id)).collect::<Result<_>>().map(BlobList::new)
    }

    fn plan_file(&mut self, node: &Node, entry: Entry, path: ByteString) -> Result<()> {
        let earlier = self.earlier(node)?;
        if let Some(earlier) = &earlier
            && earlier.blobs == node.content
        {
            self.ready
                .push_back(ImportStep::Add(Entry { body: earlier.entry.body.clone(), ..entry }));
            return Ok(());
        }
        let new = match self.blob_list(&node.content) {
            Ok(new) => new,
            Err(cause) => {
                self.ready.push_back(ImportStep::Omit { path, cause });
                return Ok(());
            }
        };

        let mut content =
            earlier.as_ref().and_then(|earlier| earlier.entry.file()?.as_it_is().cloned());
        let old = earlier.and_then(|earlier| self.blob_list(&earlier.blobs).ok());
        let mut pieces = None;
        if let (Some(content), Some(old)) = (&content, &old)
            && content.size() == old.size()
        {
            pieces = unless_damaged(splice::plan(&mut self.target_trees, content, old, &new))?;
        }
        let pieces = pieces.unwrap_or_else(|| new.read(0..new.size()).collect());
        let mut change = Change::Changed;
        if content.is_none() {
            change = Change::New;
            content =
                self.earlier_files.version_of_new(&mut self.target_trees, &path, new.size())?;
        }
        self.ready.push_back(ImportStep::File { entry, path, earlier: content, change });
        self.ready.extend(pieces.into_iter().map(ImportStep::Piece));
        Ok(())
    }
}
