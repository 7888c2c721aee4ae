//! Compares a file on disk with stored content by hashing it, so that no data is fetched.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::chunker::Params;
use crate::error::Result;
use crate::repo::{ChunkId, ChunkKind, Repository, TreeReader};
use crate::snapshot::{Content, Extents};
use crate::sys::data_from;

/// Whether `file` has the chunk `id` at `offset`. If so, `buffer` now holds it.
pub fn holds_chunk(
    repository: &Repository,
    file: &File,
    offset: u64,
    id: &ChunkId,
    len: u64,
    buffer: &mut Vec<u8>,
) -> bool {
    buffer.resize(len.min(Params::LARGEST_CHUNK.into()) as usize, 0);
    buffer.len() as u64 == len
        && file.read_exact_at(buffer, offset).is_ok()
        && repository.chunk_id(ChunkKind::Data, buffer) == *id
}

fn holds_zeros(file: &File, mut offset: u64, end: u64, buffer: &mut Vec<u8>) -> bool {
    loop {
        offset = data_from(file, offset).unwrap_or(end);
        if offset >= end {
            return true;
        }
        buffer.resize((end - offset).min(1 << 18) as usize, 0);
        if file.read_exact_at(buffer, offset).is_err()
            || buffer.iter().fold(0, |all, byte| all | byte) != 0
        {
            return false;
        }
        offset += buffer.len() as u64;
    }
}

/// Whether reading finds the file to be exactly `size` bytes long, whatever size it claims.
fn ends_at(file: &File, size: u64) -> bool {
    let last = size.saturating_sub(1);
    let mut buffer = [0; 2];
    file.read_at(&mut buffer, last).is_ok_and(|count| last + count as u64 == size)
}

/// Whether `file` holds `content`. A file that cannot be read differs.
pub fn same_content(trees: &mut TreeReader<'_>, file: &File, content: &Content) -> Result<bool> {
    if !ends_at(file, content.size()) {
        return Ok(false);
    }
    let mut extents = Extents::new(content);
    let mut buffer = Vec::new();
    while let Some((offset, extent)) = extents.next(trees)? {
        trees.repository.context.cancel.check()?;
        let same = match &extent.id {
            Some(id) => holds_chunk(trees.repository, file, offset, id, extent.len, &mut buffer),
            None => holds_zeros(file, offset, offset + extent.len, &mut buffer),
        };
        if !same {
            return Ok(false);
        }
    }
    Ok(true)
}
