//! The deflate format of RFC 1951, taken apart into its blocks and tokens.

mod bits;
mod codes;
mod inflate;

pub use bits::{BitReader, BitWriter, Bits};
pub use codes::{BlockKind, Encoder};
pub use inflate::{Inflated, Inflater};
use serde::{Deserialize, Serialize};

/// How far back a match can reach.
pub const WINDOW: usize = 32 << 10;
pub const SHORTEST_MATCH: usize = 3;
pub const LONGEST_MATCH: usize = 258;

/// A literal byte, or a match: a copy of earlier bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    pub len: u16,
    pub distance: u16,
}

impl Token {
    pub const LITERAL: Self = Self { len: 1, distance: 0 };

    pub fn is_valid(self) -> bool {
        let is_match = (SHORTEST_MATCH..=LONGEST_MATCH).contains(&self.len.into())
            && (1..=WINDOW).contains(&self.distance.into());
        is_match || self == Self::LITERAL
    }
}

/// A block, or the part of one that lies in a segment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    /// All its bits before the first token or the first stored byte.
    pub header: Bits,
    /// Of its tokens, or of its bytes if it is a stored block.
    pub count: u32,
}

impl Block {
    pub fn is_stored(&self) -> bool {
        self.header.bytes.first().is_some_and(|first| first & 0b110 == 0)
    }
}
