//! A delta: a chunk that is stored as copies from other chunks, its *bases*, and literal bytes.

use crate::error::{Error, Result, damaged};
use crate::repo::ChunkId;

/// The most bases that one delta may have.
pub const MOST_BASES: usize = 4;
/// The longest chunk that a delta may give.
pub const LARGEST_CHUNK: usize = 16 << 20;

/// A stretch of a chunk that one of its bases has too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    /// Where it starts in the chunk.
    pub at: usize,
    /// Where it starts in the bases, laid end to end. It does not cross from one into the next.
    pub from: usize,
    pub len: usize,
}

/// A delta whose header has been read.
#[derive(Debug)]
pub struct Delta<'a> {
    /// The length of the chunk that it gives.
    pub chunk_len: usize,
    /// The first bytes of each base's id. With them a delta can be saved from a pack that has lost
    /// its table.
    prefixes: &'a [[u8; 8]],
    instructions: &'a [u8],
    literals: &'a [u8],
}

fn malformed() -> Error {
    Error::damaged("a delta is malformed")
}

fn put_number(out: &mut Vec<u8>, mut number: usize) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Takes a number of at most four bytes, with seven bits in each, off the start of `bytes`.
fn take_number(bytes: &mut &[u8]) -> Result<usize> {
    let mut number = 0;
    for shift in [0, 7, 14, 21] {
        let byte = *bytes.split_off_first().ok_or_else(malformed)?;
        number |= usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(malformed())
}

fn take_bytes<'a>(bytes: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    bytes.split_off(..len).ok_or_else(malformed)
}

/// A move of the cursor in the bases as a number: even ones go forward, and odd ones back.
fn jump_between(cursor: usize, target: usize) -> usize {
    if target >= cursor { 2 * (target - cursor) } else { 2 * (cursor - target) - 1 }
}

fn after_jump(cursor: usize, jump: usize) -> Result<usize> {
    if jump.is_multiple_of(2) {
        Ok(cursor + jump / 2)
    } else {
        cursor.checked_sub(jump.div_ceil(2)).ok_or_else(malformed)
    }
}

/// The `len` bytes at `from` in the bases, laid end to end.
fn stretch_of<'a>(bases: &[&'a [u8]], mut from: usize, len: usize) -> Result<&'a [u8]> {
    for base in bases {
        if from < base.len() {
            return base.get(from..from + len).ok_or_else(malformed);
        }
        from -= base.len();
    }
    Err(malformed())
}

impl<'a> Delta<'a> {
    /// The delta that makes `chunk` from `bases`. The `matches` are in order, and do not overlap.
    pub fn encode(chunk: &[u8], bases: &[ChunkId], matches: &[Match]) -> Vec<u8> {
        let mut instructions = Vec::new();
        let mut literals = Vec::new();
        let mut done = 0;
        let mut cursor = 0;
        for Match { at, from, len } in matches.iter().copied() {
            let literal_len = at - done;
            literals.extend_from_slice(&chunk[done..at]);
            put_number(&mut instructions, literal_len);
            put_number(&mut instructions, jump_between(cursor + literal_len, from));
            put_number(&mut instructions, len);
            done = at + len;
            cursor = from + len;
        }
        literals.extend_from_slice(&chunk[done..]);

        let mut delta = Vec::new();
        put_number(&mut delta, chunk.len());
        put_number(&mut delta, bases.len());
        for base in bases {
            delta.extend(base.prefix().to_be_bytes());
        }
        put_number(&mut delta, instructions.len());
        delta.extend(instructions);
        delta.extend(literals);
        delta
    }

    pub fn parse(mut bytes: &'a [u8]) -> Result<Self> {
        let chunk_len = take_number(&mut bytes)?;
        let base_count = take_number(&mut bytes)?;
        if !(1..=LARGEST_CHUNK).contains(&chunk_len) || !(1..=MOST_BASES).contains(&base_count) {
            return Err(malformed());
        }
        let (prefixes, _) = take_bytes(&mut bytes, 8 * base_count)?.as_chunks();
        let instructions_len = take_number(&mut bytes)?;
        let instructions = take_bytes(&mut bytes, instructions_len)?;
        Ok(Self { chunk_len, prefixes, instructions, literals: bytes })
    }

