//! The figures of `stat` that a snapshot does not store: link counts and blocks.

use foldhash::HashMap;

use crate::error::Result;
use crate::repo::TreeReader;
use crate::snapshot::{
    Content, Entry, Extents, FileContent, FolderReader, LinkGroup, Walk, WalkEvent,
};

/// Finding a file's holes means reading its lists of chunks. So that `ls -l` stays quick, only this
/// many chunks are looked at, some gigabytes' worth, and the rest of the file counts as data.
const MOST_EXTENTS: usize = 1 << 18;

/// How many bytes of a file are not in holes.
pub(super) fn data_bytes(trees: &mut TreeReader<'_>, content: &Content) -> Result<u64> {
    let mut extents = Extents::new(content);
    let mut holes = 0;
    for _ in 0..MOST_EXTENTS {
        match extents.next(trees)? {
            Some((_, extent)) if extent.id.is_none() => holes += extent.len,
            Some(_) => {}
            None => break,
        }
    }
    Ok(content.size() - holes)
}

/// A folder's link count: its name, its `.` and the `..` of each folder in it.
pub(super) fn folder_links(trees: &mut TreeReader<'_>, content: &Content) -> Result<u32> {
    let mut folder = FolderReader::new(content);
    let mut links: u32 = 2;
    while let Some(entry) = folder.next(trees)? {
        links = links.saturating_add(entry.folder().is_some().into());
    }
    Ok(links)
}

/// How many names each group of hard links has in the snapshot with this root.
pub(super) fn count_names(
    trees: &mut TreeReader<'_>,
    root: &Entry,
) -> Result<HashMap<LinkGroup, u32>> {
    let mut names = HashMap::<LinkGroup, u32>::default();
    let mut walk = Walk::new(root, b"/");
    while let Some(step) = walk.next(trees)? {
        let WalkEvent::Entry(entry) = step else { continue };
        if let Some(group) = entry.link_group {
            *names.entry(group).or_default() += 1;
        }
        if let Some(content) = entry.folder() {
            walk.descend(content)?;
        }
    }
    Ok(names)
}

/// Where the first hole, or else the first data, at or after `offset` starts. The end of a file
/// counts as a hole.
pub(super) fn seek(
    trees: &mut TreeReader<'_>,
    content: FileContent<'_>,
    offset: u64,
    wants_hole: bool,
) -> Result<Option<u64>> {
    if offset >= content.size() {
        return Ok(None);
    }
    let mut spans = content.spans_from(offset);
    while let Some((start, span)) = spans.next(trees)? {
        if span.is_hole() == wants_hole {
            return Ok(Some(start.max(offset)));
        }
    }
    Ok(wants_hole.then(|| content.size()))
}
