//! The folders of the target by number, and a cursor that moves among them.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use crate::fs::FolderStack;
use crate::repo::content_name;
use crate::snapshot::Entry;
use crate::text::{Text, join_names};

pub(super) struct Folder {
    pub parent: usize,
    pub depth: usize,
    pub entry: Entry,
    /// Whether it was there before, so that names in it may be taken.
    pub existed: bool,
    /// Its mode before, if it keeps its own metadata and does not get the entry's.
    pub own_mode: Option<u32>,
    /// Whether it has a default ACL, which whatever is made in it inherits.
    pub bequeaths: bool,
    pub deletion: Deletion,
}

/// Whether `--delete` may remove things from a folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Deletion {
    Allowed,
    /// There is no `--delete`, or an `--exclude` protects this folder or one above it.
    Unwanted,
    /// The folder is on a file system that the backup did not read.
    OtherFileSystem,
}

/// A name in a folder of the target.
#[derive(Clone)]
pub(super) struct Spot {
    pub folder: usize,
    pub name: Text,
}

/// Number 0 is the target itself, and a folder comes before all that are in it.
#[derive(Default)]
pub(super) struct Layout(pub Vec<Folder>);

impl Layout {
    /// Below the target, for messages.
    pub fn path(&self, mut folder: usize, name: &[u8]) -> Text {
        let mut names = vec![name];
        while folder != 0 {
            names.push(&self.0[folder].entry.name);
            folder = self.0[folder].parent;
        }
        join_names(names.into_iter().rev().filter(|name| !name.is_empty()))
    }
}

/// The name under which `name` is built. It is the same in every run, so that the next restore
/// clears away what a killed one left.
pub(super) fn temporary_name(name: &[u8]) -> Vec<u8> {
    alias(name, "tmp").0
}

/// A fresh name under which a file waits for deletion. It may be the last copy of that file, so
/// no later run must choose the same.
pub(super) fn name_for_displaced() -> io::Result<Text> {
    let random = getrandom::u64().map_err(io::Error::other)?;
    Ok(alias(&random.to_le_bytes(), "old"))
}

pub(super) fn alias(name: &[u8], ending: &str) -> Text {
    format!(".seqbak-{}.{ending}", hex::encode(&content_name(name)[..8])).as_str().into()
}

pub(super) struct Cursor {
    target: Text,
    pub stack: FolderStack,
    /// The numbers of the folders in `stack`.
    chain: Vec<usize>,
}

impl Cursor {
    pub fn new(target: &Path) -> Self {
        Self { target: target.into(), stack: FolderStack::default(), chain: Vec::new() }
    }

    pub fn go(&mut self, layout: &Layout, folder: usize) -> io::Result<BorrowedFd<'_>> {
        if self.chain.is_empty() {
            self.stack.push_path(&self.target)?;
            self.chain.push(0);
        }
        let (mut shared, mut down) = (folder, Vec::new());
        while self.chain.get(layout.0[shared].depth) != Some(&shared) {
            down.push(shared);
            shared = layout.0[shared].parent;
        }
        while self.chain.pop_if(|last| *last != shared).is_some() {
            self.stack.pop();
        }
        for folder in down.into_iter().rev() {
            self.stack.push(&layout.0[folder].entry.name)?;
            self.chain.push(folder);
        }
        self.stack.top()
    }
}
