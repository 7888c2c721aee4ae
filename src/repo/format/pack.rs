//! The layout of a pack: salt, frames, table, trailer.

use super::table::{FrameContents, FrameEntry, PackKind, Table};
use crate::error::{Error, Result, damaged};
use crate::repo::keys::crypto::{Keys, Purpose, Salt, Sealer, TAG_LEN, random_bytes};
use crate::repo::{PackId, content_name, record};

const MAGIC: &[u8; 4] = b"SQBP";
pub const SALT_LEN: usize = size_of::<Salt>();
/// Each frame starts with the length of the rest of it.
pub const LENGTH_LEN: usize = 4;
/// What sealing a frame into a pack adds to it.
pub(super) const FRAME_OVERHEAD: usize = LENGTH_LEN + TAG_LEN;
/// The salt again, the sealed table's length and the magic.
pub const TRAILER_LEN: usize = SALT_LEN + 8;
pub const LARGEST_PACK: u64 = 256 << 20;
/// A pack is finished when it has reached either of these.
pub const PACK_BYTES: usize = 16 << 20;
pub const PACK_CHUNKS: usize = 1 << 15;

/// All that is known of a pack without reading its frames.
#[derive(Clone, Debug)]
pub struct PackHeader {
    pub id: PackId,
    pub size: u64,
    pub salt: Salt,
    pub table: Table,
}

impl PackHeader {
    /// How many bytes at a pack's end hold its table and trailer, from any shorter `tail`.
    pub fn tail_len(tail: &[u8]) -> Result<usize> {
        match tail.strip_suffix(MAGIC).and_then(<[u8]>::last_chunk) {
            Some(&len) if u32::from_le_bytes(len) as usize <= record::LARGEST_RECORD => {
                Ok(u32::from_le_bytes(len) as usize + TRAILER_LEN)
            }
            _ => damaged("its trailer is missing"),
        }
    }

    /// Finds, opens and parses the table in `tail`, which is the end of a pack of `size` bytes.
    pub fn decode(keys: &Keys, id: PackId, size: u64, tail: &[u8]) -> Result<Self> {
        let len = Self::tail_len(tail)?;
        let (Some(start), Some(position)) =
            (tail.len().checked_sub(len), size.checked_sub(len as u64))
        else {
            return damaged("it is shorter than its table");
        };
        if size > LARGEST_PACK {
            return damaged("it is larger than any pack may be");
        }
        let (sealed, trailer) = tail[start..].split_at(len - TRAILER_LEN);
        let mut salt = Salt::default();
        salt.copy_from_slice(&trailer[..SALT_LEN]);
        let mut sealed = sealed.to_vec();
        let table = keys.sealer(&salt).open(Purpose::Table, position, &mut sealed)?;
        Ok(Self { id, size, salt, table: Table::decode(table, position)? })
    }
}

/// The length in the pack of the frame that `bytes` starts with.
pub fn stored_len(bytes: &[u8]) -> Option<usize> {
    bytes.first_chunk().and_then(|&len| (u32::from_le_bytes(len) as usize).checked_add(LENGTH_LEN))
}

/// Opens, in place, the frame that was `stored` at `offset`.
pub fn open_frame<'a>(
    sealer: &Sealer,
    kind: PackKind,
    offset: u32,
    stored: &'a mut [u8],
) -> Result<&'a [u8]> {
    match stored.get_mut(LENGTH_LEN..) {
        Some(sealed) => sealer.open(kind.purpose(), offset.into(), sealed),
        None => damaged("it is cut short"),
    }
}

/// The error for data that does not read back as it was just written in memory.
pub fn faulty_hardware() -> Error {
    Error::system(
        "data changed in memory before it was written; this machine's RAM or CPU may be faulty",
    )
}

/// A pack that is being filled with frames, in memory.
pub struct PackBuilder {
    salt: Salt,
    sealer: Sealer,
    bytes: Vec<u8>,
    table: Table,
}

impl PackBuilder {
    /// Starts a pack. `bytes` is an empty buffer to build in.
    pub fn new(keys: &Keys, kind: PackKind, mut bytes: Vec<u8>) -> Result<Self> {
        let salt = random_bytes()?;
        bytes.extend(salt);
        Ok(Self {
            sealer: keys.sealer(&salt),
            salt,
            bytes,
            table: Table { kind, frames: Vec::new() },
        })
    }

    /// Its size so far, without its table.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Given a `scratch` buffer, the sealed frame is opened there and compared with `frame`.
    pub fn add(
        &mut self,
        frame: &[u8],
        contents: FrameContents,
        scratch: Option<&mut Vec<u8>>,
    ) -> Result<()> {
        let offset = self.bytes.len();
        let kind = self.table.kind;
        self.bytes.extend(((frame.len() + TAG_LEN) as u32).to_le_bytes());
        self.bytes.extend_from_slice(frame);
        let tag = self.sealer.seal(
            kind.purpose(),
            offset as u64,
            &mut self.bytes[offset + LENGTH_LEN..],
        )?;
        self.bytes.extend(tag);
        if let Some(scratch) = scratch {
            self.bytes[offset..].clone_into(scratch);
            if open_frame(&self.sealer, kind, offset as u32, scratch).ok() != Some(frame) {
                return Err(faulty_hardware());
            }
        }
        self.table
            .frames
            .push(FrameEntry { stored_len: (self.bytes.len() - offset) as u32, contents });
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= PACK_BYTES || self.table.chunk_count() >= PACK_CHUNKS
    }

    pub fn finish(self, keys: &Keys) -> Result<(PackHeader, Vec<u8>)> {
        let Self { salt, sealer, mut bytes, table } = self;
        let position = bytes.len();
        table.encode_into(&mut bytes)?;
        let tag = sealer.seal(Purpose::Table, position as u64, &mut bytes[position..])?;
        bytes.extend(tag);
        let table_len = (bytes.len() - position) as u32;
        bytes.extend(salt.iter().chain(&table_len.to_le_bytes()).chain(MAGIC));
        // Read back as any other host will read it.
        match PackHeader::decode(keys, PackId(content_name(&bytes)), bytes.len() as u64, &bytes) {
            Ok(header) if header.table == table => Ok((header, bytes)),
            _ => Err(faulty_hardware()),
        }
    }
}
