//! Finds wanted chunks in the file that is about to be replaced, so that they need not be fetched.

use std::fs::File;
use std::io::Seek;
use std::os::unix::fs::MetadataExt;

use foldhash::HashMap;

use crate::error::Result;
use crate::fs::holds_chunk;
use crate::repo::{ChunkId, ChunkKind, Repository};

/// Beyond this many chunks, only those that have not moved are found.
const MOST_CHUNKS: usize = 1 << 21;

/// The version of a file that is in the target now.
pub(super) struct OldFile {
    file: File,
    /// From the start of a chunk's id to its offset. It is built on the first miss.
    offsets: Option<HashMap<u64, u64>>,
    /// How far the last chunk that was found had moved. It wraps around for a move to the front.
    shift: u64,
    buffer: Vec<u8>,
}

impl OldFile {
    pub fn new(file: File) -> Self {
        Self { file, offsets: None, shift: 0, buffer: Vec::new() }
    }

    /// The chunk that belongs at `offset`, checked against its id, if the old file has it.
    pub fn find(
        &mut self,
        repository: &Repository,
        id: &ChunkId,
        offset: u64,
        len: u64,
    ) -> Result<Option<&[u8]>> {
        let likely_offset = offset.wrapping_add(self.shift);
        if holds_chunk(repository, &self.file, likely_offset, id, len, &mut self.buffer) {
            return Ok(Some(&self.buffer));
        }
        let offsets = match &mut self.offsets {
            Some(offsets) => offsets,
            none => none.insert(chunk_offsets(repository, &self.file)?),
        };
        let Some(&old_offset) = offsets.get(&id.prefix()) else { return Ok(None) };
        if !holds_chunk(repository, &self.file, old_offset, id, len, &mut self.buffer) {
            return Ok(None);
        }
        self.shift = old_offset.wrapping_sub(offset);
        Ok(Some(&self.buffer))
    }
}

/// Cuts a file into chunks, and notes where each starts.
fn chunk_offsets(repository: &Repository, mut file: &File) -> Result<HashMap<u64, u64>> {
    let mut offsets = HashMap::default();
    if is_mostly_holes(file) || file.rewind().is_err() {
        return Ok(offsets);
    }
    let mut chunks = repository.chunker()?.stream(file);
    while offsets.len() < MOST_CHUNKS
        && let Ok(Some(chunk)) = chunks.next_chunk()
    {
        repository.context.cancel.check()?;
        offsets.insert(repository.chunk_id(ChunkKind::Data, chunk.data).prefix(), chunk.offset);
    }
    Ok(offsets)
}

/// Whether reading a sparse file out would take far longer than fetching its data.
fn is_mostly_holes(file: &File) -> bool {
    const QUICK_TO_READ: u64 = 16 << 20;
    file.metadata().is_ok_and(|metadata| {
        let data_bytes = metadata.blocks() * 512;
        metadata.len() / 4 > data_bytes + QUICK_TO_READ
    })
}
