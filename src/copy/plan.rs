//! Walks a snapshot of the source, and decides which of its files must be read.

use super::Copied;
use super::neighbours::Guide;
use crate::common::{ByteString, Escaped};
use crate::error::{Result, unless_damaged};
use crate::ingest::UnpackPatterns;
use crate::repo::TreeReader;
use crate::snapshot::{
    Content, EarlierFiles, Entry, FileContent, FileSource, FolderReader, SnapshotFile, Spans,
    Upcoming, Walk, WalkEvent,
};

/// One step in feeding a snapshot to the target.
pub(super) enum CopyStep {
    Enter(ByteString),
    Leave(Entry),
    /// An entry whose body an earlier copy has brought over. It has the target's chunk ids.
    Reuse(Entry),
    /// An entry without content, such as a symbolic link.
    Add(Entry),
    /// A file whose content follows.
    Read {
        entry: Entry,
        path: ByteString,
        /// Its earlier version in the target.
        earlier: Option<Content>,
        form: Form,
    },
    /// After the plain content of an unpacked file come its recipes.
    Recipes,
}

/// What is read of a file, and how it is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// Its own bytes, stored as they are.
    Original,
    /// Its own bytes, to be unpacked.
    ToUnpack,
    /// It is unpacked already, and stays so.
    Plain,
}

struct CopiedFolder {
    entry: Entry,
    /// The same folder in the guide, if that has it.
    guide: Option<Copied<FolderReader>>,
    /// The same in the claim.
    claim: Option<FolderReader>,
}

/// What decides whether a file is stored unpacked.
#[derive(Clone, Copy)]
pub(super) struct Forms<'a> {
    pub unpack: &'a UnpackPatterns,
    /// The root of a snapshot in the target that claims to be a copy of this one. Only if each file is
    /// stored as it is there, does a true copy get the same tree, and is it known or healed.
    pub claim: Option<&'a Entry>,
}

/// The steps for one snapshot.
///
/// The *guide* is a similar snapshot that has been copied before. Where the snapshot has the same
/// body as the guide's original, the body of the guide's copy will do, and nothing is read.
pub(super) struct CopyPlan<'a> {
    walk: Walk,
    open_folders: Vec<CopiedFolder>,
    target_trees: TreeReader<'a>,
    earlier_files: EarlierFiles<'a>,
    /// Whether all chunks of the guide's copy are known to be in the target.
    guide_is_whole: bool,
    unpack: &'a UnpackPatterns,
    /// Those of the latest file, if they are still to be planned.
    recipes: Option<Spans>,
}

fn open_guide(folders: Copied<&Entry>) -> Option<Copied<FolderReader>> {
    Some(Copied {
        original: FolderReader::new(folders.original.folder()?),
        copy: FolderReader::new(folders.copy.folder()?),
    })
}

fn has_holes(trees: &mut TreeReader<'_>, content: FileContent<'_>) -> Result<bool> {
    let mut spans = content.spans();
    while let Some((_, span)) = spans.next(trees)? {
        if span.is_hole() {
            return Ok(true);
        }
    }
    Ok(false)
}

impl<'a> CopyPlan<'a> {
    /// The plan starts inside the snapshot's root, and ends by leaving it.
    pub fn new(
        snapshot: &SnapshotFile,
        guide: Option<&Guide>,
        target_trees: TreeReader<'a>,
        earlier_files: EarlierFiles<'a>,
        Forms { unpack, claim }: Forms<'a>,
    ) -> Result<Self> {
        let claim = claim.and_then(Entry::folder).map(FolderReader::new);
        let mut root = CopiedFolder { entry: snapshot.root.clone(), guide: None, claim };
        let mut guide_is_whole = false;
        if let Some(guide) = guide {
            root.guide =
                open_guide(Copied { original: &guide.original_root, copy: &guide.copy.root });
            guide_is_whole = guide.is_whole(target_trees.repository)?;
        }
        let walk = Walk::new(&snapshot.root, b"/");
        Ok(Self {
            walk,
            open_folders: vec![root],
            target_trees,
            earlier_files,
            guide_is_whole,
            unpack,
            recipes: None,
        })
    }

    /// The entry of this name in the guide's current folder.
    fn in_guide(
        &mut self,
        trees: &mut TreeReader<'_>,
        name: &ByteString,
    ) -> Result<Option<Copied<Entry>>> {
        let Some(CopiedFolder { guide: Some(guide), .. }) = self.open_folders.last_mut() else {
            return Ok(None);
        };
        let original = guide.original.advance_to(trees, name)?;
        let copy = guide.copy.advance_to(&mut self.target_trees, name)?;
        Ok(original.zip(copy).map(|(original, copy)| Copied { original, copy }))
    }

