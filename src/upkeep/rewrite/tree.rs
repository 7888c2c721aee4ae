//! Stores a snapshot's tree again, without the entries that the rules take out.

use std::collections::BTreeSet;

use super::new_folder::{Losses, NewFolder};
use super::places::{EntryPlace, SourcePlaces};
use super::removals::{Removals, RemovedPath};
use super::rules::{RewriteRules, Ruling};
use crate::common::ByteString;
use crate::error::{Error, Result, refused};
use crate::repo::{TreeReader, Writer, record};
use crate::runtime::ItemAction;
use crate::snapshot::{
    Entry, EntryCounts, FinishedFolders, Fold, FolderBuilder, FolderKey, FolderReader, Snapshot,
    SnapshotFile, Totals, Walk, WalkEvent,
};

/// A folder that the walk is in.
struct RewrittenFolder {
    entry: Entry,
    place: EntryPlace,
    /// The name of the file that has all else in it left out.
    marker: Option<ByteString>,
    unread: FolderReader,
    kept: FolderBuilder,
    counts: EntryCounts,
    has_lost_entries: bool,
    losses: Losses,
}

/// The state of the walk through one snapshot.
struct SnapshotWalk<'s, 'r, 'a> {
    rewriter: &'s mut TreeRewriter<'r, 'a>,
    places: SourcePlaces<'s>,
    /// How many entries other than folders each source has left.
    items_by_source: Vec<u64>,
}

/// Rewrites snapshots one by one.
pub(super) struct TreeRewriter<'r, 'a> {
    writer: &'r mut Writer<'a>,
    pub rules: &'r RewriteRules,
    trees: TreeReader<'a>,
    finished: FinishedFolders<NewFolder>,
    spared: BTreeSet<ByteString>,
    pub removals: Removals,
}

impl<'r, 'a> TreeRewriter<'r, 'a> {
    pub fn new(writer: &'r mut Writer<'a>, rules: &'r RewriteRules) -> Result<Self> {
        Ok(Self {
            trees: TreeReader::new(writer.repository())?,
            writer,
            rules,
            finished: FinishedFolders::default(),
            spared: BTreeSet::new(),
            removals: Removals::default(),
        })
    }

    pub fn check_writer(&self) -> Result<()> {
        self.writer.check()
    }

    /// The record of `original` without what the rules take out, or `None` if that is nothing.
    pub fn rewrite(&mut self, original: &SnapshotFile) -> Result<Option<Snapshot>> {
        self.rewrite_as(original, false)
    }

    /// The same for the tree of a checkpoint.
    pub fn rewrite_even_if_emptied(&mut self, original: &SnapshotFile) -> Result<Option<Snapshot>> {
        self.rewrite_as(original, true)
    }

