//! The consumer's end of the pipeline: it stores new chunks and builds the trees, in source order.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashMap;

use super::anew::{AnewWatch, StoredAnew};
use super::deltas::DeltaWriter;
use super::feed::{Batch, Change, Event, FedEntry, KeptContent, Origin};
use crate::common::{ByteString, push_name};
use crate::error::Result;
use crate::repo::{ChunkEntry, ChunkId, ChunkKind, Writer};
use crate::runtime::{ItemAction, memory};
use crate::snapshot::{
    Body, Content, Counts, Entry, Extent, LinkGroup, OpenTree, OwnerIds, Segment, SegmentsBuilder,
    Unpacked, out_of_step,
};
use crate::transaction::Checkpointer;

/// A tree whose chunks have all been given to the writer.
pub struct Ingested {
    pub root: Entry,
    pub counts: Counts,
    /// The owners of the entries that were fed.
    pub owners: OwnerIds,
    pub stored_anew: Vec<StoredAnew>,
    pub unpacked: UnpackedCounts,
}

/// The files that were fed unpacked.
#[derive(Clone, Copy, Debug, Default)]
pub struct UnpackedCounts {
    pub files: u64,
    pub bytes: u64,
    pub plain_bytes: u64,
}

/// Replays the events of a feed.
pub(super) struct Assembler<'w, 'a> {
    pub writer: &'w mut Writer<'a>,
    /// `None` if all chunks are stored whole.
    deltas: Option<DeltaWriter<'a>>,
    waiting: VecDeque<Batch>,
    tree: OpenTree,
    /// Whether an error has left the tree in the middle of a change.
    is_torn: bool,
    /// The path of the current folder, and the lengths of the paths of those above it.
    path: Vec<u8>,
    parent_path_lens: Vec<usize>,
    /// The first name's entry, for each inode with names still to come.
    first_names: HashMap<LinkGroup, Entry>,
    remember_next: bool,
    anew: AnewWatch,
    /// Those of the current file.
    segments: SegmentsBuilder,
    is_gunzipped: bool,
    unpacked: UnpackedCounts,
}

