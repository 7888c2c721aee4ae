//! Copies the chunks that are in use out of a pack, checking each against the table on the way.

use std::sync::Arc;

use crate::error::{Error, Result, damaged};
use crate::repo::{
    FRAME_BYTES, FrameDecoder, FrameKey, FrameRange, Pack, Repository, WriteOptions, Writer,
};
use crate::usage::ChunkSet;

/// Neighbouring frames are fetched together, up to this many bytes.
const LARGEST_REQUEST: u64 = 8 << 20;

/// What has come of copying from some packs.
#[derive(Default)]
pub(super) struct Copied {
    /// Those whose wanted chunks are durable elsewhere.
    pub packs: Vec<Arc<Pack>>,
    /// Why the others must stay.
    pub damage: Vec<Error>,
}

/// Copies some chunks of each pack into new packs.
pub(super) fn copy_from<'a>(
    repository: &Repository,
    options: WriteOptions,
    packs: impl IntoIterator<Item = (&'a Arc<Pack>, &'a ChunkSet)>,
    on_done: impl Fn(&Pack),
) -> Result<Copied> {
    let mut decoder = FrameDecoder::new()?;
    let mut copied = Copied::default();
    repository.write(options, |writer| {
        for (pack, wanted) in packs {
            match copy_used(writer, pack, wanted, &mut decoder) {
                Ok(()) => copied.packs.push(pack.clone()),
                // If the writer has failed, the error is about a new pack and not this one.
                Err(error) if error.is_damage() && writer.check().is_ok() => {
                    copied.damage.push(error)
                }
                Err(error) => return Err(error),
            }
            on_done(pack);
        }
        Ok(())
    })?;
    Ok(copied)
}

/// Gives `writer` the `wanted` chunks of `pack`.
fn copy_used(
    writer: &mut Writer<'_>,
    pack: &Pack,
    wanted: &ChunkSet,
    decoder: &mut FrameDecoder,
) -> Result<()> {
    let repository = writer.repository();
    for range in ranges_in_use(repository, pack, wanted)? {
        let mut stored = repository.fetch(&range)?;
        for frame in range.frames() {
            let mut open = repository.open_frame(frame, range.part(frame, &mut stored), decoder)?;
            let used = wanted.positions_in(frame);
            // A full frame keeps its compression, at whatever level that was.
            let contents = &frame.contents;
            let is_full =
                used.len() == contents.chunks.len() && frame.raw_len >= FRAME_BYTES as u64 / 2;
            if is_full {
                open.verify_all()?;
                writer.add_frame(pack.kind, contents.clone(), open.encoded)?;
                continue;
            }
            for position in used {
                let piece = open.verified(position, 1)?;
                writer.add_piece(
                    pack.kind,
                    contents.chunks[position],
                    piece,
                    contents.bases_of(position),
                )?;
            }
        }
    }
    Ok(())
}

/// The requests that bring all frames of `pack` in which something is used.
fn ranges_in_use(
    repository: &Repository,
    pack: &Pack,
    wanted: &ChunkSet,
) -> Result<Vec<FrameRange>> {
    let mut ranges: Vec<FrameRange> = Vec::new();
    for ordinal in 0..pack.frames {
        let Some(frame) = repository.frame(FrameKey { pack: pack.id, ordinal })? else {
            return damaged(format!("pack {} has vanished", pack.id));
        };
        if wanted.positions_in(&frame).is_empty() {
            continue;
        }
        let has_joined_last =
            ranges.last_mut().is_some_and(|range| range.absorb(&frame, LARGEST_REQUEST));
        if !has_joined_last {
            ranges.push(FrameRange::of(frame));
        }
    }
    Ok(ranges)
}
