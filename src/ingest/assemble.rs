//! The consumer's end of the pipeline: it stores new chunks and builds the trees, in source order.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashMap;

use super::deltas::DeltaWriter;
use super::feed::{Batch, Change, Event, FedEntry, KeptContent, Origin};
use crate::common::push_name;
use crate::error::{Error, Result};
use crate::repo::{ChunkId, ChunkKind, Writer};
use crate::runtime::{ItemAction, memory};
use crate::snapshot::{
    Body, Content, Entry, Extent, FolderBuilder, LinkGroup, ListBuilder, OwnerIds,
};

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

/// A tree whose chunks have all been given to the writer.
pub struct Ingested {
    pub root: Entry,
    pub counts: Counts,
    /// The owners of the entries that were fed.
    pub owners: OwnerIds,
}

struct AssembledFolder {
    entries: FolderBuilder,
    parent_path_len: usize,
}

/// Replays the events of a feed.
pub(super) struct Assembler<'w, 'a> {
    pub writer: &'w mut Writer<'a>,
    /// `None` if all chunks are stored whole.
    deltas: Option<DeltaWriter<'a>>,
    waiting: VecDeque<Batch>,
    /// The extents of the current file.
    file: ListBuilder,
    /// Those of the files whose entries come later.
    kept_contents: Vec<Content>,
    open_folders: Vec<AssembledFolder>,
    /// The path of the innermost of those.
    path: Vec<u8>,
    /// The first name's entry, for each inode with names still to come.
    first_names: HashMap<LinkGroup, Entry>,
    remember_next: bool,
    root: Option<Entry>,
    counts: Counts,
    owners: OwnerIds,
}

fn out_of_step() -> Error {
    Error::system("the entries of a backup came in an impossible order")
}

impl<'w, 'a> Assembler<'w, 'a> {
    pub fn new(writer: &'w mut Writer<'a>, deltas: Option<DeltaWriter<'a>>) -> Self {
        Self {
            writer,
            deltas,
            waiting: VecDeque::new(),
            file: ListBuilder::default(),
            kept_contents: Vec::new(),
            open_folders: Vec::new(),
            path: Vec::new(),
            first_names: HashMap::default(),
            remember_next: false,
            root: None,
            counts: Counts::default(),
            owners: OwnerIds::default(),
        }
    }

    /// Takes the next batch. It may wait a little for its turn, so that its bases can be read meanwhile.
    pub fn take(&mut self, batch: Batch) -> Result<()> {
        let mut most_waiting = 0;
        if let Some(deltas) = &mut self.deltas
            && deltas.foresee(self.writer, &batch)?
        {
            most_waiting = memory::FORESEEN_BATCHES;
        }
        self.waiting.push_back(batch);
        self.work_until(most_waiting)
    }

    /// Works through all batches that it has taken.
    pub fn catch_up(&mut self) -> Result<()> {
        self.work_until(0)
    }

    fn work_until(&mut self, most_waiting: usize) -> Result<()> {
        while self.waiting.len() > most_waiting
            && let Some(batch) = self.waiting.pop_front()
        {
            self.work_through(batch)?;
        }
        Ok(())
    }

    fn work_through(&mut self, batch: Batch) -> Result<()> {
        self.writer.check()?;
        if let Some(deltas) = &mut self.deltas {
            deltas.preview(self.writer, &batch)?;
        }
        for event in batch {
            match event {
                Event::Chunk { data, id } => self.add_chunk(id, data)?,
                Event::Hole(len) => self.add_hole(len)?,
                Event::StoredChunk { id, len } => self.add_stored_chunk(id, len)?,
                Event::Follow(earlier) => self.follow(*earlier),
                Event::Discard => self.discard_file(),
                Event::KeepContent => self.keep_content()?,
                Event::RememberNext => self.remember_next = true,
                Event::Entry(fed) => self.add_entry(*fed)?,
                Event::Enter(name) => self.enter_folder(&name),
                Event::Leave(entry) => self.leave_folder(*entry)?,
            }
        }
        match &mut self.deltas {
            Some(deltas) => deltas.end_batch(self.writer),
            None => Ok(()),
        }
    }

    fn add_chunk(&mut self, id: ChunkId, chunk: Bytes) -> Result<()> {
        let len = chunk.len() as u64;
        match &mut self.deltas {
            Some(deltas) => deltas.add(self.writer, id, chunk)?,
            None => self.writer.add(ChunkKind::Data, id, &chunk)?,
        }
        self.file.push(self.writer, Extent { id: Some(id), len })
    }

    fn add_stored_chunk(&mut self, id: ChunkId, len: u64) -> Result<()> {
        if let Some(deltas) = &mut self.deltas {
            deltas.pass_duplicate(id, len)?;
        }
        self.file.push(self.writer, Extent { id: Some(id), len })
    }

