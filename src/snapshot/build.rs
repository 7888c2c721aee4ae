//! Builds trees from the bottom up. Lists and folders are cut by content, so that one change
//! stores one small node on each level, and neither need fit in memory.

use super::entry::out_of_order;
use super::{Body, Content, Entry, Extent, Node};
use crate::common::ByteString;
use crate::error::Result;
use crate::repo::{ChunkId, ChunkKind, Writer};

/// Up to this many extents stay in their entry.
const INLINE_EXTENTS: usize = 16;
/// A list or a page may end after one in this many of its items.
const BOUNDARY_ONE_IN: u8 = 64;
/// With deltas, the lists that a change rewrites cost more than its data. So a repository with
/// short lists may end one after one in this many extents, once it has more than the second number.
const SHORT_BOUNDARY_ONE_IN: u8 = 16;
const SHORTEST_SHORT_LIST: usize = 4;
const LONGEST_LIST: usize = 512;
const SHORTEST_PAGE: usize = 32;
const HEAVIEST_PAGE: usize = 128 << 10;

pub(super) fn store(writer: &mut Writer<'_>, node: &Node) -> Result<(ChunkId, u64)> {
    let bytes = node.encode()?;
    let id = writer.repository().chunk_id(ChunkKind::Tree, &bytes);
    writer.add(ChunkKind::Tree, id, &bytes)?;
    Ok((id, bytes.len() as u64))
}

/// Builds the tree of one file's extents, or of one folder's pages.
#[derive(Clone, Default)]
pub struct ListBuilder {
    /// The extents that are not yet in a node, the lowest level first.
    levels: Vec<Vec<Extent>>,
}

impl ListBuilder {
    /// The length of all extents so far.
    pub fn size(&self) -> u64 {
        self.levels.iter().flatten().map(|extent| extent.len).fold(0, u64::saturating_add)
    }

    pub fn push(&mut self, writer: &mut Writer<'_>, extent: Extent) -> Result<()> {
        self.push_at(writer, 0, extent)
    }

    fn push_at(&mut self, writer: &mut Writer<'_>, level: usize, extent: Extent) -> Result<()> {
        if level == self.levels.len() {
            self.levels.push(Vec::new());
        }
        self.levels[level].push(extent);
        let len = self.levels[level].len();
        let mut one_in = BOUNDARY_ONE_IN;
        let mut shortest = INLINE_EXTENTS;
        let is_first_list = level + 1 == self.levels.len();
        if writer.repository().config().short_lists {
            one_in = SHORT_BOUNDARY_ONE_IN;
            shortest = if is_first_list { INLINE_EXTENTS } else { SHORTEST_SHORT_LIST };
        }
        let is_boundary = extent.id.is_some_and(|id| id.0[31].is_multiple_of(one_in));
        if len >= LONGEST_LIST || len > shortest && is_boundary {
            self.close(writer, level)
        } else {
            Ok(())
        }
    }

    fn close(&mut self, writer: &mut Writer<'_>, level: usize) -> Result<()> {
        let list = Content { level: level as u8, extents: self.levels[level].drain(..).collect() };
        let len = list.size();
        let (id, _) = store(writer, &Node::List(list))?;
        self.push_at(writer, level + 1, Extent { id: Some(id), len })
    }

    pub fn finish(mut self, writer: &mut Writer<'_>) -> Result<Content> {
        let mut level = 0;
        while level < self.levels.len() {
            if level + 1 == self.levels.len() && self.levels[level].len() <= INLINE_EXTENTS {
                return Ok(Content { level: level as u8, extents: self.levels.swap_remove(level) });
            }
            if !self.levels[level].is_empty() {
                self.close(writer, level)?;
            }
            level += 1;
        }
        Ok(Content::default())
    }
}

/// Builds the pages of one folder.
#[derive(Clone, Default)]
pub struct FolderBuilder {
    page: Vec<Entry>,
    /// Roughly the page's size when encoded.
    weight: usize,
    /// The last name of the page before.
    closed_at: ByteString,
    pages: ListBuilder,
}

impl FolderBuilder {
    /// The name of the latest entry.
    pub fn last_name(&self) -> Option<&ByteString> {
        let name = self.page.last().map_or(&self.closed_at, |entry| &entry.name);
        (!name.is_empty()).then_some(name)
    }

    /// Entries must come sorted by name.
    pub fn push(&mut self, writer: &mut Writer<'_>, entry: Entry) -> Result<()> {
        if self.page.is_empty() && entry.name <= self.closed_at {
            return out_of_order(&entry.name);
        }
        self.weight += 64
            + entry.name.len()
            + entry.xattrs.iter().map(|x| x.name.len() + x.value.len()).sum::<usize>();
        self.weight += match &entry.body {
            Body::File(content) | Body::Folder(content) => 36 * content.extents.len(),
            Body::UnpackedFile(file) => {
                36 * (file.plain.extents.len() + file.segments.extents.len())
            }
            Body::Symlink(target) => target.len(),
            _ => 0,
        };
        let boundary = self.page.len() >= SHORTEST_PAGE
            && blake3::hash(&entry.name).as_bytes()[0].is_multiple_of(BOUNDARY_ONE_IN);
        self.page.push(entry);
        if boundary || self.weight >= HEAVIEST_PAGE { self.close_page(writer) } else { Ok(()) }
    }

    fn close_page(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        let Some(last) = self.page.last() else { return Ok(()) };
        self.closed_at = last.name.clone();
        self.weight = 0;
        let (id, len) = store(writer, &Node::Page(std::mem::take(&mut self.page)))?;
        self.pages.push(writer, Extent { id: Some(id), len })
    }

    pub fn finish(mut self, writer: &mut Writer<'_>) -> Result<Content> {
        self.close_page(writer)?;
        self.pages.finish(writer)
    }
}
