//! Walks a stored tree down to its chunks, and finds the copy of each that counts.

use foldhash::HashMap;

use super::keeper::{KeeperChooser, Scrutiny};
use crate::common::push_name;
use crate::error::{Error, Result};
use crate::repo::{ChunkLocation, Recipe, Repository, TreeReader};
use crate::snapshot::{Body, Content, Entry, Extent, Node, Unpacked};

/// What an extent takes its tree chunk for. A chunk does not tell by itself: the same list of
/// extents leads to pages in a folder, and to data chunks in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Page,
    ListOfFolder {
        level: u8,
        len: u64,
    },
    ListOfFile {
        level: u8,
        len: u64,
    },
    /// At level 0, a page of them.
    ListOfSegments {
        level: u8,
        len: u64,
    },
}

/// Is told of all that a [`ChunkWalk`] meets, in the order of the snapshot.
pub trait Visitor {
    /// Returns whether to go through the entry's content. `leave_entry` follows either way.
    fn enter_entry(&mut self, _entry: &Entry) -> bool {
        true
    }

    fn leave_entry(&mut self) {}

    /// Returns whether to look inside. Only then does `leave_tree_chunk` follow.
    fn enter_tree_chunk(&mut self, copy: &ChunkLocation, role: Role) -> bool;

    /// It `is_whole` if no damage was met below it.
    fn leave_tree_chunk(&mut self, _copy: &ChunkLocation, _role: Role, _is_whole: bool) {}

    fn data_chunk(&mut self, recipe: &Recipe);
}

/// What a tree of extents has at level 0.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Leaves {
    Data,
    PagesOfFolder,
    PagesOfSegments,
}

/// An extent, with what is needed to tell what it names.
struct ExtentTask {
    extent: Extent,
    level: u8,
    leaves: Leaves,
}

/// What a walk has still to do. It has a stack of these in place of recursion.
enum Task {
    VisitEntry(Box<Entry>),
    VisitExtent(ExtentTask),
    Report(Error),
    LeaveTreeChunk { copy: ChunkLocation, role: Role, damage_count_before: u64 },
    LeaveEntry { parent_path_len: usize },
}

/// Walks trees, and keeps what it has read of them from one to the next.
pub struct ChunkWalk<'a> {
    pub repository: &'a Repository,
    pub trees: TreeReader<'a>,
    pub(super) keepers: KeeperChooser<'a>,
    /// The unpacked files that are known not to rebuild, each with the reason.
    pub(super) bad_files: HashMap<Unpacked, Error>,
    tasks: Vec<Task>,
}

impl<'a> ChunkWalk<'a> {
    pub fn new(repository: &'a Repository, scrutiny: Scrutiny) -> Result<Self> {
        Ok(Self {
            repository,
            trees: TreeReader::new(repository)?,
            keepers: KeeperChooser::new(repository, scrutiny)?,
            bad_files: HashMap::default(),
            tasks: Vec::new(),
        })
    }

    /// Walks `top` and all below it. `on_damage` hears once of each path that cannot be restored
    /// whole.
    pub fn run(
        &mut self,
        top: &Entry,
        visitor: &mut impl Visitor,
        mut on_damage: impl FnMut(&[u8], Error) -> Result<()>,
    ) -> Result<()> {
        self.tasks = vec![Task::VisitEntry(Box::new(top.clone()))];
        let mut path = Vec::new();
        let mut last_reported = None;
        let mut damage_count = 0;
        while let Some(task) = self.tasks.pop() {
            self.repository.context.cancel.check()?;
            let mut outcome = Ok(());
            match task {
                Task::VisitEntry(entry) => self.visit_entry(*entry, &mut path, visitor),
                Task::VisitExtent(extent) => {
                    outcome = self.visit_extent(extent, damage_count, visitor)
                }
                Task::Report(damage) => outcome = Err(damage),
                Task::LeaveTreeChunk { copy, role, damage_count_before } => {
                    visitor.leave_tree_chunk(&copy, role, damage_count == damage_count_before)
                }
                Task::LeaveEntry { parent_path_len } => {
                    path.truncate(parent_path_len);
                    visitor.leave_entry();
                }
            }
            match outcome {
                Err(error) if error.is_damage() => {
                    damage_count += 1;
                    if last_reported.as_ref() != Some(&path) {
                        on_damage(&path, error)?;
                        last_reported = Some(path.clone());
                    }
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    fn visit_entry(&mut self, entry: Entry, path: &mut Vec<u8>, visitor: &mut impl Visitor) {
        self.tasks.push(Task::LeaveEntry { parent_path_len: path.len() });
        if !visitor.enter_entry(&entry) {
            return;
        }
        push_name(path, &entry.name);
        match entry.body {
            Body::File(content) => self.push_content(content, Leaves::Data),
            Body::Folder(content) => self.push_content(content, Leaves::PagesOfFolder),
            Body::UnpackedFile(file) => {
                self.tasks.extend(self.bad_files.get(&file).cloned().map(Task::Report));
                self.push_content(file.segments, Leaves::PagesOfSegments);
                self.push_content(file.plain, Leaves::Data);
            }
            _ => {}
        }
    }

    fn visit_extent(
        &mut self,
        ExtentTask { extent, level, leaves }: ExtentTask,
        damage_count: u64,
        visitor: &mut impl Visitor,
    ) -> Result<()> {
        let Extent { id: Some(id), len } = extent else { return Ok(()) };
        let role = match (leaves, level) {
            (Leaves::Data, 0) => {
                visitor.data_chunk(&self.keepers.choose_data(&id, len)?);
                return Ok(());
            }
            (Leaves::Data, _) => Role::ListOfFile { level, len },
            (Leaves::PagesOfFolder, 0) => Role::Page,
            (Leaves::PagesOfFolder, _) => Role::ListOfFolder { level, len },
            (Leaves::PagesOfSegments, _) => Role::ListOfSegments { level, len },
        };
        let copy = self.keepers.choose_tree(&id)?;
        if !visitor.enter_tree_chunk(&copy, role) {
            return Ok(());
        }
        self.tasks.push(Task::LeaveTreeChunk { copy, role, damage_count_before: damage_count });
        if level > 0 {
            let list = Node::load_list(&mut self.trees, &extent, level)?;
            self.push_content(list, leaves);
        } else if leaves == Leaves::PagesOfFolder {
            for entry in Node::load_page(&mut self.trees, &extent)?.into_iter().rev() {
                self.tasks.push(Task::VisitEntry(Box::new(entry)));
            }
        } else {
            let segments = Node::load_segments(&mut self.trees, &extent)?;
            let recipes = segments.iter().filter_map(|segment| segment.recipe);
            let extents =
                recipes.map(|it| Extent { id: Some(it.id), len: it.len.into() }).collect();
            self.push_content(Content { level: 0, extents }, Leaves::Data);
        }
        Ok(())
    }

    fn push_content(&mut self, Content { level, extents }: Content, leaves: Leaves) {
        for extent in extents.into_iter().rev() {
            self.tasks.push(Task::VisitExtent(ExtentTask { extent, level, leaves }));
        }
    }
}
