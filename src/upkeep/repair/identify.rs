//! Finds out which chunk a piece from a damaged pack gives.

use super::salvage::FoundPiece;
use crate::error::{Result, unless_damaged};
use crate::repo::{ChunkEntry, ChunkId, ChunkKind, Delta, PackKind, PieceReader, Repository};

/// What has become known of a piece.
pub(super) enum Identity {
    /// It is worth keeping, as this chunk.
    Known {
        chunk: ChunkEntry,
        bases: Vec<ChunkId>,
    },
    /// No table lists it, and a base cannot be had, so its id cannot be worked out.
    Unknown,
    Malformed,
}

/// Names a piece by its content.
pub(super) fn identify(
    repository: &Repository,
    reader: &mut PieceReader<'_>,
    found: &FoundPiece<'_>,
) -> Result<Identity> {
    if found.kind == PackKind::Delta {
        return identify_delta(repository, reader, found);
    }
    // No table may list such a chunk, so the new pack could not be finished.
    if found.bytes.is_empty() {
        return Ok(Identity::Malformed);
    }
    let id = repository.chunk_id(found.kind.chunk_kind(), found.bytes);
    let chunk = ChunkEntry { id, len: found.bytes.len() as u32 };
    Ok(Identity::Known { chunk, bases: Vec::new() })
}

/// Applies a delta, and names it by the result. One that a table lists is kept even without its
/// bases, since a later backup may bring those back.
fn identify_delta(
    repository: &Repository,
    reader: &mut PieceReader<'_>,
    found: &FoundPiece<'_>,
) -> Result<Identity> {
    let Ok(delta) = Delta::parse(found.bytes) else { return Ok(Identity::Malformed) };
    let mut bases = Vec::new();
    if let Some((_, listed_bases)) = found.listed {
        bases.extend(listed_bases);
    } else {
        for prefix in delta.base_prefixes() {
            let Some(id) = base_with_prefix(repository, reader, prefix)? else {
                return Ok(Identity::Unknown);
            };
            bases.push(id);
        }
    }

    let mut base_data = Vec::new();
    for id in &bases {
        match (unless_damaged(reader.read_base(id))?, found.listed) {
            (Some(data), _) => base_data.push(data),
            (None, Some((chunk, _))) => return Ok(Identity::Known { chunk, bases }),
            (None, None) => return Ok(Identity::Unknown),
        }
    }
    let base_data: Vec<&[u8]> = base_data.iter().map(|data| &data[..]).collect();
    let mut data = Vec::new();
    if delta.apply(&base_data, &mut data).is_err() {
        return Ok(Identity::Malformed);
    }
    let id = repository.chunk_id(ChunkKind::Data, &data);
    Ok(Identity::Known { chunk: ChunkEntry { id, len: data.len() as u32 }, bases })
}

/// A table can list any id, so only a chunk that can be read shows which one is meant.
fn base_with_prefix(
    repository: &Repository,
    reader: &mut PieceReader<'_>,
    prefix: u64,
) -> Result<Option<ChunkId>> {
    for id in repository.bases_with_prefix(prefix)? {
        if unless_damaged(reader.read_base(&id))?.is_some() {
            return Ok(Some(id));
        }
    }
    Ok(None)
}
