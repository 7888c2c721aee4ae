//! Reads and writes bits in deflate's order: the lowest of each byte first.

use serde::{Deserialize, Serialize};

use crate::common::ByteString;

/// Some bits, as they stood in a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bits {
    pub len: u32,
    pub bytes: ByteString,
}

/// Past the end it reads zeros, so ask [`BitReader::has_overrun`] before relying on what it gave.
#[derive(Clone)]
pub struct BitReader<'a> {
    data: &'a [u8],
    /// In bits.
    pub position: usize,
}

impl<'a> BitReader<'a> {
    pub fn new(data: &'a [u8], position: usize) -> Self {
        Self { data, position }
    }

    /// The next 57 bits or more.
    #[inline]
    pub fn peek(&self) -> u64 {
        let rest = self.data.get(self.position / 8..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(bytes) => u64::from_le_bytes(*bytes),
            None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        word >> (self.position % 8)
    }

    /// The next `count` bits, at most 32, as a number.
    #[inline]
    pub fn take(&mut self, count: u32) -> usize {
        let value = self.peek() & ((1 << count) - 1);
        self.position += count as usize;
        value as usize
    }

    /// The next `len` bytes, from a position at the start of one.
    pub fn take_bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        let start = self.position / 8;
        self.position += 8 * len;
        self.data.get(start..start + len)
    }

    pub fn skip_to_next_byte(&mut self) {
        self.position = self.position.next_multiple_of(8);
    }

    pub fn has_overrun(&self) -> bool {
        self.position > 8 * self.data.len()
    }

    /// The bits from `start` up to the position.
    pub fn bits_since(&self, start: usize) -> Bits {
        let mut again = Self::new(self.data, start);
        let mut bytes = Vec::new();
        while again.position < self.position {
            bytes.push(again.take((self.position - again.position).min(8) as u32) as u8);
        }
        Bits { len: (self.position - start) as u32, bytes: ByteString(bytes) }
    }
}

#[derive(Default)]
pub struct BitWriter {
    bytes: Vec<u8>,
    /// The bits that are not in `bytes` yet. There are fewer than 32.
    waiting: u64,
    waiting_len: u32,
}

impl BitWriter {
    /// Writes a `value` that has no more than `count` bits, and those at most 32.
    #[inline]
    pub fn put(&mut self, value: u32, count: u32) {
        self.waiting |= u64::from(value) << self.waiting_len;
        self.waiting_len += count;
        if self.waiting_len >= 32 {
            self.bytes.extend_from_slice(&(self.waiting as u32).to_le_bytes());
            self.waiting >>= 32;
            self.waiting_len -= 32;
        }
    }

    /// Returns `None` if `bits` has not as many bytes as its length calls for.
    pub fn put_bits(&mut self, bits: &Bits) -> Option<()> {
        if bits.bytes.len() != bits.len.div_ceil(8) as usize {
            return None;
        }
        let mut left = bits.len;
        for &byte in bits.bytes.iter() {
            let count = left.min(8);
            self.put(u32::from(byte) & ((1 << count) - 1), count);
            left -= count;
        }
        Some(())
    }

    /// Returns `None` if the latest byte is incomplete.
    pub fn put_bytes(&mut self, bytes: &[u8]) -> Option<()> {
        self.flush_whole_bytes();
        (self.waiting_len == 0).then(|| self.bytes.extend_from_slice(bytes))
    }

    fn flush_whole_bytes(&mut self) {
        while self.waiting_len >= 8 {
            self.bytes.push(self.waiting as u8);
            self.waiting >>= 8;
            self.waiting_len -= 8;
        }
    }

    /// All that has been written, without an incomplete last byte.
    pub fn into_whole_bytes(mut self) -> Vec<u8> {
        self.flush_whole_bytes();
        self.bytes
    }
}
