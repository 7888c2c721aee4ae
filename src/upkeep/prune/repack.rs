//! Copies the chunks that are in use out of a pack, checking each against the table on the way.

use crate::error::{Result, damaged};
use crate::repo::{FRAME_BYTES, FrameDecoder, FrameKey, FrameRange, Pack, Repository, Writer};
use crate::usage::Marks;

/// Neighbouring frames are fetched together, up to this many bytes.
const LARGEST_REQUEST: u64 = 8 << 20;

/// Gives `writer` the chunks of `pack` that have `marks`.
pub(super) fn copy_used(
    writer: &mut Writer<'_>,
    pack: &Pack,
    marks: &Marks,
    decoder: &mut FrameDecoder,
) -> Result<()> {
    let repository = writer.repository();
    for range in ranges_in_use(repository, pack, marks)? {
        let mut stored = repository.fetch(&range)?;
        for frame in range.frames() {
            let mut open = repository.open_frame(frame, range.part(frame, &mut stored), decoder)?;
            let used = marks.needed.positions_in(frame);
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
fn ranges_in_use(repository: &Repository, pack: &Pack, marks: &Marks) -> Result<Vec<FrameRange>> {
    let mut ranges: Vec<FrameRange> = Vec::new();
    for ordinal in 0..pack.frames {
        let Some(frame) = repository.frame(FrameKey { pack: pack.id, ordinal })? else {
            return damaged(format!("pack {} has vanished", pack.id));
        };
        if marks.needed.positions_in(&frame).is_empty() {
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
