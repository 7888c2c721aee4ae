//! The parity file of a pack: Reed-Solomon shards between two copies of the shards' checksums.

mod code;
mod setting;
#[cfg(test)]
mod tests;

use bytes::{Buf, BufMut};
pub use setting::Parity;

use crate::error::{Result, damaged, refused};
use crate::repo::{PackId, content_name};

/// The size of a disk's sector, so that a bad one costs one shard.
pub const SHARD_BYTES: usize = 4096;
/// The code has room for 65,536 shards, of which half may be the pack's.
const MOST_SHARDS: usize = 1 << 15;
pub const LARGEST_PARITY_FILE: u64 = ((MOST_SHARDS + 256) * SHARD_BYTES) as u64;

const MAGIC: &[u8; 4] = b"SQBR";
const CHECKSUM_LEN: usize = 4;
/// The magic, the pack's id, its size, the number of parity shards, and a checksum.
const HEADER_LEN: usize = 4 + 32 + 4 + 4 + CHECKSUM_LEN;

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    crc32fast::hash(bytes).to_le_bytes()
}

/// The two numbers from which the place of everything in a parity file follows.
#[derive(Clone, Copy)]
struct Layout {
    pack_size: usize,
    parity_shards: usize,
}

impl Layout {
    fn data_shards(self) -> usize {
        self.pack_size.div_ceil(SHARD_BYTES)
    }

    fn is_possible(self) -> bool {
        [self.data_shards(), self.parity_shards]
            .iter()
            .all(|count| (1..=MOST_SHARDS).contains(count))
    }

    fn checksums_len(self) -> usize {
        (self.data_shards() + self.parity_shards) * CHECKSUM_LEN
    }

    fn shards_start(self) -> usize {
        (HEADER_LEN + self.checksums_len()).next_multiple_of(SHARD_BYTES)
    }

    fn shards_end(self) -> usize {
        self.shards_start() + self.parity_shards * SHARD_BYTES
    }

    fn file_len(self) -> usize {
        self.shards_end() + self.checksums_len() + HEADER_LEN
    }

    fn header(self, id: PackId) -> Vec<u8> {
        let mut header = [&MAGIC[..], &id.0].concat();
        header.put_u32_le(self.pack_size as u32);
        header.put_u32_le(self.parity_shards as u32);
        header.extend(checksum(&header));
        header
    }

    fn from_header(id: PackId, header: &[u8; HEADER_LEN]) -> Option<Self> {
        let mut numbers = &header[MAGIC.len() + id.0.len()..];
        let pack_size = numbers.get_u32_le() as usize;
        let parity_shards = numbers.get_u32_le() as usize;
        let layout = Self { pack_size, parity_shards };
        (layout.is_possible() && layout.header(id) == header).then_some(layout)
    }

    fn encode(self, id: PackId, pack: &[u8]) -> Result<Vec<u8>> {
        if !self.is_possible() {
            return refused(format!("pack {id} is too large to have parity"));
        }
        let (whole, rest) = pack.as_chunks::<SHARD_BYTES>();
        let mut padded = [0; SHARD_BYTES];
        padded[..rest.len()].copy_from_slice(rest);
        let data: Vec<&code::Shard> =
            whole.iter().chain([&padded]).take(self.data_shards()).collect();
        let parity = code::encode(&data, self.parity_shards)?;
        let checksums: Vec<u8> =
            data.iter().copied().chain(&parity).flat_map(|shard| checksum(shard)).collect();

        let mut file = Vec::with_capacity(self.file_len());
        file.extend(self.header(id));
        file.extend(&checksums);
        file.resize(self.shards_start(), 0);
        file.extend(parity.as_flattened());
        file.extend(checksums);
        file.extend(self.header(id));
        Ok(file)
    }
}

impl Parity {
    fn layout(self, pack_size: usize) -> Layout {
        Layout { pack_size, parity_shards: self.shards_for(pack_size.div_ceil(SHARD_BYTES)) }
    }

    /// The parity file of a pack.
    pub fn encode(self, id: PackId, pack: &[u8]) -> Result<Vec<u8>> {
        self.layout(pack.len()).encode(id, pack)
    }

    /// The size of that file.
    pub fn file_size(self, pack_size: u64) -> u64 {
        self.layout(pack_size as usize).file_len() as u64
    }
}

/// What has been read of a parity file. Any part of it but one header may be damaged or cut off.
pub struct ParityFile<'a> {
    id: PackId,
    layout: Layout,
    bytes: &'a [u8],
}

impl<'a> ParityFile<'a> {
    pub fn parse(id: PackId, bytes: &'a [u8]) -> Result<Self> {
        let mut headers = [bytes.first_chunk(), bytes.last_chunk()].into_iter().flatten();
        match headers.find_map(|header| Layout::from_header(id, header)) {
            Some(layout) => Ok(Self { id, layout, bytes }),
            None => damaged("neither of its headers is good"),
        }
    }

    /// The most sectors of the pack that it could make up for.
    pub fn shard_count(&self) -> usize {
        self.layout.parity_shards
    }

    /// Whether it is, byte for byte, a parity file of this pack.
    pub fn is_exactly_for(&self, pack: &[u8]) -> bool {
        pack.len() == self.layout.pack_size
            && self.bytes.len() == self.layout.file_len()
            && self.layout.encode(self.id, pack).is_ok_and(|file| file == self.bytes)
    }

    /// Whether a shard matches either copy of its checksum. The pack's shards are numbered first.
    fn is_good(&self, number: usize, shard: &[u8]) -> bool {
        let actual = checksum(shard);
        let listed =
            |list_start: usize| self.bytes.get(list_start + number * CHECKSUM_LEN..)?.first_chunk();
        [HEADER_LEN, self.layout.shards_end()]
            .into_iter()
            .any(|start| listed(start) == Some(&actual))
    }

    /// Turns what is left of the pack into its very bytes, or gives `None` if too much is lost.
    pub fn mend(&self, mut pack: Vec<u8>) -> Option<Vec<u8>> {
        let data_shards = self.layout.data_shards();
        pack.truncate(self.layout.pack_size);
        pack.resize(data_shards * SHARD_BYTES, 0);
        let data = pack.as_chunks_mut::<SHARD_BYTES>().0;
        let is_lost: Vec<bool> =
            data.iter().enumerate().map(|(number, shard)| !self.is_good(number, shard)).collect();

        let stored = self.bytes.get(self.layout.shards_start()..).unwrap_or_default();
        let mut parity: Vec<Option<&code::Shard>> = vec![None; self.layout.parity_shards];
        for (number, (slot, shard)) in
            parity.iter_mut().zip(stored.as_chunks::<SHARD_BYTES>().0).enumerate()
        {
            *slot = self.is_good(data_shards + number, &shard[..]).then_some(shard);
        }

        code::restore(data, &is_lost, &parity).ok()?;
        pack.truncate(self.layout.pack_size);
        (content_name(&pack) == self.id.0).then_some(pack)
    }
}
