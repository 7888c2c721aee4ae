//! Copies the chunks that are in use out of a pack, checking each against its id on the way.

use crate::error::{Result, damaged};
use crate::repo::{FRAME_BYTES, FrameDecoder, FrameKey, Pack, Span, Writer};
use crate::upkeep::census::Marks;

pub(super) fn copy_used(
    writer: &mut Writer<'_>,
    pack: &Pack,
    marks: &Marks,
    decoder: &mut FrameDecoder,
) -> Result<()> {
    let repository = writer.repository();
    let mut spans: Vec<Span> = Vec::new();
    for ordinal in 0..pack.frames {
        let Some(frame) = repository.frame(FrameKey { pack: pack.id, ordinal })? else {
            return damaged(format!("pack {} has vanished", pack.id));
        };
        let is_used = (0..frame.chunks.len() as u32).any(|at| marks.has(&frame, at));
        if is_used && !spans.last_mut().is_some_and(|span| span.absorb(&frame, 8 << 20)) {
            spans.push(Span::of(frame));
        }
    }
    for span in spans {
        let mut bytes = repository.fetch(&span)?;
        for frame in span.frames() {
            let mut open = repository.open_frame(frame, span.part(frame, &mut bytes), decoder)?;
            let used: Vec<usize> =
                (0..frame.chunks.len()).filter(|&at| marks.has(frame, at as u32)).collect();
            // A full frame keeps its compression, at whatever level that was.
            if used.len() == frame.chunks.len() && frame.raw_len >= FRAME_BYTES as u64 / 2 {
                open.verify_all()?;
                writer.add_frame(pack.kind, frame.chunks.clone(), open.encoded)?;
                continue;
            }
            for at in used {
                writer.add_copy(pack.kind, frame.chunks[at].id, open.verified(at, 1)?)?;
            }
        }
    }
    Ok(())
}
