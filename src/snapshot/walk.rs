//! Walks a stored tree in name order, without recursion.

use super::{Content, Entry, FolderReader, MAX_DEPTH};
use crate::common::push_name;
use crate::error::{Error, Result, damaged};
use crate::repo::TreeReader;

/// What a walk meets next.
pub enum WalkEvent {
    /// To see inside a folder, call [`Walk::descend`] next.
    Entry(Entry),
    /// The end of a folder, the first one included.
    Leave,
    /// Some entries of the current folder cannot be read. The walk may go on.
    Damaged(Error),
}

struct WalkedFolder {
    entries: FolderReader,
    path_len: usize,
}

/// A walk through a stored tree. It enters only the folders that its caller asks for.
pub struct Walk {
    stack: Vec<WalkedFolder>,
    path: Vec<u8>,
}

impl Walk {
    /// Starts inside `top`, whose path is `path`. If it is no folder, it is the only entry.
    pub fn new(top: &Entry, path: &[u8]) -> Self {
        let entries =
            top.folder().map_or_else(|| FolderReader::of_one(top.clone()), FolderReader::new);
        Self { stack: vec![WalkedFolder { entries, path_len: path.len() }], path: path.to_vec() }
    }

    /// The path of the entry just returned, or of the folder that was left or found damaged.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// How many folders are open.
    pub fn depth(&self) -> usize {
        self.stack.len()
    }

    pub fn descend(&mut self, folder: &Content) -> Result<()> {
        if self.stack.len() > MAX_DEPTH {
            return damaged(format!("a tree is more than {MAX_DEPTH} folders deep"));
        }
        self.stack
            .push(WalkedFolder { entries: FolderReader::new(folder), path_len: self.path.len() });
        Ok(())
    }

    pub fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<WalkEvent>> {
        trees.repository.context.cancel.check()?;
        let Some(WalkedFolder { entries, path_len }) = self.stack.last_mut() else {
            return Ok(None);
        };
        self.path.truncate(*path_len);
        Ok(Some(match entries.next(trees) {
            Ok(Some(entry)) => {
                push_name(&mut self.path, &entry.name);
                WalkEvent::Entry(entry)
            }
            Ok(None) => {
                self.stack.pop();
                WalkEvent::Leave
            }
            Err(error) if error.is_damage() => WalkEvent::Damaged(error),
            Err(error) => return Err(error),
        }))
    }

    /// The next entry, for callers to whom any damage is an error.
    pub fn next_entry(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<Entry>> {
        loop {
            match self.next(trees)? {
                Some(WalkEvent::Entry(entry)) => return Ok(Some(entry)),
                Some(WalkEvent::Leave) => {}
                Some(WalkEvent::Damaged(error)) => {
                    return Err(
                        error.within(format_args!("folder {}", crate::common::Escaped(&self.path)))
                    );
                }
                None => return Ok(None),
            }
        }
    }
}
