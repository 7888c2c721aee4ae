//! The folders of the target by number, and a cursor that moves among them.

use std::io;
use std::ops::{Index, IndexMut};
use std::os::fd::BorrowedFd;
use std::path::Path;

use super::WorkingNames;
use crate::common::{ByteString, join_names};
use crate::fs::FolderStack;
use crate::fs::chattr::describe_protection;
use crate::snapshot::{Entry, Flags};

/// The number of a folder in the [`Layout`].
pub type FolderNumber = usize;

/// The number of the target itself.
pub const ROOT: FolderNumber = 0;

/// A folder of the target that the restore has made, or has found and uses.
pub struct Folder {
    pub parent: FolderNumber,
    pub depth: usize,
    pub entry: Entry,
    /// Whether it was there before, so that names in it may be taken.
    pub existed: bool,
    /// Its mode before, if it keeps its own metadata and does not get the entry's.
    pub own_mode: Option<u32>,
    /// Whether whatever is made in it inherits an ACL.
    pub has_default_acl: bool,
    pub protection: Protection,
    pub working_names: WorkingNames,
}

/// Whether a folder was immutable or append-only before the restore.
#[derive(Clone, Copy)]
pub enum Protection {
    None,
    /// It gets these flags back at the end.
    Lifted(Flags),
    InForce(Flags),
}

impl Folder {
    /// Fails if no temporary name may be made in it. An append-only folder would keep one for ever.
    pub fn require_changeable(&self) -> io::Result<()> {
        let Protection::InForce(flags) = self.protection else { return Ok(()) };
        Err(io::Error::other(format!("its folder is {}", describe_protection(flags))))
    }
}

/// A name in a folder of the target.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct TargetName {
    pub folder: FolderNumber,
    pub name: ByteString,
}

/// All folders of the target so far. A folder comes before all that are in it.
#[derive(Default)]
pub struct Layout {
    folders: Vec<Folder>,
}

impl Layout {
    pub fn add(&mut self, folder: Folder) -> FolderNumber {
        self.folders.push(folder);
        self.folders.len() - 1
    }

    pub fn folder_count(&self) -> usize {
        self.folders.len()
    }

    /// The name that `name` has in `folder` until it is whole.
    pub fn temporary_name(&self, folder: FolderNumber, name: &[u8]) -> ByteString {
        self[folder].working_names.temporary(name)
    }

    /// The path below the target of `name` in `folder`.
    pub fn path(&self, mut folder: FolderNumber, name: &[u8]) -> ByteString {
        let mut names = vec![name];
        while folder != ROOT {
            names.push(&self[folder].entry.name);
            folder = self[folder].parent;
        }
        join_names(names.into_iter().rev().filter(|name| !name.is_empty()))
    }

    /// The path below the target of a folder.
    pub fn folder_path(&self, folder: FolderNumber) -> ByteString {
        self.path(folder, b"")
    }
}

impl Index<FolderNumber> for Layout {
    type Output = Folder;

    fn index(&self, number: FolderNumber) -> &Folder {
        &self.folders[number]
    }
}

impl IndexMut<FolderNumber> for Layout {
    fn index_mut(&mut self, number: FolderNumber) -> &mut Folder {
        &mut self.folders[number]
    }
}

/// One thread's handle on a folder of the target. It moves by single steps, never through a link.
pub struct Cursor {
    target: ByteString,
    pub stack: FolderStack,
    /// The numbers of the folders in `stack`.
    chain: Vec<FolderNumber>,
}

impl Cursor {
    pub fn new(target: &Path) -> Self {
        Self { target: target.into(), stack: FolderStack::default(), chain: Vec::new() }
    }

    /// Moves to a folder, and returns its handle.
    pub fn go(&mut self, layout: &Layout, folder: FolderNumber) -> io::Result<BorrowedFd<'_>> {
        if self.chain.is_empty() {
            self.stack.push_path(&self.target)?;
            self.chain.push(ROOT);
        }
        let mut common_ancestor = folder;
        let mut way_down = Vec::new();
        while self.chain.get(layout[common_ancestor].depth) != Some(&common_ancestor) {
            way_down.push(common_ancestor);
            common_ancestor = layout[common_ancestor].parent;
        }
        while self.chain.last() != Some(&common_ancestor) {
            self.chain.pop();
            self.stack.pop();
        }
        for folder in way_down.into_iter().rev() {
            self.stack.push(&layout[folder].entry.name)?;
            self.chain.push(folder);
        }
        self.stack.top()
    }
}
