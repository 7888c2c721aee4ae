//! Finds the good frames of a damaged pack, with or without its table.

use crate::error::Result;
use crate::repo::{
    ChunkKind, FrameDecoder, LARGEST_FRAME, PACK_CHUNKS, PackHeader, PackId, Repository, SALT_LEN,
    Salt, Sealer, TRAILER_LEN, open_frame, stored_len,
};

/// The most bytes to decrypt in vain while searching one pack for the start of a frame.
const SEARCH_BUDGET: usize = 4 << 30;
/// Of the packs that seqbak writes.
const LARGEST_TABLE: usize = 40 * PACK_CHUNKS;

/// Calls `save` with each chunk of each frame that still opens. Returns how many frames did.
pub(super) fn salvage(
    repository: &Repository,
    id: PackId,
    pack: &[u8],
    mut save: impl FnMut(ChunkKind, &[u8]) -> Result<()>,
) -> Result<usize> {
    let header = PackHeader::decode(&repository.keys, id, pack.len() as u64, pack).ok();
    let frames: Vec<(usize, usize)> = header
        .iter()
        .flat_map(|header| header.table.placed())
        .map(|(offset, frame)| (offset as usize, frame.stored_len as usize))
        .collect();

    // The salt stands at both ends, and either may have been hit.
    let mut salts: Vec<Salt> = [0, pack.len().saturating_sub(TRAILER_LEN)]
        .iter()
        .filter_map(|&at| pack[at..].first_chunk().copied())
        .collect();
    salts.dedup();
    let mut guesses: Vec<(Sealer, ChunkKind)> = match &header {
        Some(header) => vec![(repository.keys.sealer(&header.salt), header.table.kind)],
        None => salts
            .iter()
            .flat_map(|salt| ChunkKind::ALL.map(|kind| (repository.keys.sealer(salt), kind)))
            .collect(),
    };

    let (mut decoder, mut scratch, mut saved) = (FrameDecoder::new()?, Vec::new(), 0);
    let mut try_frame = |offset: usize, stored: &[u8]| -> Result<bool> {
        repository.context.cancel.check()?;
        for at in 0..guesses.len() {
            let (sealer, kind) = &guesses[at];
            stored.clone_into(&mut scratch);
            let Ok(frame) = open_frame(sealer, *kind, offset as u32, &mut scratch) else {
                continue;
            };
            match decoder.decode(frame) {
                Ok(decoded) => decoded.chunks().try_for_each(|chunk| save(*kind, chunk))?,
                Err(error) if error.is_damage() => return Ok(true),
                Err(error) => return Err(error),
            }
            guesses.swap(0, at);
            guesses.truncate(1);
            saved += 1;
            return Ok(true);
        }
        Ok(false)
    };

    for &(offset, len) in &frames {
        try_frame(offset, &pack[offset..offset + len])?;
    }
    // With no table, follow the frames' length fields, and where that fails go on byte by byte.
    let frame_at = |offset: usize| {
        pack.get(offset..)
            .and_then(|rest| rest.get(..stored_len(rest)?))
            .filter(|stored| stored.len() > 24)
    };
    let (mut offset, mut wasted) = (SALT_LEN, 0);
    while frames.is_empty() && offset < pack.len() {
        // `offset` is where a frame should start. One that is bad inside still leads to the next.
        let mut next = offset;
        while let Some(stored) = frame_at(next) {
            next += stored.len();
            if try_frame(next - stored.len(), stored)? {
                offset = next;
            }
        }
        // Random bytes often pass for a length, but seldom for two in a row. Only the last frame
        // has no successor, and it ends near the end.
        let is_followed =
            |end: usize| stored_len(&pack[end..]).is_none_or(|len| len <= LARGEST_FRAME);
        let is_last = |end: usize| pack.len() - end <= LARGEST_TABLE;
        let (from, mut found) = (offset + 1, None);
        for is_likely in [&is_followed as &dyn Fn(usize) -> bool, &is_last] {
            for (at, stored) in (from..pack.len()).filter_map(|at| Some((at, frame_at(at)?))) {
                if found.is_none() && wasted < SEARCH_BUDGET && is_likely(at + stored.len()) {
                    found = try_frame(at, stored)?.then_some(at + stored.len());
                    wasted += stored.len();
                }
            }
        }
        offset = found.unwrap_or(pack.len());
    }
    Ok(saved)
}
