//! The folders of the target by number, and a cursor that moves among them.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use crate::common::{Text, join_names};
use crate::error::Result;
use crate::fs::FolderStack;
use crate::repo::{ChunkReader, content_name};
use crate::snapshot::{Content, Entry, has_name_starting_with};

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
    pub working_names: WorkingNames,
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
    pub fn temporary_name(&self, folder: usize, name: &[u8]) -> Text {
        self.0[folder].working_names.temporary(name)
    }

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

/// How all the names start that a restore uses for itself.
const OWN_PREFIX: &str = ".seqbak-";

fn own_name(seed: &[u8], ending: &str) -> Text {
    format!("{OWN_PREFIX}{}.{ending}", hex::encode(&content_name(seed)[..8])).as_str().into()
}

/// Chooses the names under which the entries of one folder are built.
///
/// They are the same in every run, so that the next restore clears away what a killed one left.
#[derive(Clone, Copy, Default)]
pub(super) struct WorkingNames {
    /// Set where the snapshot itself holds such leftovers, whose names must not be used. A folder
    /// cannot hold a name that is derived from the id of its own content.
    salt: Option<[u8; 8]>,
}

impl WorkingNames {
    /// For the entries of the snapshot's `folder`.
    pub fn within(reader: &mut ChunkReader<'_>, folder: &Content) -> Result<Self> {
        let needs_salt = match has_name_starting_with(reader, folder, OWN_PREFIX.as_bytes()) {
            Err(error) if error.is_damage() => true,
            answer => answer?,
        };
        if !needs_salt {
            return Ok(Self::default());
        }
        let ids: Vec<u8> =
            folder.extents.iter().flat_map(|extent| extent.id).flat_map(|id| id.0).collect();
        Ok(Self { salt: Some(content_name(&ids).as_chunks().0[0]) })
    }

    fn derive(self, name: &[u8], ending: &str) -> Text {
        match self.salt {
            Some(salt) => own_name(&[&salt[..], name].concat(), ending),
            None => own_name(name, ending),
        }
    }

    /// The name that `name` has until it is whole.
    pub fn temporary(self, name: &[u8]) -> Text {
        self.derive(name, "tmp")
    }

    /// The name that `name` has while a folder is still in its place.
    pub fn waiting(self, name: &[u8]) -> Text {
        self.derive(name, "new")
    }
}

/// A fresh name under which a file waits for deletion. It may be the last copy of that file, so
/// no later run must choose the same.
pub(super) fn name_for_displaced() -> io::Result<Text> {
    let random = getrandom::u64().map_err(io::Error::other)?;
    Ok(own_name(&random.to_le_bytes(), "old"))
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
