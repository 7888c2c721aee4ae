//! The Huffman codes of a block: how its header gives them, and how tokens are read and written.

use super::bits::{BitReader, BitWriter};
use super::{LONGEST_MATCH, SHORTEST_MATCH, Token};

const LONGEST_CODE: usize = 15;
/// Codes up to this length are decoded with one look-up.
const SHORT_CODE: usize = 10;
const END_OF_BLOCK: usize = 256;
const FIRST_LENGTH: usize = 257;
/// The symbol that stands for the longest match, with no extra bits.
const LAST_LENGTH: usize = 285;
const DISTANCE_SYMBOLS: usize = 30;
/// The order in which a header has the lengths of the code that its other lengths are written in.
const HEADER_ORDER: [usize; 19] =
    [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

/// Lengths and distances are written alike: a symbol names a range, and extra bits a place in it.
/// The ranges double in size after every `1 << step` symbols.
#[derive(Clone, Copy)]
struct Ranges {
    step: u32,
    smallest: usize,
}

const LENGTHS: Ranges = Ranges { step: 2, smallest: SHORTEST_MATCH };
const DISTANCES: Ranges = Ranges { step: 1, smallest: 1 };

impl Ranges {
    #[inline]
    fn read(self, symbol: usize, bits: &mut BitReader<'_>) -> usize {
        let extra_len = (symbol >> self.step).saturating_sub(1);
        let first = (symbol - (extra_len << self.step)) << extra_len;
        self.smallest + first + bits.take(extra_len as u32)
    }

    /// The symbol of `value`, and its extra bits with their number.
    #[inline]
    fn split(self, value: u16) -> (usize, u32, u32) {
        let value = u32::from(value) - self.smallest as u32;
        let extra_len = (value | 1).ilog2().saturating_sub(self.step);
        let symbol = (extra_len << self.step) + (value >> extra_len);
        (symbol as usize, value & ((1 << extra_len) - 1), extra_len)
    }
}

/// The code of one symbol, with its first bit lowest. Its `len` is 0 if the symbol has none.
#[derive(Clone, Copy, Default)]
struct Code {
    bits: u16,
    len: u8,
}

/// The canonical codes of these lengths. There need not be one for every sequence of bits.
fn assign_codes(lengths: &[u8]) -> Option<Vec<Code>> {
    let mut counts = [0u32; LONGEST_CODE + 1];
    for &len in lengths.iter().filter(|&&len| len > 0) {
        counts[usize::from(len)] += 1;
    }
    let mut next = [0u32; LONGEST_CODE + 1];
    for len in 1..=LONGEST_CODE {
        next[len] = (next[len - 1] + counts[len - 1]) << 1;
        if next[len] + counts[len] > 1 << len {
            return None;
        }
    }
    let mut codes = vec![Code::default(); lengths.len()];
    for (code, &len) in codes.iter_mut().zip(lengths).filter(|(_, len)| **len > 0) {
        let number = &mut next[usize::from(len)];
        *code = Code { bits: (*number as u16).reverse_bits() >> (16 - len), len };
        *number += 1;
    }
    Some(codes)
}

/// The codes of a compressed block.
pub struct BlockCodes {
    literals: Vec<Code>,
    distances: Vec<Code>,
}

/// What the header of a block says.
pub enum BlockKind {
    /// Its length follows, after the bits that fill the byte.
    Stored,
    Coded(BlockCodes),
}

impl BlockKind {
    /// Reads a header, from the bit after the one that marks the last block.
    pub fn read(bits: &mut BitReader<'_>) -> Option<Self> {
        let codes = match bits.take(2) {
            0 => return Some(Self::Stored),
            1 => BlockCodes::fixed(),
            2 => BlockCodes::read(bits),
            _ => None,
        };
        codes.filter(|_| !bits.has_overrun()).map(Self::Coded)
    }
}

impl BlockCodes {
    fn of_lengths(literals: &[u8], distances: &[u8]) -> Option<Self> {
        Some(Self { literals: assign_codes(literals)?, distances: assign_codes(distances)? })
    }

    fn fixed() -> Option<Self> {
        let mut literals = [8; 288];
        literals[144..256].fill(9);
        literals[256..280].fill(7);
        Self::of_lengths(&literals, &[5; 32])
    }

    fn read(bits: &mut BitReader<'_>) -> Option<Self> {
        let literal_count = FIRST_LENGTH + bits.take(5);
        let count = literal_count + 1 + bits.take(5);
        let mut header_lengths = [0; HEADER_ORDER.len()];
        for &symbol in &HEADER_ORDER[..4 + bits.take(4)] {
            header_lengths[symbol] = bits.take(3) as u8;
        }
        let header_code = SymbolDecoder::new(&assign_codes(&header_lengths)?);
        let mut lengths: Vec<u8> = Vec::with_capacity(count);
        while lengths.len() < count {
            let (len, times) = match header_code.read(bits)? {
                16 => (*lengths.last()?, 3 + bits.take(2)),
                17 => (0, 3 + bits.take(3)),
                18 => (0, 11 + bits.take(7)),
                len => (len as u8, 1),
            };
            lengths.resize(lengths.len() + times, len);
        }
        if lengths.len() > count {
            return None;
        }
        Self::of_lengths(&lengths[..literal_count], &lengths[literal_count..])
    }
}

struct SymbolDecoder {
    /// By the next bits, the symbol times 16 plus the length of its code; 0 if that is not short.
    short: [u16; 1 << SHORT_CODE],
    /// The other symbols, the shortest codes first. They are rare by their nature.
    long: Vec<(Code, usize)>,
}

impl SymbolDecoder {
    fn new(codes: &[Code]) -> Self {
        let mut decoder = Self { short: [0; 1 << SHORT_CODE], long: Vec::new() };
        for (symbol, &code) in codes.iter().enumerate().filter(|(_, code)| code.len > 0) {
            if usize::from(code.len) > SHORT_CODE {
                decoder.long.push((code, symbol));
                continue;
            }
            for slot in decoder.short[code.bits.into()..].iter_mut().step_by(1 << code.len) {
                *slot = (symbol as u16) << 4 | u16::from(code.len);
            }
        }
        decoder.long.sort_by_key(|(code, _)| code.len);
        decoder
    }

    #[inline]
    fn read(&self, bits: &mut BitReader<'_>) -> Option<usize> {
        let next = bits.peek() as usize;
        let slot = usize::from(self.short[next % (1 << SHORT_CODE)]);
        if slot != 0 {
            bits.position += slot % 16;
            return Some(slot / 16);
        }
        let is_next = |code: &Code| next % (1 << code.len) == usize::from(code.bits);
        let (code, symbol) = self.long.iter().find(|(code, _)| is_next(code))?;
        bits.position += usize::from(code.len);
        Some(*symbol)
    }
}

/// One step in a compressed block.
pub(super) enum Symbol {
    Literal(u8),
    Match {
        token: Token,
        /// The longest length can be written in a second way, for which a recipe has no word.
        is_oddly_written: bool,
    },
    EndOfBlock,
}

pub(super) struct Decoder {
    literals: SymbolDecoder,
    distances: SymbolDecoder,
}

impl Decoder {
    pub fn new(codes: &BlockCodes) -> Self {
        Self {
            literals: SymbolDecoder::new(&codes.literals),
            distances: SymbolDecoder::new(&codes.distances),
        }
    }

    #[inline]
    pub fn read(&self, bits: &mut BitReader<'_>) -> Option<Symbol> {
        let length_symbol = self.literals.read(bits)?;
        let len = match length_symbol {
            byte @ ..END_OF_BLOCK => return Some(Symbol::Literal(byte as u8)),
            END_OF_BLOCK => return Some(Symbol::EndOfBlock),
            symbol @ FIRST_LENGTH..LAST_LENGTH => LENGTHS.read(symbol - FIRST_LENGTH, bits),
            LAST_LENGTH => LONGEST_MATCH,
            _ => return None,
        };
        let symbol = self.distances.read(bits).filter(|&symbol| symbol < DISTANCE_SYMBOLS)?;
        let distance = DISTANCES.read(symbol, bits);
        Some(Symbol::Match {
            token: Token { len: len as u16, distance: distance as u16 },
            is_oddly_written: len == LONGEST_MATCH && length_symbol != LAST_LENGTH,
        })
    }
}

/// Writes the tokens of a block. Each method returns `None` if a symbol has no code.
pub struct Encoder<'a> {
    pub codes: &'a BlockCodes,
    pub out: &'a mut BitWriter,
}

