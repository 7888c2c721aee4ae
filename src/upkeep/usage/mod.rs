//! Finds the chunks that snapshots use. Prune, check and stats all start here.

mod keeper;
mod marks;

use std::cmp::Reverse;

use foldhash::HashMap;
use keeper::KeeperChooser;
pub(super) use keeper::Scrutiny;
pub(super) use marks::{ChunkSet, Marks};

use crate::common::push_name;
use crate::error::{Error, Result};
use crate::repo::{
    ChunkKind, ChunkLocation, FrameKey, PackId, PackKind, Recipe, Repository, TreeReader,
    wrong_length,
};
use crate::snapshot::{Body, Content, Entry, Extent, Node};

/// The chunks that a walk was the first to mark.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Added {
    /// The number of data chunks.
    pub chunks: u64,
    /// Their size before compression.
    pub bytes: u64,
    /// The same with deltas in the place of their chunks, and with the bases that those need.
    pub bytes_after_deltas: u64,
    /// An estimate of what they, those bases and the tree chunks take in the packs.
    pub stored: u64,
}

/// An extent, with what is needed to tell what it names.
struct ExtentTask {
    extent: Extent,
    level: u8,
    is_of_folder: bool,
}

/// What a walk has still to do. It has a stack of these in place of recursion.
enum Task {
    VisitEntry(Box<Entry>),
    VisitExtent(ExtentTask),
    /// All below a tree chunk has been seen. If no damage was, it need never be walked again.
    FinishTreeChunk {
        copy: ChunkLocation,
        damage_count_before: u64,
    },
    LeaveEntry {
        parent_path_len: usize,
    },
}

/// Walks snapshots and marks one copy of each chunk that they use, with the bases of those that are
/// deltas. A part of a tree that an earlier walk has found whole is skipped.
pub(super) struct UsageScan<'a> {
    repository: &'a Repository,
    trees: TreeReader<'a>,
    keepers: KeeperChooser<'a>,
    pub marks: HashMap<PackId, Marks>,
    /// The frames with a marked delta, each with the number of those that had one before it.
    delta_frames: HashMap<FrameKey, usize>,
    /// The rest is the state of the current walk.
    tasks: Vec<Task>,
    added: Added,
    damage_count: u64,
}

impl<'a> UsageScan<'a> {
    pub fn new(repository: &'a Repository, scrutiny: Scrutiny) -> Result<Self> {
        Ok(Self {
            repository,
            trees: TreeReader::new(repository)?,
            keepers: KeeperChooser::new(repository, scrutiny)?,
            marks: HashMap::default(),
            delta_frames: HashMap::default(),
            tasks: Vec::new(),
            added: Added::default(),
            damage_count: 0,
        })
    }

    /// Takes the chunks of a frame for lost.
    pub fn note_damaged(&mut self, frame: FrameKey, damage: Error) {
        self.keepers.note_damaged(frame, damage);
    }

    /// Has the copies in this pack chosen before others that are as good.
    pub fn prefer(&mut self, pack: PackId) {
        self.keepers.prefer(pack);
    }

    /// The frames with a marked delta. Those that the latest walk was the first to need come first.
    pub fn delta_frames(&self) -> Vec<FrameKey> {
        let mut frames: Vec<FrameKey> = self.delta_frames.keys().copied().collect();
        frames.sort_by_key(|frame| Reverse(self.delta_frames[frame]));
        frames
    }

    /// Marks all that `root` uses. `on_damage` hears once of each path that cannot be restored whole.
    pub fn visit(
        &mut self,
        root: &Entry,
        mut on_damage: impl FnMut(&[u8], Error) -> Result<()>,
    ) -> Result<Added> {
        self.tasks = vec![Task::VisitEntry(Box::new(root.clone()))];
        self.added = Added::default();
        let mut path = Vec::new();
        let mut last_reported = None;
        while let Some(task) = self.tasks.pop() {
            self.repository.context.cancel.check()?;
            match task {
                Task::VisitEntry(entry) => self.visit_entry(*entry, &mut path),
                Task::VisitExtent(extent) => match self.visit_extent(extent) {
                    Err(error) if error.is_damage() => {
                        self.damage_count += 1;
                        if last_reported.as_ref() != Some(&path) {
                            on_damage(&path, error)?;
                            last_reported = Some(path.clone());
                        }
                    }
                    result => result?,
                },
                Task::FinishTreeChunk { copy, damage_count_before } => {
                    if self.damage_count == damage_count_before {
                        self.mark_named(&copy);
                    }
                }
                Task::LeaveEntry { parent_path_len } => path.truncate(parent_path_len),
            }
        }
        Ok(self.added)
    }

    fn visit_entry(&mut self, entry: Entry, path: &mut Vec<u8>) {
        let is_folder = entry.folder().is_some();
        if let Body::File(content) | Body::Folder(content) = entry.body {
            self.tasks.push(Task::LeaveEntry { parent_path_len: path.len() });
            push_name(path, &entry.name);
            self.push_content(content, is_folder);
        }
    }

    fn visit_extent(
        &mut self,
        ExtentTask { extent, level, is_of_folder }: ExtentTask,
    ) -> Result<()> {
        let Some(id) = &extent.id else { return Ok(()) };
        if level == 0 && !is_of_folder {
            let Recipe { copy, bases } = self.keepers.choose(id, ChunkKind::Data)?;
            if u64::from(copy.entry().len) != extent.len {
                return Err(wrong_length(id));
            }
            self.mark_named(&copy);
            for base in &bases {
                self.mark_needed(base);
            }
            return Ok(());
        }

        let copy = self.keepers.choose(id, ChunkKind::Tree)?.copy;
        if self.is_marked(&copy) {
            return Ok(());
        }
        self.tasks.push(Task::FinishTreeChunk { copy, damage_count_before: self.damage_count });
        if level > 0 {
            let list = Node::load_list(&mut self.trees, &extent, level)?;
            self.push_content(list, is_of_folder);
        } else {
            for entry in Node::load_page(&mut self.trees, &extent)?.into_iter().rev() {
                self.tasks.push(Task::VisitEntry(Box::new(entry)));
            }
        }
        Ok(())
    }

    fn push_content(&mut self, Content { level, extents }: Content, is_of_folder: bool) {
        for extent in extents.into_iter().rev() {
            self.tasks.push(Task::VisitExtent(ExtentTask { extent, level, is_of_folder }));
        }
    }

    fn is_marked(&self, copy: &ChunkLocation) -> bool {
        self.marks
            .get(&copy.frame.pack.id)
            .is_some_and(|marks| marks.needed.has(&copy.frame, copy.position))
    }

    fn mark_named(&mut self, copy: &ChunkLocation) {
        let pack = &copy.frame.pack;
        let is_new = self.marks.entry(pack.id).or_default().named.insert(copy);
        if is_new && pack.kind != PackKind::Tree {
            self.added.chunks += 1;
            self.added.bytes += u64::from(copy.entry().len);
        }
        self.mark_needed(copy);
    }

    fn mark_needed(&mut self, copy: &ChunkLocation) {
        let pack = &copy.frame.pack;
        let marks = self.marks.entry(pack.id).or_default();
        if !marks.needed.insert(copy) {
            return;
        }
        marks.stored += copy.stored_share();
        if copy.is_delta() {
            let earlier_frames = self.delta_frames.len();
            self.delta_frames.entry(copy.frame.key()).or_insert(earlier_frames);
        }
        self.added.stored += copy.stored_share();
        if pack.kind != PackKind::Tree {
            self.added.bytes_after_deltas += u64::from(copy.piece_len());
        }
    }
}