    fn add_hole(&mut self, len: u64) -> Result<()> {
        if let Some(deltas) = &mut self.deltas {
            deltas.pass(len);
        }
        self.file.push(self.writer, Extent { id: None, len })
    }

    fn follow(&mut self, earlier: Content) {
        if let Some(deltas) = &mut self.deltas {
            deltas.follow(earlier);
        }
    }

    fn discard_file(&mut self) {
        if let Some(deltas) = &mut self.deltas {
            deltas.restart_file();
        }
        self.file = ListBuilder::default();
    }

    fn keep_content(&mut self) -> Result<()> {
        if let Some(deltas) = &mut self.deltas {
            deltas.end_file();
        }
        let mut content = std::mem::take(&mut self.file).finish(self.writer)?;
        content.extents.shrink_to_fit();
        self.kept_contents.push(content);
        Ok(())
    }

    fn enter_folder(&mut self, name: &[u8]) {
        let parent_path_len = self.path.len();
        self.open_folders
            .push(AssembledFolder { entries: FolderBuilder::default(), parent_path_len });
        push_name(&mut self.path, name);
    }

    fn leave_folder(&mut self, mut entry: Entry) -> Result<()> {
        let folder = self.open_folders.pop().ok_or_else(out_of_step)?;
        self.path.truncate(folder.parent_path_len);
        entry.body = Body::Folder(folder.entries.finish(self.writer)?);
        if !self.open_folders.is_empty() {
            self.counts.folders += 1;
        }
        self.add_to_folder(entry)
    }

    fn add_entry(&mut self, FedEntry { mut entry, origin, change }: FedEntry) -> Result<()> {
        if let Some(deltas) = &mut self.deltas {
            deltas.end_file();
            if matches!(origin, Origin::Given) {
                deltas.pass_file(entry.size());
            }
        }
        match origin {
            Origin::Fed => {
                entry.body = Body::File(std::mem::take(&mut self.file).finish(self.writer)?)
            }
            Origin::Given => {}
            Origin::Kept(KeptContent(number)) => {
                entry.body =
                    Body::File(self.kept_contents.get(number).ok_or_else(out_of_step)?.clone())
            }
            Origin::Link { last } => {
                let first = self.first_name(entry.link_group, last).ok_or_else(out_of_step)?;
                entry = Entry { name: entry.name, ..first };
            }
        }
        if self.remember_next
            && let Some(group) = entry.link_group
        {
            self.first_names.insert(group, entry.clone());
        }
        self.remember_next = false;
        if entry.file().is_some() {
            entry = self.count_file(entry, change);
        }
        self.add_to_folder(entry)
    }

    fn first_name(&mut self, group: Option<LinkGroup>, is_last_use: bool) -> Option<Entry> {
        if is_last_use {
            self.first_names.remove(&group?)
        } else {
            self.first_names.get(&group?).cloned()
        }
    }

    /// Counts and reports a regular file. Returns the entry that is to be stored for it.
    fn count_file(&mut self, mut entry: Entry, change: Change) -> Entry {
        let action = match change {
            Change::New => ItemAction::New,
            Change::Unmodified => ItemAction::Unmodified,
            Change::UnmodifiedIfContent { content, earlier_entry }
                if entry.file() == Some(&content) =>
            {
                if let Some(earlier) = earlier_entry {
                    entry = *earlier;
                }
                ItemAction::Unmodified
            }
            Change::Changed | Change::UnmodifiedIfContent { .. } => ItemAction::Changed,
        };
        match action {
            ItemAction::New => self.counts.new += 1,
            ItemAction::Unmodified => self.counts.unmodified += 1,
            _ => self.counts.changed += 1,
        }
        self.counts.bytes = self.counts.bytes.saturating_add(entry.size());

        let folder_path_len = self.path.len();
        push_name(&mut self.path, &entry.name);
        self.writer.repository().context.reporter.item(action, &self.path);
        self.path.truncate(folder_path_len);
        entry
    }

    fn add_to_folder(&mut self, entry: Entry) -> Result<()> {
        self.owners.add_owner_of(&entry);
        match self.open_folders.last_mut() {
            Some(folder) => folder.entries.push(self.writer, entry)?,
            None if self.root.is_none() => self.root = Some(entry),
            None => return Err(out_of_step()),
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Ingested> {
        if let Some(deltas) = &mut self.deltas {
            deltas.flush(self.writer)?;
        }
        let root = self.root.ok_or_else(out_of_step)?;
        Ok(Ingested { root, counts: self.counts, owners: self.owners })
    }
}
