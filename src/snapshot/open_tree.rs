//! A tree that is being built. A copy of it is cheap, and can be closed for a checkpoint while the
//! building goes on.

use std::cell::RefCell;
use std::rc::Rc;

use super::{Body, Content, Entry, Flags, FolderBuilder, ListBuilder, OwnerIds, Position};
use crate::common::{ByteString, Time};
use crate::error::{Error, Result};
use crate::repo::Writer;

/// What a tree holds. All but `folders` count regular files.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub new: u64,
    pub changed: u64,
    pub unmodified: u64,
    /// The root is not counted.
    pub folders: u64,
    pub bytes: u64,
}

impl Counts {
    pub fn files(&self) -> u64 {
        self.new + self.changed + self.unmodified
    }
}

/// What is known of a file before its data has been read.
#[derive(Clone)]
pub struct FileHead {
    /// Still without content.
    pub entry: Entry,
    pub size: u64,
}

#[derive(Clone)]
struct UnclosedFolder {
    name: ByteString,
    /// Its metadata, if that is known before its end.
    entry: Option<Box<Entry>>,
    entries: FolderBuilder,
}

/// The folders and the file that have been begun and not yet ended.
#[derive(Clone, Default)]
pub struct OpenTree {
    /// From the root down. Copies of the tree share a folder until it changes.
    folders: Vec<Rc<UnclosedFolder>>,
    /// The extents of the current file.
    pub file: ListBuilder,
    pub file_head: Option<Rc<FileHead>>,
    /// If those extents are plain content, how much of the file itself they stand for.
    pub original_len: Option<u64>,
    /// The contents of files whose entries come later. All copies of the tree share them.
    pub kept_contents: Rc<RefCell<Vec<Content>>>,
    /// `Some` once the last folder has been left.
    pub root: Option<Entry>,
    pub counts: Counts,
    pub owners: OwnerIds,
    /// How much data has been read for it.
    pub bytes_read: u64,
}

pub fn out_of_step() -> Error {
    Error::system("the entries of a backup came in an impossible order")
}

/// An entry whose metadata is unknown, and which only its owner may therefore read.
fn private_entry(name: ByteString, body: Body) -> Entry {
    Entry::synthetic(name, 0o700, Time::default(), body)
}

impl UnclosedFolder {
    fn close(self, writer: &mut Writer<'_>) -> Result<Entry> {
        let body = Body::Folder(self.entries.finish(writer)?);
        let mut entry = match self.entry {
            Some(entry) => Entry { body, ..*entry },
            None => Entry { flags: Flags::ANCESTOR, ..private_entry(self.name, body) },
        };
        entry.flags.set(Flags::PARTIAL);
        Ok(entry)
    }
}

impl OpenTree {
    pub fn enter_folder(&mut self, name: ByteString, entry: Option<Box<Entry>>) {
        if let Some(entry) = &entry {
            self.owners.add_owner_of(entry);
        }
        let entries = FolderBuilder::default();
        self.folders.push(Rc::new(UnclosedFolder { name, entry, entries }));
    }

    pub fn leave_folder(&mut self, writer: &mut Writer<'_>, mut entry: Entry) -> Result<()> {
        let folder = Rc::unwrap_or_clone(self.folders.pop().ok_or_else(out_of_step)?);
        entry.body = Body::Folder(folder.entries.finish(writer)?);
        if !self.folders.is_empty() {
            self.counts.folders += 1;
        }
        self.add(writer, entry)
    }

    /// Adds an entry to the current folder.
    pub fn add(&mut self, writer: &mut Writer<'_>, entry: Entry) -> Result<()> {
        self.owners.add_owner_of(&entry);
        match self.folders.last_mut() {
            Some(folder) => Rc::make_mut(folder).entries.push(writer, entry)?,
            None if self.root.is_none() => self.root = Some(entry),
            None => return Err(out_of_step()),
        }
        Ok(())
    }

    /// Ends the current file, and returns its extents.
    pub fn take_file(&mut self) -> ListBuilder {
        self.file_head = None;
        self.original_len = None;
        std::mem::take(&mut self.file)
    }

    /// The root of a tree that has all entries so far, and `last` after them.
    pub fn close(&self, writer: &mut Writer<'_>, mut last: Option<Entry>) -> Result<Entry> {
        for folder in self.folders.iter().rev() {
            let mut folder = UnclosedFolder::clone(folder);
            if let Some(entry) = last {
                folder.entries.push(writer, entry)?;
            }
            last = Some(folder.close(writer)?);
        }
        let empty = || Entry::synthetic_ancestor(ByteString::default());
        Ok(self.root.clone().or(last).unwrap_or_else(empty))
    }

    /// A folder with the kept contents and the current file's, under made-up names.
    pub fn close_loose_contents(&self, writer: &mut Writer<'_>) -> Result<Entry> {
        let current = self.file.clone().finish(writer)?;
        let mut file = private_entry(ByteString::default(), Body::File(Content::default()));
        let mut entries = FolderBuilder::default();
        for (number, content) in self.kept_contents.borrow().iter().chain([&current]).enumerate() {
            file.name = format!("{number:020}").as_str().into();
            file.body = Body::File(content.clone());
            entries.push(writer, file.clone())?;
        }
        Ok(private_entry(ByteString::default(), Body::Folder(entries.finish(writer)?)))
    }

    /// The size of its files, with what it has of the current one.
    pub fn bytes_so_far(&self) -> u64 {
        let kept =
            self.kept_contents.borrow().iter().map(Content::size).fold(0, u64::saturating_add);
        self.counts.bytes.max(kept).saturating_add(self.original_len.unwrap_or(self.file.size()))
    }

    /// How far it has come in the order of a snapshot.
    pub fn position(&self) -> Position {
        let mut position = Position::default();
        for folder in &self.folders {
            position.enter(&folder.name);
        }
        if let Some(head) = &self.file_head {
            position.enter(&head.entry.name);
            position.advance(self.file.size());
        } else if let Some(name) = self.folders.last().and_then(|folder| folder.entries.last_name())
        {
            position.pass(name);
        } else if let Some(root) = &self.root {
            position.pass(&root.name);
        }
        position
    }
}