impl<'w, 'a> Assembler<'w, 'a> {
    pub fn new(writer: &'w mut Writer<'a>, deltas: Option<DeltaWriter<'a>>) -> Self {
        Self {
            writer,
            deltas,
            waiting: VecDeque::new(),
            tree: OpenTree::default(),
            is_torn: false,
            path: Vec::new(),
            parent_path_lens: Vec::new(),
            first_names: HashMap::default(),
            remember_next: false,
            anew: AnewWatch::default(),
            segments: SegmentsBuilder::default(),
            is_gunzipped: false,
            unpacked: UnpackedCounts::default(),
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
        self.is_torn = true;
        for event in batch {
            match event {
                Event::Chunk { data, id } => self.add_chunk(id, data)?,
                Event::Hole(len) => self.add_hole(len)?,
                Event::StoredChunk { id, len } => self.add_stored_chunk(id, len)?,
                Event::Segment { segment, recipe } => self.add_segment(*segment, recipe)?,
                Event::EndUnpacked { is_gunzipped } => self.is_gunzipped = is_gunzipped,
                Event::Follow(earlier) => self.follow(*earlier),
                Event::Begin(head) => self.tree.file_head = Some(head.into()),
                Event::Discard => self.discard_file(),
                Event::KeepContent => self.keep_content()?,
                Event::RememberNext => self.remember_next = true,
                Event::Entry(fed) => self.add_entry(*fed)?,
                Event::Enter { name, entry } => self.enter_folder(name, entry),
                Event::Leave(entry) => self.leave_folder(*entry)?,
            }
        }
        self.is_torn = false;
        match &mut self.deltas {
            Some(deltas) => deltas.end_batch(self.writer),
            None => Ok(()),
        }
    }

    fn add_chunk(&mut self, id: ChunkId, chunk: Bytes) -> Result<()> {
        let len = chunk.len() as u64;
        self.tree.bytes_read += len;
        self.anew.note_chunk(self.writer, &chunk);
        match &mut self.deltas {
            Some(deltas) => deltas.add(self.writer, id, chunk)?,
            None => self.writer.add(ChunkKind::Data, id, &chunk)?,
        }
        self.tree.file.push(self.writer, Extent { id: Some(id), len })
    }

    fn add_stored_chunk(&mut self, id: ChunkId, len: u64) -> Result<()> {
        if let Some(deltas) = &mut self.deltas {
            deltas.pass_duplicate(id, len)?;
        }
        self.tree.file.push(self.writer, Extent { id: Some(id), len })
    }

    fn add_hole(&mut self, len: u64) -> Result<()> {
        if let Some(deltas) = &mut self.deltas {
            deltas.pass(len);
        }
        self.tree.file.push(self.writer, Extent { id: None, len })
    }

    fn add_segment(&mut self, mut segment: Segment, recipe: Option<Bytes>) -> Result<()> {
        *self.tree.original_len.get_or_insert(0) += u64::from(segment.size);
        segment.recipe = None;
        if let Some(recipe) = recipe {
            let id = self.writer.repository().chunk_id(ChunkKind::Data, &recipe);
            self.writer.add(ChunkKind::Data, id, &recipe)?;
            segment.recipe = Some(ChunkEntry { id, len: recipe.len() as u32 });
        }
        self.segments.push(self.writer, segment)
    }

    /// Ends the current file, and returns what has been fed of it.
    fn take_body(&mut self) -> Result<Body> {
        let plain = self.tree.take_file().finish(self.writer)?;
        let plain_end = self.segments.plain_end;
        let Some(segments) = std::mem::take(&mut self.segments).finish(self.writer)? else {
            return Ok(Body::File(plain));
        };
        if plain_end != plain.size() {
            return Err(out_of_step());
        }
        self.anew.forget_file();
        self.unpacked.files += 1;
        self.unpacked.bytes += segments.size();
        self.unpacked.plain_bytes += plain.size();
        let file = Unpacked { plain, segments, is_gunzipped: self.is_gunzipped };
        Ok(Body::UnpackedFile(Box::new(file)))
    }

    fn follow(&mut self, earlier: Content) {
        self.anew.note_earlier_version();
        if let Some(deltas) = &mut self.deltas {
            deltas.follow(earlier);
        }
    }

    fn discard_file(&mut self) {
        if let Some(deltas) = &mut self.deltas {
            deltas.restart_file();
        }
        self.anew.forget_file();
        self.segments = SegmentsBuilder::default();
        self.tree.take_file();
    }

    fn keep_content(&mut self) -> Result<()> {
        if let Some(deltas) = &mut self.deltas {
            deltas.end_file();
        }
        let mut content = self.tree.take_file().finish(self.writer)?;
        content.extents.shrink_to_fit();
        self.tree.kept_contents.borrow_mut().push(content);
        Ok(())
    }

    fn enter_folder(&mut self, name: ByteString, entry: Option<Box<Entry>>) {
        self.parent_path_lens.push(self.path.len());
        push_name(&mut self.path, &name);
        self.tree.enter_folder(name, entry);
    }

    fn leave_folder(&mut self, entry: Entry) -> Result<()> {
        self.path.truncate(self.parent_path_lens.pop().ok_or_else(out_of_step)?);
        self.tree.leave_folder(self.writer, entry)
    }

    fn add_entry(&mut self, FedEntry { mut entry, origin, change }: FedEntry) -> Result<()> {
        if let Some(deltas) = &mut self.deltas {
            deltas.end_file();
            if matches!(origin, Origin::Given) {
                deltas.pass_file(entry.size());
            }
        }
        match origin {
            Origin::Fed => entry.body = self.take_body()?,
            Origin::Given => {}
            Origin::Kept(KeptContent(number)) => {
                let content = self.tree.kept_contents.borrow().get(number).cloned();
                entry.body = Body::File(content.ok_or_else(out_of_step)?);
            }
            Origin::Link { last } => {
                let first = self.first_name(entry.link_group, last).ok_or_else(out_of_step)?;
                entry = Entry { name: entry.name, ..first };
            }
        }
        // An older seqbak can open a repository of another format, and would take the file for damage.
        if matches!(entry.body, Body::UnpackedFile(_)) {
            self.writer.repository().require_unpacking()?;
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
        self.tree.add(self.writer, entry)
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
            Change::UnmodifiedIfContent { body, earlier_entry } if entry.body == body => {
                if let Some(earlier) = earlier_entry {
                    entry = *earlier;
                }
                ItemAction::Unmodified
            }
            Change::Changed | Change::UnmodifiedIfContent { .. } => ItemAction::Changed,
        };
        match action {
            ItemAction::New => self.tree.counts.new += 1,
            ItemAction::Unmodified => self.tree.counts.unmodified += 1,
            _ => self.tree.counts.changed += 1,
        }
        self.tree.counts.bytes = self.tree.counts.bytes.saturating_add(entry.size());

        let folder_path_len = self.path.len();
        push_name(&mut self.path, &entry.name);
        self.writer.repository().context.reporter.item(action, &self.path);
        // It is new only to a repository that had lost it.
        if matches!(action, ItemAction::Unmodified) {
            self.anew.forget_file();
        }
        self.anew.end_file(self.writer, &self.path, entry.size());
        self.path.truncate(folder_path_len);
        entry
    }

    /// Gives the writer the chunks whose deltas are still being verified.
    fn flush_deltas(&mut self) -> Result<()> {
        match &mut self.deltas {
            Some(deltas) => deltas.flush(self.writer),
            None => Ok(()),
        }
    }

    pub fn save_checkpoint_if_due(&mut self, checkpointer: &mut Checkpointer<'_>) -> Result<()> {
        if !checkpointer.follow(self.writer, &self.tree) {
            return Ok(());
        }
        self.catch_up()?;
        // A tree that is complete is as quickly committed.
        if self.tree.root.is_some() {
            return Ok(());
        }
        self.flush_deltas()?;
        checkpointer.save(self.writer, &self.tree)
    }

    /// Leaves the tree as it stands to the checkpointer, for a request to stop that has come or may yet.
    pub fn wind_up(&mut self, checkpointer: &mut Checkpointer<'_>) {
        if !self.is_torn {
            checkpointer.mark(self.writer, &self.tree);
        }
        if self.writer.repository().context.cancel.is_requested() {
            // If this fails, those chunks are left out like any others that come too late.
            let _ = self.flush_deltas();
            checkpointer.save_if_stopped(self.writer);
        }
    }

    pub fn finish(mut self) -> Result<Ingested> {
        self.flush_deltas()?;
        let OpenTree { root, counts, owners, .. } = self.tree;
        let root = root.ok_or_else(out_of_step)?;
        Ok(Ingested {
            root,
            counts,
            owners,
            stored_anew: self.anew.finish(),
            unpacked: self.unpacked,
        })
    }
}
