//! Walks a stored tree down to its chunks, and finds the copy of each that counts.

use super::keeper::{KeeperChooser, Scrutiny};
use crate::common::push_name;
use crate::error::{Error, Result};
use crate::repo::{ChunkLocation, Recipe, Repository, TreeReader};
use crate::snapshot::{Body, Content, Entry, Extent, Node};

/// What an extent takes its tree chunk for. A chunk does not tell by itself: the same list of
/// extents leads to pages in a folder, and to data chunks in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Page,
    ListOfFolder { level: u8, len: u64 },
    ListOfFile { level: u8, len: u64 },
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
    LeaveTreeChunk { copy: ChunkLocation, role: Role, damage_count_before: u64 },
    LeaveEntry { parent_path_len: usize },
}

/// Walks trees, and keeps what it has read of them from one to the next.
pub struct ChunkWalk<'a> {
    pub repository: &'a Repository,
    pub trees: TreeReader<'a>,
    pub(super) keepers: KeeperChooser<'a>,
    tasks: Vec<Task>,
}

impl<'a> ChunkWalk<'a> {
    pub fn new(repository: &'a Repository, scrutiny: Scrutiny) -> Result<Self> {
        Ok(Self {
            repository,
            trees: TreeReader::new(repository)?,
            keepers: KeeperChooser::new(repository, scrutiny)?,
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
            match task {
                Task::VisitEntry(entry) => self.visit_entry(*entry, &mut path, visitor),
                Task::VisitExtent(extent) => match self.visit_extent(extent, damage_count, visitor)
                {
                    Err(error) if error.is_damage() => {
                        damage_count += 1;
                        if last_reported.as_ref() != Some(&path) {
                            on_damage(&path, error)?;
                            last_reported = Some(path.clone());
                        }
                    }
                    result => result?,
                },
                Task::LeaveTreeChunk { copy, role, damage_count_before } => {
                    visitor.leave_tree_chunk(&copy, role, damage_count == damage_count_before)
                }
                Task::LeaveEntry { parent_path_len } => {
                    path.truncate(parent_path_len);
                    visitor.leave_entry();
                }
            }
        }
        Ok(())
    }

    fn visit_entry(&mut self, entry: Entry, path: &mut Vec<u8>, visitor: &mut impl Visitor) {
        self.tasks.push(Task::LeaveEntry { parent_path_len: path.len() });
        let is_folder = entry.folder().is_some();
        if visitor.enter_entry(&entry)
            && let Body::File(content) | Body::Folder(content) = entry.body
        {
            push_name(path, &entry.name);
            self.push_content(content, is_folder);
        }
    }

    fn visit_extent(
        &mut self,
        ExtentTask { extent, level, is_of_folder }: ExtentTask,
        damage_count: u64,
        visitor: &mut impl Visitor,
    ) -> Result<()> {
        let Some(id) = &extent.id else { return Ok(()) };
        if level == 0 && !is_of_folder {
            visitor.data_chunk(&self.keepers.choose_data(id, extent.len)?);
            return Ok(());
        }

        let copy = self.keepers.choose_tree(id)?;
        let role = match (level, is_of_folder) {
            (0, _) => Role::Page,
            (_, true) => Role::ListOfFolder { level, len: extent.len },
            (_, false) => Role::ListOfFile { level, len: extent.len },
        };
        if !visitor.enter_tree_chunk(&copy, role) {
            return Ok(());
        }
        self.tasks.push(Task::LeaveTreeChunk { copy, role, damage_count_before: damage_count });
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
}
