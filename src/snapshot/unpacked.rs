//! A file that is stored as its plain content, and a list of segments that give its own bytes back.

use serde::{Deserialize, Serialize};

use super::build::store;
use super::{Content, Extent, Extents, ListBuilder, Node};
use crate::error::{Result, damaged};
use crate::repo::{ChunkEntry, SegmentOrder, TreeReader, Writer};

/// The limits of the format, for a segment and its plain content, and for its recipe.
pub const LARGEST_SEGMENT: usize = 4 << 20;
pub const LARGEST_RECIPE: usize = 2 << 20;
const SEGMENTS_IN_PAGE: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Unpacked {
    pub plain: Content,
    /// The pages of its segments. The length of each is that of the original bytes that it stands for.
    pub segments: Content,
    /// Whether the plain content is just what `gunzip` makes of the file.
    pub is_gunzipped: bool,
}

/// A stretch of the original.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub size: u32,
    /// The BLAKE3 of its bytes.
    pub hash: [u8; 32],
    pub plain_start: u64,
    pub plain_len: u32,
    /// A data chunk. Without one, the plain content is the original.
    pub recipe: Option<ChunkEntry>,
}

impl Segment {
    pub(super) fn is_in_range(&self) -> bool {
        (1..=LARGEST_SEGMENT).contains(&(self.size as usize))
            && self.plain_len as usize <= LARGEST_SEGMENT
            && self.plain_start <= i64::MAX as u64
            && self
                .recipe
                .is_none_or(|recipe| (1..=LARGEST_RECIPE).contains(&(recipe.len as usize)))
    }

    pub fn plain_end(&self) -> u64 {
        self.plain_start + u64::from(self.plain_len)
    }

    /// Finds the chunks that it needs of its file's `plain` content.
    pub fn order(&self, trees: &mut TreeReader<'_>, plain: &Content) -> Result<SegmentOrder> {
        let mut order = SegmentOrder {
            size: self.size,
            hash: self.hash,
            plain_chunks: Vec::new(),
            skipped_len: 0,
            plain_len: self.plain_len as usize,
            recipe: self.recipe,
        };
        let mut extents = Extents::starting_at(plain, self.plain_start);
        let mut covered = self.plain_start;
        while covered < self.plain_end()
            && let Some((start, extent)) = extents.next(trees)?
        {
            let (Some(id), Ok(len)) = (extent.id, u32::try_from(extent.len)) else {
                return damaged("the plain content of an unpacked file is malformed");
            };
            if order.plain_chunks.is_empty() {
                order.skipped_len = (self.plain_start - start) as usize;
            }
            order.plain_chunks.push(ChunkEntry { id, len });
            covered = start + extent.len;
        }
        Ok(order)
    }
}

/// Walks the segments of an unpacked file.
pub struct Segments {
    pages: Extents,
    rest_of_page: std::vec::IntoIter<Segment>,
    /// Where the next one starts in the original.
    offset: u64,
    from: u64,
}

impl Segments {
    /// Leaves out those that end at or before `from`.
    pub fn starting_at(file: &Unpacked, from: u64) -> Self {
        let pages = Extents::starting_at(&file.segments, from);
        Self { pages, rest_of_page: Vec::new().into_iter(), offset: 0, from }
    }

    /// The next segment and its offset. After an error, the walk goes on past the unreadable part.
    pub fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<(u64, Segment)>> {
        loop {
            for segment in self.rest_of_page.by_ref() {
                let start = self.offset;
                self.offset += u64::from(segment.size);
                if self.offset > self.from {
                    return Ok(Some((start, segment)));
                }
            }
            let Some((start, page)) = self.pages.next(trees)? else { return Ok(None) };
            self.rest_of_page = Node::load_segments(trees, &page)?.into_iter();
            self.offset = start;
        }
    }
}

/// Builds the pages of one file's segments.
#[derive(Default)]
pub struct SegmentsBuilder {
    page: Vec<Segment>,
    pages: ListBuilder,
    has_recipe: bool,
    /// Where the latest segment ends in the plain content.
    pub plain_end: u64,
}

impl SegmentsBuilder {
    pub fn push(&mut self, writer: &mut Writer<'_>, segment: Segment) -> Result<()> {
        self.has_recipe |= segment.recipe.is_some();
        self.plain_end = segment.plain_end();
        self.page.push(segment);
        if self.page.len() == SEGMENTS_IN_PAGE { self.close_page(writer) } else { Ok(()) }
    }

    fn close_page(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        let len = self.page.iter().map(|segment| u64::from(segment.size)).sum();
        let (id, _) = store(writer, &Node::Segments(std::mem::take(&mut self.page)))?;
        self.pages.push(writer, Extent { id: Some(id), len })
    }

    /// Returns `None` if nothing has been unpacked, so that the plain content is the file.
    pub fn finish(mut self, writer: &mut Writer<'_>) -> Result<Option<Content>> {
        if !self.has_recipe {
            return Ok(None);
        }
        if !self.page.is_empty() {
            self.close_page(writer)?;
        }
        self.pages.finish(writer).map(Some)
    }
}
