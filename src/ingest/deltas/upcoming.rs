//! Tells from a batch that is still to come which frames the deltas of its small files will need.
//!
//! Each changed file may need a frame of its own, and decoding that takes far longer than the file.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::Result;
use crate::ingest::feed::Event;
use crate::repo::{ChunkId, ChunkKind, Frame, PieceReader, Presence, Writer};
use crate::snapshot::Content;

/// How much of them may be under way. More could push each other out before they are needed.
const MOST_BYTES_AHEAD: usize = 5 << 20;
/// Older ones are forgotten. They have not been needed after all.
const MOST_FRAMES: usize = 256;

/// The frames that will be needed, the soonest first. None has been asked for yet.
#[derive(Default)]
pub(super) struct UpcomingFrames(VecDeque<Arc<Frame>>);

/// The ids of the chunks with which `events` begin.
fn leading_chunks(events: &[Event]) -> Vec<ChunkId> {
    let id_of = |event: &Event| match event {
        Event::Chunk { id, .. } | Event::StoredChunk { id, .. } => Some(*id),
        _ => None,
    };
    events.iter().map_while(id_of).collect()
}

/// The chunks of a file's `earlier` version whose place is taken by chunks that the repository lacks.
fn replaced_chunks(
    writer: &Writer<'_>,
    earlier: &Content,
    now: &[ChunkId],
) -> Result<Vec<ChunkId>> {
    let mut replaced: Vec<ChunkId> = earlier.extents.iter().filter_map(|old| old.id).collect();
    replaced.retain(|id| !now.contains(id));
    if !replaced.is_empty() {
        for id in now {
            if writer.presence_of(ChunkKind::Data, id)? == Presence::Absent {
                return Ok(replaced);
            }
        }
    }
    Ok(Vec::new())
}

impl UpcomingFrames {
    /// Returns whether the batch needs any.
    pub fn add_batch(&mut self, writer: &Writer<'_>, batch: &[Event]) -> Result<bool> {
        let mut needs_any = false;
        for (number, event) in batch.iter().enumerate() {
            // A larger file has lists of chunks, from which a `Forecast` is made.
            if let Event::Follow(earlier) = event
                && earlier.level == 0
            {
                let now = leading_chunks(&batch[number + 1..]);
                for id in replaced_chunks(writer, earlier, &now)? {
                    for base in writer.repository().whole_chunks_behind(&id)? {
                        self.add(base.frame);
                        needs_any = true;
                    }
                }
            }
        }
        Ok(needs_any)
    }

    fn add(&mut self, frame: Arc<Frame>) {
        if self.position_of(&frame).is_some() {
            return;
        }
        if self.0.len() == MOST_FRAMES {
            self.0.pop_front();
        }
        self.0.push_back(frame);
    }

    fn position_of(&self, frame: &Frame) -> Option<usize> {
        self.0.iter().position(|upcoming| upcoming.key() == frame.key())
    }

    /// Takes out the frames to read along with the one that is `needed` now.
    pub fn take_after(&mut self, needed: &Frame, reader: &PieceReader<'_>) -> Vec<Arc<Frame>> {
        if let Some(position) = self.position_of(needed) {
            self.0.drain(..=position);
        }
        let mut frames = Vec::new();
        let mut bytes_ahead = reader.bytes_under_way_after(needed);
        while bytes_ahead < MOST_BYTES_AHEAD
            && let Some(frame) = self.0.pop_front()
        {
            if !reader.has_read(&frame) && !reader.is_under_way(&frame) {
                bytes_ahead += frame.raw_len as usize;
                frames.push(frame);
            }
        }
        frames
    }
}
