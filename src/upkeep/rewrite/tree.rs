//! Stores a snapshot's tree again, without the entries that the rules take out.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use lru::LruCache;

use super::new_folder::{Counts, Losses, NewFolder};
use super::places::{Place, SourcePlaces};
use super::removals::{Removals, RemovedPath};
use super::rules::{RewriteRules, Ruling};
use crate::common::ByteString;
use crate::error::{Error, Result, damaged, refused};
use crate::repo::{TreeReader, Writer, record};
use crate::runtime::ItemAction;
use crate::snapshot::{
    Content, Entry, FolderBuilder, FolderReader, MAX_DEPTH, Snapshot, SnapshotFile, Totals, Walk,
    WalkEvent,
};

const REMEMBERED_FOLDERS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();

/// A digest of all that decides what becomes of a folder with no source below it.
type FolderKey = [u8; 32];

fn folder_key(content: &Content, place: &Place) -> Result<FolderKey> {
    let paths = place.paths();
    let paths = [paths.on_disk, paths.in_snapshot, paths.below_source].map(ByteString::from);
    record::digest(&(content, paths))
}

/// A folder that the walk is in.
struct OpenFolder {
    entry: Entry,
    place: Place,
    /// The name of the file that has all else in it left out.
    marker: Option<ByteString>,
    unread: FolderReader,
    kept: FolderBuilder,
    counts: Counts,
    has_lost_entries: bool,
    losses: Losses,
}

/// The state of the walk through one snapshot.
struct SnapshotWalk<'s> {
    places: SourcePlaces<'s>,
    open: Vec<OpenFolder>,
    /// How many entries other than folders each source has left.
    items_by_source: Vec<u64>,
}

/// Rewrites snapshots one by one. A folder that several of them share is gone through once.
pub(super) struct TreeRewriter<'r, 'a> {
    writer: &'r mut Writer<'a>,
    rules: &'r RewriteRules,
    trees: TreeReader<'a>,
    done: LruCache<FolderKey, NewFolder>,
    spared: BTreeSet<ByteString>,
    pub removals: Removals,
}

impl<'r, 'a> TreeRewriter<'r, 'a> {
    pub fn new(writer: &'r mut Writer<'a>, rules: &'r RewriteRules) -> Result<Self> {
        Ok(Self {
            trees: TreeReader::new(writer.repository())?,
            writer,
            rules,
            done: LruCache::new(REMEMBERED_FOLDERS),
            spared: BTreeSet::new(),
            removals: Removals::default(),
        })
    }

    pub fn check_writer(&self) -> Result<()> {
        self.writer.check()
    }

    /// The record of `original` without what the rules take out, or `None` if that is nothing.
    pub fn rewrite(&mut self, original: &SnapshotFile) -> Result<Option<Snapshot>> {
        let mut walk = SnapshotWalk {
            places: SourcePlaces::new(&original.sources),
            open: Vec::new(),
            items_by_source: vec![0; original.sources.len()],
        };
        let new_root = self.rewrite_root(&mut walk, &original.root)?;
        let counts = new_root.counts;
        let reporter = &self.writer.repository().context.reporter;
        reporter.advance(original.totals.bytes.saturating_sub(counts.bytes));
        if new_root.losses.is_empty() {
            return Ok(None);
        }
        if counts.items == 0 {
            return refused(
                "no file would be left in it; `seqbak forget` removes a whole snapshot",
            );
        }

        let mut sources = original.sources.clone();
        for (source, items) in sources.iter_mut().zip(walk.items_by_source) {
            // A count of 0 would tell the next backup that an empty source is nothing new.
            if source.files != Some(0) {
                source.files = (items > 0).then_some(items);
            }
        }
        let totals = Totals {
            files: counts.regular_files,
            folders: counts.folders,
            bytes: counts.bytes,
            omitted: original.totals.omitted,
        };
        let lineage = new_root.losses.lineage_after(original.lineage());
        let root = new_root.put_into(original.root.clone());
        Ok(Some(Snapshot {
            root,
            sources,
            totals,
            original: Some(lineage),
            ..original.record.clone()
        }))
    }

    fn rewrite_root(&mut self, walk: &mut SnapshotWalk<'_>, root: &Entry) -> Result<NewFolder> {
        let mut folder = self.open(root.clone(), walk.places.root())?;
        loop {
            self.writer.check()?;
            let in_folder = |error: Error| error.within(&folder.place.in_snapshot);
            if let Some(entry) = folder.unread.next(&mut self.trees).map_err(in_folder)? {
                if let Some(subfolder) = self.visit(walk, &mut folder, entry)? {
                    walk.open.push(std::mem::replace(&mut folder, subfolder));
                }
                continue;
            }
            let (entry, place, new) = self.close(folder)?;
            let Some(parent) = walk.open.pop() else {
                walk.count_source(&place, new.counts);
                return Ok(new);
            };
            folder = parent;
            self.keep_folder(walk, &mut folder, entry, &place, new)?;
        }
    }

