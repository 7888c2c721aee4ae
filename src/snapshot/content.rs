//! Reads a tree of extents from left to right.

use super::{Content, Extent, Node};
use crate::error::Result;
use crate::repo::TreeReader;

struct OpenList {
    level: u8,
    rest: std::vec::IntoIter<Extent>,
}

impl From<Content> for OpenList {
    fn from(Content { level, extents }: Content) -> Self {
        Self { level, rest: extents.into_iter() }
    }
}

/// Walks the chunks and holes of a file, or the pages of a folder.
pub struct Extents {
    /// The lists that the walk is in, the highest first.
    stack: Vec<OpenList>,
    /// Where the next extent starts.
    offset: u64,
    from: u64,
}

impl Extents {
    pub fn new(content: &Content) -> Self {
        Self::starting_at(content, 0)
    }

    /// Leaves out, without reading them, the extents that end at or before `from`.
    pub fn starting_at(content: &Content, from: u64) -> Self {
        Self { stack: vec![content.clone().into()], offset: 0, from }
    }

    /// Leaves out, from now on, the extents that end at or before `from`.
    pub fn skip_to(&mut self, from: u64) {
        self.from = from;
    }

    /// The next extent and its offset. After an error, the walk goes on past the unreadable part.
    pub fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<(u64, Extent)>> {
        while let Some(OpenList { level, rest }) = self.stack.last_mut() {
            let Some(extent) = rest.next() else {
                self.stack.pop();
                continue;
            };
            let start = self.offset;
            self.offset += extent.len;
            if self.offset <= self.from {
                continue;
            }
            if *level == 0 {
                return Ok(Some((start, extent)));
            }
            let list = Node::load_list(trees, &extent, *level)?;
            self.stack.push(list.into());
            self.offset = start;
        }
        Ok(None)
    }
}
