//! Decodes a stream a stretch at a time, and keeps all that is needed to write it again.

use super::bits::{BitReader, Bits};
use super::codes::{BlockKind, Decoder, Symbol};
use super::{Block, Token, WINDOW};

/// More blocks than this end a stretch, however little they hold.
const MOST_BLOCKS: usize = 1 << 14;

/// A stretch of a stream.
#[derive(Default)]
pub struct Inflated {
    /// How many bytes of the input it takes. A byte that it shares with the next stretch is that one's.
    pub input_len: usize,
    /// Its plain content, after `history_len` bytes of the stretches before it.
    pub plain: Vec<u8>,
    pub history_len: usize,
    /// The bits of the stretch before it in its first byte.
    pub first_bits: Bits,
    pub starts_in_block: bool,
    pub blocks: Vec<Block>,
    /// Those of all its blocks.
    pub tokens: Vec<Token>,
    /// Whether one of those would be written otherwise than it was.
    pub has_odd_token: bool,
    pub ends_in_block: bool,
    /// If the stream ends here, the bits that fill its last byte.
    pub last_bits: Option<Bits>,
}

/// The input is no deflate stream, or is cut short. That has shown within this many bytes.
pub struct Malformed {
    pub input_len: usize,
}

/// A compressed block that has been begun.
struct OpenBlock {
    header: Bits,
    decoder: Decoder,
}

/// What is carried from one stretch of a stream to the next.
#[derive(Default)]
pub struct Inflater {
    history: Vec<u8>,
    /// How many bits of the next byte have been read.
    bits_read: usize,
    open_block: Option<Box<OpenBlock>>,
    is_in_last_block: bool,
}

impl Inflater {
    /// Decodes the next stretch, which begins with `input`. It ends soon after `limit` bytes of input
    /// or of plain content: within one stored block.
    pub fn next(&mut self, input: &[u8], limit: usize) -> Result<Inflated, Malformed> {
        let mut bits = BitReader::new(input, self.bits_read);
        let mut stretch = Inflated {
            history_len: self.history.len(),
            plain: std::mem::take(&mut self.history),
            first_bits: bits.bits_since(0),
            starts_in_block: self.open_block.is_some(),
            ..Inflated::default()
        };
        if self.read_blocks(&mut bits, &mut stretch, limit).is_none() {
            return Err(Malformed { input_len: input.len().min(bits.position / 8) });
        }
        stretch.input_len = bits.position / 8;
        stretch.ends_in_block = self.open_block.is_some();
        self.bits_read = bits.position % 8;
        if stretch.last_bits.is_none() {
            self.history = stretch.plain[stretch.plain.len().saturating_sub(WINDOW)..].to_vec();
        }
        Ok(stretch)
    }

    fn read_blocks(
        &mut self,
        bits: &mut BitReader<'_>,
        stretch: &mut Inflated,
        limit: usize,
    ) -> Option<()> {
        let limit = Limit { plain_len: stretch.history_len + limit, position: 8 * limit };
        while !limit.is_reached(bits, stretch) && stretch.blocks.len() < MOST_BLOCKS {
            if self.open_block.is_none() {
                self.begin_block(bits, stretch)?;
            }
            if let Some(block) = &self.open_block {
                let count_before = stretch.tokens.len();
                let has_ended = read_tokens(&block.decoder, bits, stretch, limit)?;
                let count = (stretch.tokens.len() - count_before) as u32;
                stretch.blocks.push(Block { header: block.header.clone(), count });
                if !has_ended {
                    break;
                }
                self.open_block = None;
            }
            if self.is_in_last_block {
                let end = bits.position;
                bits.skip_to_next_byte();
                stretch.last_bits = Some(bits.bits_since(end));
                break;
            }
        }
        Some(())
    }

    /// Reads a header. A stored block is read whole.
    fn begin_block(&mut self, bits: &mut BitReader<'_>, stretch: &mut Inflated) -> Option<()> {
        let start = bits.position;
        self.is_in_last_block = bits.take(1) == 1;
        if let BlockKind::Coded(codes) = BlockKind::read(bits)? {
            let block = OpenBlock { header: bits.bits_since(start), decoder: Decoder::new(&codes) };
            self.open_block = Some(Box::new(block));
            return Some(());
        }
        bits.skip_to_next_byte();
        let len = bits.take(16);
        if len ^ bits.take(16) != 0xffff || bits.has_overrun() {
            return None;
        }
        stretch.blocks.push(Block { header: bits.bits_since(start), count: len as u32 });
        stretch.plain.extend_from_slice(bits.take_bytes(len)?);
        Some(())
    }
}

#[derive(Clone, Copy)]
struct Limit {
    plain_len: usize,
    position: usize,
}

impl Limit {
    #[inline]
    fn is_reached(self, bits: &BitReader<'_>, stretch: &Inflated) -> bool {
        stretch.plain.len() >= self.plain_len || bits.position >= self.position
    }
}

/// Returns whether the block has ended before the limit.
fn read_tokens(
    decoder: &Decoder,
    bits: &mut BitReader<'_>,
    stretch: &mut Inflated,
    limit: Limit,
) -> Option<bool> {
    while !limit.is_reached(bits, stretch) {
        let symbol = decoder.read(bits).filter(|_| !bits.has_overrun())?;
        match symbol {
            Symbol::Literal(byte) => {
                stretch.plain.push(byte);
                stretch.tokens.push(Token::LITERAL);
            }
            Symbol::Match { token, is_oddly_written } => {
                stretch.has_odd_token |= is_oddly_written;
                repeat(&mut stretch.plain, token)?;
                stretch.tokens.push(token);
            }
            Symbol::EndOfBlock => return Some(true),
        }
    }
    Some(false)
}

/// Appends the bytes of a match, which may overlap them.
#[inline]
fn repeat(plain: &mut Vec<u8>, token: Token) -> Option<()> {
    const SHORT: usize = 16;
    let start = plain.len().checked_sub(token.distance.into())?;
    let end = plain.len() + usize::from(token.len);
    // A copy of a fixed size needs no call.
    if let Some(&bytes) = plain[start..].first_chunk::<SHORT>()
        && usize::from(token.len) <= SHORT
    {
        plain.extend_from_slice(&bytes);
        plain.truncate(end);
    }
    while plain.len() < end {
        let len = (end - plain.len()).min(plain.len() - start);
        plain.extend_from_within(start..start + len);
    }
    Some(())
}
