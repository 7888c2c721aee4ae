//! A position among the whole chunks, in the order in which they were stored. It finds the old
//! version of a file that has been renamed, moved, or backed up by another host.

use super::Neighbourhood;
use crate::error::Result;
use crate::repo::{ChunkId, ChunkLocation, Repository};

/// The trail is given up after this many bytes without a duplicate or a delta.
const GOES_COLD_AFTER: u64 = 8 << 20;

/// Where the old data that corresponds to the next new chunk was stored.
pub(super) enum Trail {
    Lost,
    /// Right after this chunk, which is looked up only if a new chunk follows it.
    After(ChunkId),
    /// `offset` bytes after the start of a whole chunk.
    At {
        copy: ChunkLocation,
        offset: u64,
    },
}

/// The whole chunk that was stored after `copy`.
fn next_stored(repository: &Repository, copy: &ChunkLocation) -> Result<Option<ChunkLocation>> {
    let position = copy.position + 1;
    if (position as usize) < copy.frame.contents.chunks.len() {
        return Ok(Some(ChunkLocation { frame: copy.frame.clone(), position }));
    }
    Ok(repository.data_frame_after(&copy.frame)?.map(|frame| ChunkLocation { frame, position: 0 }))
}

impl Trail {
    /// The trail at the end of a chunk or, if that is a delta, just within its last base.
    fn at_end_of(repository: &Repository, id: &ChunkId) -> Result<Self> {
        let Some(copy) = repository.whole_chunks_behind(id)?.pop() else { return Ok(Self::Lost) };
        let is_delta = copy.entry().id != *id;
        let offset = copy.entry().len.saturating_sub(is_delta.into());
        Ok(Self::At { copy, offset: offset.into() })
    }

    /// Moves past new data that is taken to replace as much old data.
    pub fn pass(&mut self, len: u64) {
        if let Self::At { offset, .. } = self {
            *offset += len;
            if *offset > GOES_COLD_AFTER {
                *self = Self::Lost;
            }
        }
    }

    /// The chunks that have a part in the next `distance` bytes of the trail.
    pub fn neighbourhood(
        &mut self,
        repository: &Repository,
        distance: u64,
    ) -> Result<Neighbourhood> {
        if let Self::After(id) = self {
            *self = Self::at_end_of(repository, id)?;
        }
        let mut found = Neighbourhood::default();
        let Self::At { copy: first, offset } = self else { return Ok(found) };
        let mut next = Some(first.clone());
        let mut start = 0;
        while start < *offset + distance
            && let Some(copy) = next
        {
            next = next_stored(repository, &copy)?;
            let end = start + u64::from(copy.entry().len);
            if end > *offset {
                if found.copies.is_empty() {
                    found.start = offset.saturating_sub(start) as usize;
                }
                found.add(copy);
            }
            start = end;
        }
        Ok(found)
    }
}
