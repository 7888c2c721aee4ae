//! A blocked Bloom filter: it answers "certainly new" for a chunk with one read of memory.

const BITS_PER_KEY: u64 = 12;
pub(super) const BLOCK_LEN: usize = 32;

pub(super) type Block = [u8; BLOCK_LEN];

pub(super) fn blocks_for(keys: u64) -> u64 {
    (keys * BITS_PER_KEY).div_ceil(8 * BLOCK_LEN as u64).max(1)
}

/// Which of `blocks` equal parts a key falls into. It rises with the key, so a filter can be
/// written in pieces from sorted keys.
pub(super) fn block_of(key: u64, blocks: u64) -> usize {
    ((u128::from(key) * u128::from(blocks)) >> 64) as usize
}

/// One bit in each 32-bit word of a block, as (byte, mask), from the key's low 40 bits.
fn bits(key: u64) -> impl Iterator<Item = (usize, u8)> {
    (0..8).map(move |word| {
        let bit = (key >> (5 * word)) as usize & 31;
        (4 * word + bit / 8, 1 << (bit % 8))
    })
}

pub(super) fn insert(block: &mut Block, key: u64) {
    for (byte, mask) in bits(key) {
        block[byte] |= mask;
    }
}

pub(super) fn may_contain(filter: &[Block], key: u64) -> bool {
    let block = &filter[block_of(key, filter.len() as u64)];
    bits(key).fold(0, |missing, (byte, mask)| missing | (mask & !block[byte])) == 0
}
