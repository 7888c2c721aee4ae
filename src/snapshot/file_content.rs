//! The bytes of a regular file, whether they are stored as they are or unpacked.

use std::io::Read;

use super::{Content, Extent, Extents, FileReader, Node, Segment, Segments, Unpacked};
use crate::error::{Error, Result, unless_damaged};
use crate::repo::{ChunkId, ChunkKind, ChunkQueue, PartQueue, SegmentOrder, TreeReader};
use crate::runtime::memory;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileContent<'a> {
    AsItIs(&'a Content),
    Unpacked(&'a Unpacked),
}

/// A stretch of a file, as it is stored.
#[derive(Clone, Copy)]
pub enum Span {
    Chunk { id: ChunkId, len: u64 },
    Hole { len: u64 },
    Segment(Segment),
}

impl Span {
    pub fn size(&self) -> u64 {
        match *self {
            Self::Chunk { len, .. } | Self::Hole { len } => len,
            Self::Segment(segment) => segment.size.into(),
        }
    }

    pub fn is_hole(&self) -> bool {
        matches!(self, Self::Hole { .. })
    }
}

enum Walker {
    Extents(Extents),
    Segments { segments: Segments, plain: Content },
    Recipes(Segments),
}

/// Walks the spans of a file.
pub struct Spans(Walker);

impl Spans {
    /// The recipes of an unpacked file, as if they were the chunks of another.
    pub fn of_recipes(file: &Unpacked) -> Self {
        Self(Walker::Recipes(Segments::starting_at(file, 0)))
    }

    /// The next span and its offset.
    pub fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<(u64, Span)>> {
        match &mut self.0 {
            Walker::Extents(extents) => {
                Ok(extents.next(trees)?.map(|(offset, Extent { id, len })| {
                    (offset, id.map_or(Span::Hole { len }, |id| Span::Chunk { id, len }))
                }))
            }
            Walker::Segments { segments, .. } => {
                Ok(segments.next(trees)?.map(|(offset, segment)| (offset, Span::Segment(segment))))
            }
            Walker::Recipes(segments) => {
                while let Some((offset, segment)) = segments.next(trees)? {
                    if let Some(recipe) = segment.recipe {
                        return Ok(Some((
                            offset,
                            Span::Chunk { id: recipe.id, len: recipe.len.into() },
                        )));
                    }
                }
                Ok(None)
            }
        }
    }

    /// What is needed to rebuild one of this file's segments.
    pub fn order(&self, trees: &mut TreeReader<'_>, segment: &Segment) -> Result<SegmentOrder> {
        match &self.0 {
            Walker::Segments { plain, .. } => segment.order(trees, plain),
            Walker::Extents(_) | Walker::Recipes(_) => {
                Err(Error::system("only an unpacked file has segments"))
            }
        }
    }
}

impl<'a> FileContent<'a> {
    pub fn size(self) -> u64 {
        match self {
            Self::AsItIs(content) => content.size(),
            Self::Unpacked(file) => file.segments.size(),
        }
    }

    /// What has been cut into chunks, and may give the bases of deltas.
    pub fn chunked(self) -> &'a Content {
        match self {
            Self::AsItIs(content) => content,
            Self::Unpacked(file) => &file.plain,
        }
    }

    /// Its extents, if they hold the file's own bytes.
    pub fn as_it_is(self) -> Option<&'a Content> {
        if let Self::AsItIs(content) = self { Some(content) } else { None }
    }

    /// Its spans, but for those that end at or before `from`.
    pub fn spans_from(self, from: u64) -> Spans {
        Spans(match self {
            Self::AsItIs(content) => Walker::Extents(Extents::starting_at(content, from)),
            Self::Unpacked(file) => Walker::Segments {
                segments: Segments::starting_at(file, from),
                plain: file.plain.clone(),
            },
        })
    }

    pub fn spans(self) -> Spans {
        self.spans_from(0)
    }

    /// Its first `len` bytes, or all that it has before its end or its first hole.
    pub fn read_start(self, trees: &mut TreeReader<'_>, len: usize) -> Result<Vec<u8>> {
        let mut start = Vec::new();
        let mut spans = self.spans();
        while start.len() < len
            && let Some((_, span)) = spans.next(trees)?
        {
            let mut queue = PartQueue::new(ChunkQueue::new(trees.repository, memory::START_QUEUE));
            match span {
                Span::Chunk { id, len } => queue.push_chunk(id, len)?,
                Span::Segment(segment) => queue.push_segment(spans.order(trees, &segment)?)?,
                Span::Hole { .. } => break,
            }
            start.extend_from_slice(&queue.pop()?);
        }
        start.truncate(len);
        Ok(start)
    }

    /// Whether every chunk that it needs, and every list of them, has a copy that is not suspect.
    pub fn exists(self, trees: &mut TreeReader<'_>) -> Result<bool> {
        let has_data = |trees: &mut TreeReader<'_>, extent: &Extent| match &extent.id {
            Some(id) => trees.repository.has_sound_copy(ChunkKind::Data, id),
            None => Ok(true),
        };
        let Self::Unpacked(file) = self else { return all_exist(trees, self.chunked(), &has_data) };
        Ok(all_exist(trees, &file.plain, &has_data)?
            && all_exist(trees, &file.segments, &has_page)?)
    }

    /// Whether both have the same bytes. Only if one is unpacked may the other have to be read.
    pub fn is_same_as(self, trees: &mut TreeReader<'_>, other: Self) -> Result<bool> {
        match (self, other) {
            _ if self == other => Ok(true),
            _ if self.size() != other.size() => Ok(false),
            (Self::Unpacked(file), other) | (other, Self::Unpacked(file)) => {
                matches_segments(trees, other, file)
            }
            _ => Ok(false),
        }
    }
}

