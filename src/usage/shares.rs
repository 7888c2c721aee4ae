//! Divides what a frame takes among its chunks.
//!
//! The index knows only how well a whole frame has compressed, so each chunk gets that ratio. Where
//! a photo and a text share a frame, that is far off for both. So the few frames in which it could
//! matter most are read, and each of their chunks is compressed by itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use crate::error::{Error, Result};
use crate::repo::{ChunkLocation, Frame, FrameDecoder, FrameKey, FrameRange, PackKind, Repository};
use crate::runtime::parallel;

const MOST_LOCAL_FRAMES: usize = 24;
const MOST_REMOTE_FRAMES: usize = 8;
/// A frame is not read to correct fewer bytes than this.
const LEAST_DOUBT: u64 = 4 << 10;

/// The frames whose chunks do not all have the same user.
#[derive(Default)]
pub struct SplitFrames {
    /// Only those with the most doubt, the least first.
    by_doubt: BTreeMap<(u64, FrameKey), Arc<Frame>>,
}

/// About the most bytes that a frame's ratio can give to the wrong chunks. A frame that has hardly
/// shrunk, or has shrunk to almost nothing, can only hold one kind of data.
fn doubt(frame: &Frame) -> u64 {
    let stored = u64::from(frame.stored_len);
    frame.compressed_len(frame.raw_len.saturating_sub(stored))
}

impl SplitFrames {
    pub fn add(&mut self, frame: &Arc<Frame>) {
        if frame.pack.kind == PackKind::Data && doubt(frame) >= LEAST_DOUBT {
            self.by_doubt.entry((doubt(frame), frame.key())).or_insert_with(|| frame.clone());
        }
        if self.by_doubt.len() > MOST_LOCAL_FRAMES {
            self.by_doubt.pop_first();
        }
    }

    /// Reads the frames. One that cannot be read keeps its ratio.
    pub fn weigh(self, repository: &Repository) -> Result<Shares> {
        let most = if repository.is_remote() { MOST_REMOTE_FRAMES } else { MOST_LOCAL_FRAMES };
        let frames: Vec<Arc<Frame>> = self.by_doubt.into_values().rev().take(most).collect();
        let weighed = parallel::map(repository.readers(), &frames, |frame| {
            match weigh_frame(repository, frame) {
                Ok(shares) => Ok(Some((frame.key(), shares))),
                Err(Error::Interrupted) => Err(Error::Interrupted),
                Err(_) => Ok(None),
            }
        })?;
        Ok(Shares { weighed: weighed.into_iter().flatten().collect() })
    }
}

/// What each chunk takes of a frame. One that does not compress takes its length, and the others
/// share the rest as they compress by themselves.
fn weigh_frame(repository: &Repository, frame: &Arc<Frame>) -> Result<Vec<u64>> {
    let mut stored = repository.fetch(&FrameRange::of(frame.clone()))?;
    let mut decoder = FrameDecoder::new()?;
    let mut open = repository.open_frame(frame, &mut stored, &mut decoder)?;
    let mut compressor = zstd::bulk::Compressor::new(1).map_err(Error::cannot("start zstd"))?;
    let mut alone = Vec::new();
    for position in 0..frame.contents.chunks.len() {
        let chunk = open.verified(position, 1)?;
        let compressed = compressor.compress(chunk).map_err(Error::cannot("compress"))?;
        let is_dense = compressed.len() >= chunk.len();
        alone.push(ChunkAlone { len: compressed.len().min(chunk.len()) as u64, is_dense });
    }
    Ok(divide(frame.stored_len.into(), &alone))
}

/// A chunk that has been compressed by itself.
struct ChunkAlone {
    len: u64,
    /// Whether that has saved nothing.
    is_dense: bool,
}

fn divide(stored: u64, chunks: &[ChunkAlone]) -> Vec<u64> {
    let all: u64 = chunks.iter().map(|chunk| chunk.len).sum();
    let dense: u64 = chunks.iter().filter(|chunk| chunk.is_dense).map(|chunk| chunk.len).sum();
    // Otherwise the dense ones have repeated parts of each other, or are all that there is.
    let can_set_dense_apart = dense < stored && dense < all;
    let share = |chunk: &ChunkAlone| match (can_set_dense_apart, chunk.is_dense) {
        (true, true) => chunk.len,
        (true, false) => chunk.len * (stored - dense) / (all - dense),
        (false, _) => chunk.len * stored / all.max(1),
    };
    chunks.iter().map(share).collect()
}

/// Tells what each chunk takes in the repository.
#[derive(Default)]
pub struct Shares {
    /// For the frames that have been read, what each chunk takes of them.
    weighed: HashMap<FrameKey, Vec<u64>>,
}

impl Shares {
    pub fn weighed_frames(&self) -> impl Iterator<Item = FrameKey> {
        self.weighed.keys().copied()
    }

    /// A chunk's share of its frame, and of its pack's table.
    pub fn of(&self, copy: &ChunkLocation) -> u64 {
        let weighed = self.weighed.get(&copy.frame.key());
        match weighed.and_then(|shares| shares.get(copy.position as usize)) {
            Some(share) => share + copy.table_share(),
            None => copy.stored_share(),
        }
    }
}
