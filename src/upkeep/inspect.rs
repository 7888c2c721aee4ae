//! Reads packs whole and finds out what in them is good.

use std::sync::Mutex;

use crate::error::{Error, Result};
use crate::parallel::{self, lock};
use crate::repo::{
    FrameDecoder, FrameEntry, FrameKey, LARGEST_PACK, PackHeader, PackId, Repository, content_name,
    open_frame,
};
use crate::store::{FileKind, StoreErrorKind};

/// Each reader holds a whole pack.
const MOST_READERS: usize = 4;

/// A pack with something wrong in it.
pub(super) struct Flawed {
    pub id: PackId,
    pub size: u64,
    pub cause: Error,
    /// Among the frames that its table lists.
    pub bad_frames: Vec<FrameKey>,
}

/// A pack's bytes. What the medium cannot deliver reads as zeros.
pub(super) fn read_pack(repository: &Repository, id: PackId, size: u64) -> Result<Vec<u8>> {
    const PIECE: u64 = 64 << 10;
    let size = size.min(LARGEST_PACK);
    let get = |offset, len| match repository.store.get(FileKind::Pack, &id.to_string(), offset, len)
    {
        Err(error) if error.kind == StoreErrorKind::Unreadable => Ok(None),
        result => result.map(Some),
    };
    if let Some(bytes) = get(0, size)? {
        return Ok(bytes);
    }
    let mut bytes = Vec::new();
    for offset in (0..size).step_by(PIECE as usize) {
        repository.context.cancel.check()?;
        bytes.extend(get(offset, PIECE)?.unwrap_or_default());
        bytes.resize(size.min(offset + PIECE) as usize, 0);
    }
    Ok(bytes)
}

fn inspect(
    repository: &Repository,
    id: PackId,
    size: u64,
    decoder: &mut FrameDecoder,
) -> Result<Option<Flawed>> {
    let mut bytes = read_pack(repository, id, size)?;
    let misnamed = content_name(&bytes) != id.0;
    let mut cause = misnamed.then(|| Error::Damaged("its content does not match its name".into()));
    let mut bad_frames = Vec::new();
    match PackHeader::decode(&repository.keys, id, bytes.len() as u64, &bytes) {
        Ok(PackHeader { salt, table, .. }) => {
            let sealer = repository.keys.sealer(&salt);
            for ((offset, FrameEntry { stored_len, chunks }), ordinal) in table.placed().zip(0..) {
                repository.context.cancel.check()?;
                let stored = &mut bytes[offset as usize..][..*stored_len as usize];
                let is_good = open_frame(&sealer, table.kind, offset, stored).and_then(|frame| {
                    let decoded = decoder.decode(frame)?;
                    let found = decoded
                        .chunks()
                        .map(|chunk| (repository.keys.chunk_id(table.kind, chunk), chunk.len()));
                    Ok(found.eq(chunks.iter().map(|chunk| (chunk.id, chunk.len as usize))))
                });
                match is_good {
                    Ok(true) => {}
                    Err(error) if !error.is_damage() => {
                        return Err(error.within(format_args!("pack {id}")));
                    }
                    _ => bad_frames.push(FrameKey { pack: id, ordinal }),
                }
            }
            if !bad_frames.is_empty() {
                cause = Some(Error::Damaged(format!(
                    "{} of its {} frames cannot be read",
                    bad_frames.len(),
                    table.frames.len()
                )));
            }
        }
        Err(error) if error.is_damage() => cause = Some(error),
        Err(error) => return Err(error.within(format_args!("pack {id}"))),
    }
    Ok(cause.map(|cause| Flawed {
        id,
        size,
        cause: cause.within(format_args!("pack {id}")),
        bad_frames,
    }))
}

/// Reads these packs, given with their sizes, and returns the flawed ones in the order of their ids.
pub(super) fn inspect_packs(
    repository: &Repository,
    packs: &[(PackId, u64)],
) -> Result<Vec<Flawed>> {
    let (reporter, flawed) = (&repository.context.reporter, Mutex::new(Vec::new()));
    reporter.phase("reading packs");
    reporter.expect(packs.iter().map(|(_, size)| size).sum());
    parallel::for_each(
        repository.readers().min(MOST_READERS),
        packs.iter(),
        FrameDecoder::new,
        |decoder, &(id, size)| {
            match inspect(repository, id, size, decoder) {
                // Pruned since the listing. If it is needed, the walk of the snapshots will tell.
                Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                found => lock(&flawed).extend(found?),
            }
            reporter.advance(size);
            Ok(())
        },
    )?;
    let mut flawed = std::mem::take(&mut *lock(&flawed));
    flawed.sort_by_key(|pack| pack.id);
    Ok(flawed)
}