    /// The entry of this name in the claim's current folder, unless that is damaged.
    fn in_claim(&mut self, name: &ByteString) -> Result<Option<Entry>> {
        let Some(CopiedFolder { claim: Some(claim), .. }) = self.open_folders.last_mut() else {
            return Ok(None);
        };
        Ok(unless_damaged(claim.advance_to(&mut self.target_trees, name))?.flatten())
    }

    fn form_of(
        &self,
        trees: &mut TreeReader<'_>,
        content: FileContent<'_>,
        claimed: Option<&Entry>,
    ) -> Result<Form> {
        let is_unpacked = content.as_it_is().is_none();
        let is_to_be_unpacked = match claimed.and_then(Entry::file) {
            _ if !self.target_trees.repository.config().format.has_unpacked_files() => false,
            Some(claimed) => claimed.as_it_is().is_none(),
            None => is_unpacked || self.unpack.choose_path(self.walk.path()),
        };
        Ok(match (is_unpacked, is_to_be_unpacked) {
            (true, true) => Form::Plain,
            (false, true) if !has_holes(trees, content)? => Form::ToUnpack,
            _ => Form::Original,
        })
    }

    /// Whether all that an entry of the guide's copy needs is known to be in the target.
    fn is_stored(&mut self, copy: &Entry) -> Result<bool> {
        match copy.file() {
            _ if self.guide_is_whole => Ok(true),
            Some(content) => content.exists(&mut self.target_trees),
            None => Ok(false),
        }
    }

    fn plan_entry(
        &mut self,
        trees: &mut TreeReader<'_>,
        entry: Entry,
    ) -> Result<Upcoming<CopyStep>> {
        let mut weight = entry.weight();
        let mut spans = None;
        let earlier = self.in_guide(trees, &entry.name)?;
        let claimed = self.in_claim(&entry.name)?;
        let step = if let Some(Copied { original, copy }) = &earlier
            && original.body == entry.body
            && claimed.as_ref().is_none_or(|claimed| claimed.body == copy.body)
            && self.is_stored(copy)?
        {
            CopyStep::Reuse(Entry { body: copy.body.clone(), ..entry })
        } else if let Some(content) = entry.folder() {
            self.walk.descend(content)?;
            let name = entry.name.clone();
            let guide = earlier.and_then(|Copied { original, copy }| {
                open_guide(Copied { original: &original, copy: &copy })
            });
            let claim = claimed.as_ref().and_then(Entry::folder).map(FolderReader::new);
            self.open_folders.push(CopiedFolder { entry, guide, claim });
            CopyStep::Enter(name)
        } else if let Some(content) = entry.file() {
            let form = self.form_of(trees, content, claimed.as_ref())?;
            let mut wanted = content;
            if let (Form::Plain, FileContent::Unpacked(file)) = (form, content) {
                wanted = FileContent::AsItIs(&file.plain);
                self.recipes = Some(Spans::of_recipes(file));
            }
            let path = self.walk.path();
            spans = Some(wanted.spans());
            weight += path.len();
            let earlier = match earlier.as_ref().and_then(|earlier| earlier.copy.chunked()) {
                Some(same_path) => Some(same_path.clone()),
                None => {
                    self.earlier_files.version_of_new(&mut self.target_trees, path, entry.size())?
                }
            };
            weight += earlier.as_ref().map_or(0, |content| size_of_val(&content.extents[..]));
            CopyStep::Read { entry, path: path.into(), earlier, form }
        } else {
            CopyStep::Add(entry)
        };
        Ok(Upcoming { item: step, weight, spans })
    }
}

impl FileSource for CopyPlan<'_> {
    type Item = CopyStep;

    fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<Upcoming<CopyStep>>> {
        if let Some(recipes) = self.recipes.take() {
            let weight = size_of::<CopyStep>();
            return Ok(Some(Upcoming { item: CopyStep::Recipes, weight, spans: Some(recipes) }));
        }
        match self.walk.next(trees)? {
            Some(WalkEvent::Entry(entry)) => self.plan_entry(trees, entry).map(Some),
            Some(WalkEvent::Leave) => {
                Ok(self.open_folders.pop().map(|CopiedFolder { entry, .. }| Upcoming {
                    weight: entry.weight(),
                    item: CopyStep::Leave(entry),
                    spans: None,
                }))
            }
            Some(WalkEvent::Damaged(error)) => Err(error.within(Escaped(self.walk.path()))),
            None => Ok(None),
        }
    }
}
