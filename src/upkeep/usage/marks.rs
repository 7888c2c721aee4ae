//! The chunks of one pack that are in use, with one bit for each.

use crate::repo::{ChunkLocation, Frame};

/// The marked chunks of one pack.
#[derive(Default)]
pub struct Marks {
    /// By a chunk's position in the pack.
    bits: Vec<u64>,
    /// How many chunks are marked.
    pub chunks: u32,
    /// An estimate of the bytes that they take in the pack.
    pub stored: u64,
}

/// The word and the mask of the bit for a chunk of `frame`.
fn bit_of(frame: &Frame, position: u32) -> (usize, u64) {
    let in_pack = (frame.chunks_before + position) as usize;
    (in_pack / 64, 1 << (in_pack % 64))
}

impl Marks {
    pub fn has(&self, frame: &Frame, position: u32) -> bool {
        let (word, mask) = bit_of(frame, position);
        self.bits.get(word).is_some_and(|bits| bits & mask != 0)
    }

    /// Marks a chunk. Returns false if it was marked already.
    pub fn insert(&mut self, copy: &ChunkLocation) -> bool {
        let frame = &copy.frame;
        if self.has(frame, copy.position) {
            return false;
        }
        let (word, mask) = bit_of(frame, copy.position);
        self.bits.resize((frame.pack.chunks as usize).div_ceil(64), 0);
        self.bits[word] |= mask;
        self.chunks += 1;
        self.stored += frame.stored_share(copy.entry().len);
        true
    }

    /// The positions in a frame of its marked chunks.
    pub fn positions_in(&self, frame: &Frame) -> Vec<usize> {
        (0..frame.chunks.len()).filter(|&position| self.has(frame, position as u32)).collect()
    }
}