impl Encoder<'_> {
    #[inline]
    fn put(&mut self, code: Option<Code>, extra: u32, extra_len: u32) -> Option<()> {
        let Code { bits, len } = code.filter(|code| code.len > 0)?;
        self.out.put(u32::from(bits) | extra << len, u32::from(len) + extra_len);
        Some(())
    }

    #[inline]
    pub fn literal(&mut self, byte: u8) -> Option<()> {
        self.put(self.codes.literals.get(usize::from(byte)).copied(), 0, 0)
    }

    /// `token` must be a valid match.
    #[inline]
    pub fn copy(&mut self, token: Token) -> Option<()> {
        let (symbol, extra, extra_len) = match usize::from(token.len) {
            LONGEST_MATCH => (LAST_LENGTH - FIRST_LENGTH, 0, 0),
            _ => LENGTHS.split(token.len),
        };
        self.put(self.codes.literals.get(FIRST_LENGTH + symbol).copied(), extra, extra_len)?;
        let (symbol, extra, extra_len) = DISTANCES.split(token.distance);
        self.put(self.codes.distances.get(symbol).copied(), extra, extra_len)
    }

    pub fn end_block(&mut self) -> Option<()> {
        self.put(self.codes.literals.get(END_OF_BLOCK).copied(), 0, 0)
    }
}