    fn rewrite_as(
        &mut self,
        original: &SnapshotFile,
        may_be_emptied: bool,
    ) -> Result<Option<Snapshot>> {
        let places = SourcePlaces::new(&original.sources);
        let root_place = places.root();
        let root = self.open(original.root.clone(), root_place.clone())?;
        let items_by_source = vec![0; original.sources.len()];
        let mut walk = SnapshotWalk { rewriter: self, places, items_by_source };
        let new_root = walk.fold(root)?;
        let counts = new_root.counts;
        walk.count_source(&root_place, counts);
        let items_by_source = walk.items_by_source;
        let reporter = &self.writer.repository().context.reporter;
        reporter.advance(original.totals.bytes.saturating_sub(counts.bytes));
        if new_root.losses.is_empty() {
            return Ok(None);
        }
        if counts.items == 0 && !may_be_emptied {
            return refused(
                "no file would be left in it; `seqbak forget` removes a whole snapshot",
            );
        }

        let mut sources = original.sources.clone();
        for (source, items) in sources.iter_mut().zip(items_by_source) {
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

    fn open(&mut self, entry: Entry, place: EntryPlace) -> Result<RewrittenFolder> {
        let content = entry.folder().cloned().unwrap_or_default();
        let mut marker = None;
        if place.is_in_source() {
            let found = self.rules.find_marker(&mut self.trees, &content);
            marker = found.map_err(|error| error.within(&place.in_snapshot))?;
        }
        Ok(RewrittenFolder {
            entry,
            place,
            marker,
            unread: FolderReader::new(&content),
            kept: FolderBuilder::default(),
            counts: EntryCounts::default(),
            has_lost_entries: false,
            losses: Losses::default(),
        })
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

impl SnapshotWalk<'_, '_, '_> {
    /// Removes or keeps one entry of `folder`. Returns it if it is a folder to go through.
    fn visit(
        &mut self,
        folder: &mut RewrittenFolder,
        entry: Entry,
    ) -> Result<Option<RewrittenFolder>> {
        let place = self.places.child(&folder.place, &entry.name);
        let is_beside_marker = folder.marker.as_ref().is_some_and(|name| *name != entry.name);
        let ruling = self.rewriter.rules.judge(&entry, &place);
        if ruling == Ruling::Remove || is_beside_marker && !place.is_or_holds_source() {
            folder.has_lost_entries = true;
            folder.losses.add(&entry.name, Losses::default());
            self.rewriter.note_removal(&entry, place.in_snapshot)?;
            return Ok(None);
        }
        if ruling == Ruling::Spare {
            self.rewriter.warn_of_spared(&place.in_snapshot);
        }
        let counts = EntryCounts::of(&entry);
        folder.counts += counts;
        if entry.folder().is_some() {
            return self.rewriter.open(entry, place).map(Some);
        }
        self.advance(counts.bytes);
        self.count_source(&place, counts);
        folder.kept.push(self.rewriter.writer, entry)?;
        Ok(None)
    }

    fn advance(&self, bytes: u64) {
        self.rewriter.writer.repository().context.reporter.advance(bytes);
    }

    fn count_source(&mut self, place: &EntryPlace, counts: EntryCounts) {
        if let Some(number) = place.own_source {
            self.items_by_source[number] = counts.items;
        }
    }
}

impl Fold for SnapshotWalk<'_, '_, '_> {
    type Folder = RewrittenFolder;
    type Outcome = NewFolder;

    fn finished(&mut self) -> &mut FinishedFolders<NewFolder> {
        &mut self.rewriter.finished
    }

    fn key(folder: &RewrittenFolder) -> Result<Option<FolderKey>> {
        if folder.place.has_source_below {
            return Ok(None);
        }
        let paths = folder.place.paths();
        let paths = [paths.on_disk, paths.in_snapshot, paths.below_source].map(ByteString::from);
        record::digest(&(folder.entry.folder(), paths)).map(Some)
    }

    fn next_subfolder(&mut self, folder: &mut RewrittenFolder) -> Result<Option<RewrittenFolder>> {
        loop {
            self.rewriter.writer.check()?;
            let in_folder = |error: Error| error.within(&folder.place.in_snapshot);
            let next = folder.unread.next(&mut self.rewriter.trees).map_err(in_folder)?;
            let Some(entry) = next else { return Ok(None) };
            if let Some(subfolder) = self.visit(folder, entry)? {
                return Ok(Some(subfolder));
            }
        }
    }

    fn finish(&mut self, folder: &mut RewrittenFolder) -> Result<NewFolder> {
        let RewrittenFolder { has_lost_entries, losses, counts, .. } = *folder;
        let content = if losses.is_empty() {
            folder.entry.folder().cloned().unwrap_or_default()
        } else {
            std::mem::take(&mut folder.kept).finish(self.rewriter.writer)?
        };
        Ok(NewFolder { content, has_lost_entries, losses, counts })
    }

    fn add_subfolder(
        &mut self,
        parent: &mut RewrittenFolder,
        subfolder: RewrittenFolder,
        new: NewFolder,
    ) -> Result<()> {
        // That is all of it if its outcome was known, and nothing otherwise.
        self.advance(new.counts.bytes - subfolder.counts.bytes);
        self.count_source(&subfolder.place, new.counts);
        if !new.losses.is_empty() {
            parent.losses.add(&subfolder.entry.name, new.losses);
        }
        parent.counts += new.counts;
        parent.kept.push(self.rewriter.writer, new.put_into(subfolder.entry))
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