fn is_tree_chunk_sound(trees: &TreeReader<'_>, extent: &Extent) -> Result<bool> {
    extent.id.map_or(Ok(false), |id| trees.repository.has_sound_copy(ChunkKind::Tree, &id))
}

/// Whether a page of segments is there, with their recipes.
fn has_page(trees: &mut TreeReader<'_>, page: &Extent) -> Result<bool> {
    if !is_tree_chunk_sound(trees, page)? {
        return Ok(false);
    }
    let Some(segments) = unless_damaged(Node::load_segments(trees, page))? else {
        return Ok(false);
    };
    for recipe in segments.iter().filter_map(|segment| segment.recipe) {
        if !trees.repository.has_sound_copy(ChunkKind::Data, &recipe.id)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether all lists of `content` are there, and each extent at level 0 `exists`.
fn all_exist(
    trees: &mut TreeReader<'_>,
    content: &Content,
    exists: &impl Fn(&mut TreeReader<'_>, &Extent) -> Result<bool>,
) -> Result<bool> {
    for extent in &content.extents {
        let is_there = if content.level == 0 {
            exists(trees, extent)?
        } else if is_tree_chunk_sound(trees, extent)?
            && let Some(list) = unless_damaged(Node::load_list(trees, extent, content.level))?
        {
            // The format's limit on levels bounds this recursion.
            all_exist(trees, &list, exists)?
        } else {
            false
        };
        if !is_there {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether `content` begins with bytes that have the hashes of the segments of `file`.
fn matches_segments(
    trees: &mut TreeReader<'_>,
    content: FileContent<'_>,
    file: &Unpacked,
) -> Result<bool> {
    let mut own_trees = TreeReader::with_cache_limit(trees.repository, memory::VERIFY_LIST_FRAMES)?;
    let mut reader = FileReader::new(&mut own_trees, content, memory::SEGMENT_QUEUE)?;
    let mut segments = Segments::starting_at(file, 0);
    while let Some((_, segment)) = segments.next(trees)? {
        let mut hasher = blake3::Hasher::new();
        hasher
            .update_reader((&mut reader).take(segment.size.into()))
            .map_err(Error::from_reader)?;
        if hasher.finalize() != segment.hash {
            return Ok(false);
        }
    }
    Ok(true)
}
