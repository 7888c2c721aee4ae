//! Gives data chunks their ids. A long run of one byte, as in a disk image, is cut into chunks that
//! are all the same, and only the first of them is hashed.

use crate::chunker::is_constant;
use crate::repo::{ChunkId, ChunkKind, Repository};

/// A chunk whose bytes are all the same.
#[derive(Clone, Copy)]
struct ConstantChunk {
    byte: u8,
    len: usize,
    id: ChunkId,
}

pub(super) struct ChunkNamer<'a> {
    repository: &'a Repository,
    last_constant: Option<ConstantChunk>,
}

impl<'a> ChunkNamer<'a> {
    pub fn new(repository: &'a Repository) -> Self {
        Self { repository, last_constant: None }
    }

    pub fn id_of(&mut self, chunk: &[u8]) -> ChunkId {
        let hash = || self.repository.chunk_id(ChunkKind::Data, chunk);
        let Some(&byte) = chunk.first().filter(|_| is_constant(chunk)) else { return hash() };
        let len = chunk.len();
        let same = self.last_constant.filter(|last| last.byte == byte && last.len == len);
        let id = same.map_or_else(hash, |last| last.id);
        self.last_constant = Some(ConstantChunk { byte, len, id });
        id
    }
}
