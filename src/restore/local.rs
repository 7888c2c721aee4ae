//! Finds wanted chunks in the file that is about to be replaced, so that they need not be fetched.

use std::fs::File;

use foldhash::HashMap;

use crate::error::Result;
use crate::fs::holds_chunk;
use crate::repo::{ChunkId, ChunkKind, Repository};

/// Beyond this many chunks, only those that have not moved are found.
const MOST_CHUNKS: usize = 1 << 21;

pub(super) struct OldFile {
    file: File,
    /// From the start of a chunk's id to its offset. Built on the first miss.
    offsets: Option<HashMap<u64, u64>>,
    /// How far the last chunk that was found had moved.
    shift: u64,
    buffer: Vec<u8>,
}

impl OldFile {
    pub fn new(file: File) -> Self {
        Self { file, offsets: None, shift: 0, buffer: Vec::new() }
    }

    fn survey(&self, repository: &Repository) -> Result<HashMap<u64, u64>> {
        let mut offsets = HashMap::default();
        // Reading out a large sparse file would take far longer than fetching its data.
        let is_hollow = self.file.metadata().is_ok_and(|metadata| {
            use std::os::unix::fs::MetadataExt;
            metadata.len() / 4 > metadata.blocks() * 512 + (16 << 20)
        });
        std::io::Seek::rewind(&mut &self.file).ok();
        let mut chunks = repository.chunker()?.stream(&self.file);
        while !is_hollow
            && offsets.len() < MOST_CHUNKS
            && let Ok(Some(chunk)) = chunks.next_chunk()
        {
            repository.context.cancel.check()?;
            offsets.insert(
                repository.keys.chunk_id(ChunkKind::Data, chunk.data).prefix(),
                chunk.offset,
            );
        }
        Ok(offsets)
    }

    /// The chunk that belongs at `offset`, checked against its id, if the old file has it.
    pub fn find(
        &mut self,
        repository: &Repository,
        id: &ChunkId,
        offset: u64,
        len: u64,
    ) -> Result<Option<&[u8]>> {
        let keys = &repository.keys;
        if !holds_chunk(
            keys,
            &self.file,
            offset.wrapping_add(self.shift),
            id,
            len,
            &mut self.buffer,
        ) {
            if self.offsets.is_none() {
                self.offsets = Some(self.survey(repository)?);
            }
            let moved =
                self.offsets.as_ref().and_then(|offsets| offsets.get(&id.prefix())).copied();
            match moved.filter(|&at| holds_chunk(keys, &self.file, at, id, len, &mut self.buffer)) {
                Some(at) => self.shift = at.wrapping_sub(offset),
                None => return Ok(None),
            }
        }
        Ok(Some(&self.buffer))
    }
}
