//! The chunks of one pack that are in use, with a bit for each.

use foldhash::HashMap;

use crate::repo::{ChunkLocation, Frame, PackId};

/// A set of chunks of one pack.
#[derive(Clone, Default)]
pub struct ChunkSet {
    /// By a chunk's position in the pack.
    bits: Vec<u64>,
    pub count: u32,
}

/// The word and the mask of the bit for a chunk of `frame`.
fn bit_of(frame: &Frame, position: u32) -> (usize, u64) {
    let in_pack = frame.place_in_pack(position);
    (in_pack / 64, 1 << (in_pack % 64))
}

impl ChunkSet {
    pub fn has(&self, frame: &Frame, position: u32) -> bool {
        let (word, mask) = bit_of(frame, position);
        self.bits.get(word).is_some_and(|bits| bits & mask != 0)
    }

    /// Adds a chunk. Returns false if it was there already.
    pub fn insert(&mut self, copy: &ChunkLocation) -> bool {
        let frame = &copy.frame;
        if self.has(frame, copy.position) {
            return false;
        }
        let (word, mask) = bit_of(frame, copy.position);
        self.bits.resize((frame.pack.chunks as usize).div_ceil(64), 0);
        self.bits[word] |= mask;
        self.count += 1;
        true
    }

    pub fn add_all(&mut self, other: &Self) {
        self.combine(other, |own, others| own | others);
    }

    pub fn remove_all(&mut self, other: &Self) {
        self.combine(other, |own, others| own & !others);
    }

    fn combine(&mut self, other: &Self, combine_words: impl Fn(u64, u64) -> u64) {
        self.bits.resize(self.bits.len().max(other.bits.len()), 0);
        for (own, others) in self.bits.iter_mut().zip(&other.bits) {
            *own = combine_words(*own, *others);
        }
        self.count = self.bits.iter().map(|word| word.count_ones()).sum();
    }

    /// The positions in a frame of those of its chunks that are in the set.
    pub fn positions_in(&self, frame: &Frame) -> Vec<usize> {
        let positions = 0..frame.contents.chunks.len();
        positions.filter(|&position| self.has(frame, position as u32)).collect()
    }
}

/// The marked chunks of one pack.
#[derive(Default)]
pub struct Marks {
    /// Those that must be kept: a snapshot names them, or a delta that it names is based on them.
    pub needed: ChunkSet,
    /// Those of them that a snapshot names.
    pub named: ChunkSet,
    /// An estimate of the bytes that the needed ones take in the pack.
    pub stored: u64,
}

impl Marks {
    /// Whether some chunks are needed only because deltas are based on them.
    pub fn has_forgotten_bases(&self) -> bool {
        self.needed.count > self.named.count
    }
}

/// Whether a copy of a chunk must be kept, by the `marks` of all packs.
pub fn is_needed(marks: &HashMap<PackId, Marks>, copy: &ChunkLocation) -> bool {
    marks.get(&copy.frame.pack.id).is_some_and(|marks| marks.needed.has(&copy.frame, copy.position))
}