    fn open(&mut self, entry: Entry, place: Place) -> Result<OpenFolder> {
        let content = entry.folder().cloned().unwrap_or_default();
        let mut marker = None;
        if place.is_in_source() {
            let found = self.rules.find_marker(&mut self.trees, &content);
            marker = found.map_err(|error| error.within(&place.in_snapshot))?;
        }
        Ok(OpenFolder {
            entry,
            place,
            marker,
            unread: FolderReader::new(&content),
            kept: FolderBuilder::default(),
            counts: Counts::default(),
            has_lost_entries: false,
            losses: Losses::default(),
        })
    }

    /// Removes or keeps one entry of `folder`. Returns it if it is a folder to go through.
    fn visit(
        &mut self,
        walk: &mut SnapshotWalk<'_>,
        folder: &mut OpenFolder,
        entry: Entry,
    ) -> Result<Option<OpenFolder>> {
        let place = walk.places.child(&folder.place, &entry.name);
        let is_beside_marker = folder.marker.as_ref().is_some_and(|name| *name != entry.name);
        let ruling = self.rules.judge(&entry, &place);
        if ruling == Ruling::Remove || is_beside_marker && !place.is_or_holds_source() {
            folder.has_lost_entries = true;
            folder.losses.add(&entry.name, Losses::default());
            self.note_removal(&entry, place.in_snapshot)?;
            return Ok(None);
        }
        if ruling == Ruling::Spare {
            self.warn_of_spared(&place.in_snapshot);
        }

        let reporter = &self.writer.repository().context.reporter;
        let Some(content) = entry.folder() else {
            reporter.advance(entry.size());
            walk.count_source(&place, Counts::of(&entry));
            folder.counts += Counts::of(&entry);
            folder.kept.push(self.writer, entry)?;
            return Ok(None);
        };
        if !place.has_source_below
            && let Some(new) = self.done.get(&folder_key(content, &place)?).cloned()
        {
            reporter.advance(new.counts.bytes);
            self.keep_folder(walk, folder, entry, &place, new)?;
            return Ok(None);
        }
        if walk.open.len() >= MAX_DEPTH {
            return damaged(format!("a tree is more than {MAX_DEPTH} folders deep"));
        }
        self.open(entry, place).map(Some)
    }

    fn close(&mut self, folder: OpenFolder) -> Result<(Entry, Place, NewFolder)> {
        let OpenFolder { entry, place, kept, counts, has_lost_entries, losses, .. } = folder;
        let old = entry.folder().cloned().unwrap_or_default();
        let key = folder_key(&old, &place)?;
        let content = if losses.is_empty() { old } else { kept.finish(self.writer)? };
        let new = NewFolder { content, has_lost_entries, losses, counts };
        if !place.has_source_below {
            self.done.put(key, new.clone());
        }
        Ok((entry, place, new))
    }

    fn keep_folder(
        &mut self,
        walk: &mut SnapshotWalk<'_>,
        parent: &mut OpenFolder,
        entry: Entry,
        place: &Place,
        new: NewFolder,
    ) -> Result<()> {
        walk.count_source(place, new.counts);
        if !new.losses.is_empty() {
            parent.losses.add(&entry.name, new.losses);
        }
        parent.counts += new.counts;
        parent.counts += Counts::of(&entry);
        parent.kept.push(self.writer, new.put_into(entry))
    }

    fn note_removal(&mut self, entry: &Entry, path: ByteString) -> Result<()> {
        if !self.removals.has(&path) {
            self.writer.repository().context.reporter.item(ItemAction::Excluded, &path);
            let bytes = size_with_all_below(&mut self.trees, entry)?;
            self.removals.add(RemovedPath { path, kind: entry.body.kind_name(), bytes });
        }
        Ok(())
    }

    fn warn_of_spared(&mut self, path: &ByteString) {
        if self.spared.insert(path.clone()) {
            self.writer.repository().context.reporter.warn(&format!(
                "{path} matches, but stays because it is or holds a source; to remove it, give \
                 that absolute path as a pattern"
            ));
        }
    }
}

impl SnapshotWalk<'_> {
    fn count_source(&mut self, place: &Place, counts: Counts) {
        if let Some(number) = place.own_source {
            self.items_by_source[number] = counts.items;
        }
    }
}

/// What cannot be read is not counted, so that a damaged folder can be removed too.
fn size_with_all_below(trees: &mut TreeReader<'_>, top: &Entry) -> Result<u64> {
    let mut bytes: u64 = 0;
    let mut walk = Walk::new(top, b"");
    while let Some(event) = walk.next(trees)? {
        let WalkEvent::Entry(entry) = event else { continue };
        bytes = bytes.saturating_add(entry.size());
        if let Some(content) = entry.folder() {
            walk.descend(content)?;
        }
    }
    Ok(bytes)
}
