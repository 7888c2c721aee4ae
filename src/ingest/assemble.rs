//! The consumer's end of the pipeline: it stores new chunks and builds the trees, in source order.

use foldhash::HashMap;

use super::feed::{Batch, Change, Event, Origin};
use crate::common::push_name;
use crate::error::{Error, Result};
use crate::repo::{ChunkKind, Writer};
use crate::runtime::ItemAction;
use crate::snapshot::{Body, Content, Entry, Extent, FolderBuilder, ListBuilder};

/// Of regular files, except for `folders`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub new: u64,
    pub changed: u64,
    pub unmodified: u64,
    pub folders: u64,
    pub bytes: u64,
}

/// A tree whose chunks have all been given to the writer.
pub struct Ingested {
    pub root: Entry,
    pub counts: Counts,
}

pub(super) struct Assembler<'w, 'a> {
    pub writer: &'w mut Writer<'a>,
    file: ListBuilder,
    /// The open folders, each with the length of its parent's path.
    folders: Vec<(FolderBuilder, usize)>,
    path: Vec<u8>,
    /// The first name's entry, for each inode with names still to come.
    linked: HashMap<[u8; 16], Entry>,
    remember_next: bool,
    root: Option<Entry>,
    counts: Counts,
}

fn out_of_step() -> Error {
    Error::system("the entries of a backup came in an impossible order")
}

impl<'w, 'a> Assembler<'w, 'a> {
    pub fn new(writer: &'w mut Writer<'a>) -> Self {
        let (file, folders, path, linked, remember_next, root, counts) = Default::default();
        Self { writer, file, folders, path, linked, remember_next, root, counts }
    }

    /// Returns the batch's buffer for reuse.
    pub fn take(&mut self, Batch { buffer, events }: Batch) -> Result<Vec<u8>> {
        self.writer.check()?;
        for event in events {
            match event {
                Event::Chunk(range, id) => {
                    let extent = Extent { id: Some(id), len: range.len() as u64 };
                    self.writer.add(ChunkKind::Data, id, &buffer[range])?;
                    self.file.push(self.writer, extent)?;
                }
                Event::Hole(len) => self.file.push(self.writer, Extent { id: None, len })?,
                Event::Discard => self.file = ListBuilder::default(),
                Event::RememberNext => self.remember_next = true,
                Event::Entry(parts) => self.entry(*parts)?,
                Event::Enter(name) => {
                    self.folders.push((FolderBuilder::default(), self.path.len()));
                    push_name(&mut self.path, &name);
                }
                Event::Leave(mut entry) => {
                    let (folder, path_len) = self.folders.pop().ok_or_else(out_of_step)?;
                    self.path.truncate(path_len);
                    entry.body = Body::Folder(folder.finish(self.writer)?);
                    self.counts.folders += u64::from(!self.folders.is_empty());
                    self.place(*entry)?;
                }
            }
        }
        Ok(buffer)
    }

    fn entry(&mut self, (mut entry, origin, change): (Entry, Origin, Change)) -> Result<()> {
        match (&origin, entry.link_group) {
            (Origin::Fed, _) => {
                entry.body = Body::File(std::mem::take(&mut self.file).finish(self.writer)?)
            }
            (Origin::Given, _) => {}
            (Origin::Link { last }, group) => {
                let first = group.and_then(|group| {
                    if *last {
                        self.linked.remove(&group)
                    } else {
                        self.linked.get(&group).cloned()
                    }
                });
                entry = Entry { name: entry.name, ..first.ok_or_else(out_of_step)? };
            }
        }
        if let (true, Some(group)) = (std::mem::take(&mut self.remember_next), entry.link_group) {
            self.linked.insert(group, entry.clone());
        }
        let Some(content) = entry.file() else { return self.place(entry) };
        self.counts.bytes = self.counts.bytes.saturating_add(Content::size(content));
        let (count, action) = match change {
            Change::New => (&mut self.counts.new, ItemAction::New),
            Change::Unmodified => (&mut self.counts.unmodified, ItemAction::Unmodified),
            Change::UnlessContent(before, earlier) if before == *content => {
                entry = earlier.map_or(entry, |earlier| *earlier);
                (&mut self.counts.unmodified, ItemAction::Unmodified)
            }
            Change::Changed | Change::UnlessContent(..) => {
                (&mut self.counts.changed, ItemAction::Changed)
            }
        };
        *count += 1;
        let len = self.path.len();
        push_name(&mut self.path, &entry.name);
        self.writer.repository().context.reporter.item(action, &self.path);
        self.path.truncate(len);
        self.place(entry)
    }

    fn place(&mut self, entry: Entry) -> Result<()> {
        match self.folders.last_mut() {
            Some((folder, _)) => folder.push(self.writer, entry),
            None => self.root.replace(entry).map_or(Ok(()), |_| Err(out_of_step())),
        }
    }

    pub fn finish(self) -> Result<Ingested> {
        Ok(Ingested { root: self.root.ok_or_else(out_of_step)?, counts: self.counts })
    }
}
