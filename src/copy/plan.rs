//! Walks a snapshot of the source, and decides which of its files must be read.

use super::Copied;
use super::neighbours::Guide;
use crate::common::{ByteString, Escaped};
use crate::error::Result;
use crate::repo::TreeReader;
use crate::snapshot::{
    Content, EarlierFiles, Entry, Extents, FileSource, FolderReader, SnapshotFile, Upcoming, Walk,
    WalkEvent, content_exists,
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
    },
}

struct CopiedFolder {
    entry: Entry,
    /// The same folder in the guide, if that has it.
    guide: Option<Copied<FolderReader>>,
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
}

fn open_guide(folders: Copied<&Entry>) -> Option<Copied<FolderReader>> {
    Some(Copied {
        original: FolderReader::new(folders.original.folder()?),
        copy: FolderReader::new(folders.copy.folder()?),
    })
}

impl<'a> CopyPlan<'a> {
    /// The plan starts inside the snapshot's root, and ends by leaving it.
    pub fn new(
        snapshot: &SnapshotFile,
        guide: Option<&Guide>,
        target_trees: TreeReader<'a>,
        earlier_files: EarlierFiles<'a>,
    ) -> Result<Self> {
        let mut root = CopiedFolder { entry: snapshot.root.clone(), guide: None };
        let mut guide_is_whole = false;
        if let Some(guide) = guide {
            root.guide =
                open_guide(Copied { original: &guide.original_root, copy: &guide.copy.root });
            guide_is_whole = guide.is_whole(target_trees.repository)?;
        }
        let walk = Walk::new(&snapshot.root, b"/");
        Ok(Self { walk, open_folders: vec![root], target_trees, earlier_files, guide_is_whole })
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

    /// Whether all that an entry of the guide's copy needs is known to be in the target.
    fn is_stored(&mut self, copy: &Entry) -> Result<bool> {
        match copy.file() {
            _ if self.guide_is_whole => Ok(true),
            Some(content) => content_exists(&mut self.target_trees, content),
            None => Ok(false),
        }
    }

    fn plan_entry(
        &mut self,
        trees: &mut TreeReader<'_>,
        entry: Entry,
    ) -> Result<Upcoming<CopyStep>> {
        let mut weight = entry.weight();
        let mut extents = None;
        let earlier = self.in_guide(trees, &entry.name)?;
        let step = if let Some(Copied { original, copy }) = &earlier
            && original.body == entry.body
            && self.is_stored(copy)?
        {
            CopyStep::Reuse(Entry { body: copy.body.clone(), ..entry })
        } else if let Some(content) = entry.folder() {
            self.walk.descend(content)?;
            let name = entry.name.clone();
            let guide = earlier.and_then(|Copied { original, copy }| {
                open_guide(Copied { original: &original, copy: &copy })
            });
            self.open_folders.push(CopiedFolder { entry, guide });
            CopyStep::Enter(name)
        } else if let Some(content) = entry.file() {
            extents = Some(Extents::new(content));
            let path = self.walk.path();
            weight += path.len();
            let earlier = match earlier.as_ref().and_then(|earlier| earlier.copy.file()) {
                Some(same_path) => Some(same_path.clone()),
                None => {
                    self.earlier_files.version_of_new(&mut self.target_trees, path, entry.size())?
                }
            };
            weight += earlier.as_ref().map_or(0, |content| size_of_val(&content.extents[..]));
            CopyStep::Read { entry, path: path.into(), earlier }
        } else {
            CopyStep::Add(entry)
        };
        Ok(Upcoming { item: step, weight, extents })
    }
}

impl FileSource for CopyPlan<'_> {
    type Item = CopyStep;

    fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<Upcoming<CopyStep>>> {
        match self.walk.next(trees)? {
            Some(WalkEvent::Entry(entry)) => self.plan_entry(trees, entry).map(Some),
            Some(WalkEvent::Leave) => {
                Ok(self.open_folders.pop().map(|CopiedFolder { entry, .. }| Upcoming {
                    weight: entry.weight(),
                    item: CopyStep::Leave(entry),
                    extents: None,
                }))
            }
            Some(WalkEvent::Damaged(error)) => Err(error.within(Escaped(self.walk.path()))),
            None => Ok(None),
        }
    }
}