    /// The [prefix](ChunkId::prefix) of each base's id.
    pub fn base_prefixes(&self) -> impl Iterator<Item = u64> {
        self.prefixes.iter().map(|prefix| u64::from_be_bytes(*prefix))
    }

    /// Appends the chunk to `out`, which never grows by more than `chunk_len`. The caller must check
    /// the chunk against its id.
    pub fn apply(&self, bases: &[&[u8]], out: &mut Vec<u8>) -> Result<()> {
        let end = out.len() + self.chunk_len;
        let mut append = |bytes: &[u8]| {
            if bytes.len() > end - out.len() {
                return damaged("a delta gives more bytes than its chunk has");
            }
            out.extend_from_slice(bytes);
            Ok(())
        };
        let mut instructions = self.instructions;
        let mut literals = self.literals;
        let mut cursor = 0;
        while !instructions.is_empty() {
            let literal_len = take_number(&mut instructions)?;
            let jump = take_number(&mut instructions)?;
            let copy_len = take_number(&mut instructions)?;
            append(take_bytes(&mut literals, literal_len)?)?;
            cursor = after_jump(cursor + literal_len, jump)?;
            append(stretch_of(bases, cursor, copy_len)?)?;
            cursor += copy_len;
        }
        append(literals)?;
        if out.len() < end {
            return damaged("a delta gives fewer bytes than its chunk has");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BASES: [&[u8]; 2] = [b"0123456789", b"abcdefghij"];

    fn apply(delta: &[u8]) -> Result<Vec<u8>> {
        let mut chunk = Vec::new();
        Delta::parse(delta)?.apply(&BASES, &mut chunk)?;
        Ok(chunk)
    }

    #[test]
    fn a_delta_has_the_bytes_that_the_format_page_gives() {
        let chunk = b"01X34cde12!";
        let matches = [
            Match { at: 0, from: 0, len: 2 },
            Match { at: 3, from: 3, len: 2 },
            Match { at: 5, from: 12, len: 3 },
            Match { at: 8, from: 1, len: 2 },
        ];
        let delta = Delta::encode(chunk, &[ChunkId([0xAA; 32]), ChunkId([0xBB; 32])], &matches);
        let expected =
            "0b 02 aaaaaaaaaaaaaaaa bbbbbbbbbbbbbbbb 0c 000002 010002 000e03 001b02 5821";
        assert_eq!(hex::encode(&delta), expected.replace(' ', ""));
        assert_eq!(apply(&delta).unwrap(), chunk);
    }

    #[test]
    fn a_delta_that_does_not_fit_its_bases_or_its_length_is_damage() {
        let with = |rest: &[u8]| [&[4, 1][..], &[0; 8], rest].concat();
        assert_eq!(apply(&with(&[3, 0, 2, 4])).unwrap(), b"1234");
        for (what, delta) in [
            ("a copy across two bases", with(&[3, 0, 16, 4])),
            ("a copy after the bases", with(&[3, 0, 40, 4])),
            ("a copy before the bases", with(&[3, 0, 1, 4])),
            ("too long a copy", with(&[3, 0, 0, 5])),
            ("too short a copy", with(&[3, 0, 0, 3])),
            ("missing literals", with(&[3, 2, 0, 2, b'x'])),
            ("spare literals", with(&[3, 0, 0, 4, b'x'])),
            ("half an instruction", with(&[2, 0, 0])),
            ("too long a number", with(&[0x80, 0x80, 0x80, 0x80, 0])),
            ("no base", vec![1, 0, 0, b'x']),
            ("too large a chunk", [&[0xFF, 0xFF, 0xFF, 0x7F, 1][..], &[0; 9]].concat()),
        ] {
            assert!(apply(&delta).is_err_and(|error| error.is_damage()), "{what}");
        }
    }
}
