//! Finds the blobs of a restic repository, by its index and by the packs that the index lacks.

use std::sync::Mutex;

use bytes::Buf;
use foldhash::{HashMap, HashSet};
use serde::Deserialize;

use super::go::{self, parse_json};
use super::id::ResticId;
use super::keys::OVERHEAD;
use super::repository::{ResticFile, ResticRepository};
use crate::error::{Error, Result, damaged};
use crate::runtime::parallel::{for_each, lock};
use crate::store::FileKind;

/// A pack ends with the length of its header, in this many bytes.
const HEADER_LENGTH_LEN: u64 = 4;
const LARGEST_HEADER: u64 = 32 << 20;

#[derive(Deserialize)]
struct IndexJson {
    #[serde(default, deserialize_with = "go::or_zero")]
    packs: Vec<PackJson>,
}

#[derive(Deserialize)]
struct PackJson {
    id: ResticId,
    #[serde(default, deserialize_with = "go::or_zero")]
    blobs: Vec<BlobJson>,
}

/// Its type is not needed, since a blob is named by its content. So it does not matter that packs
/// of version 1 may hold both trees and data.
#[derive(Deserialize)]
struct BlobJson {
    id: ResticId,
    offset: u32,
    length: u32,
    /// Zero if it is not compressed.
    #[serde(default, deserialize_with = "go::or_zero")]
    uncompressed_length: u32,
}

/// One copy of a blob. It has only the start of the id, which halves the index's memory; whoever
/// reads it checks the whole id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BlobCopy {
    id_prefix: u64,
    /// For [`Index::pack`].
    pub pack_number: u32,
    pub offset: u32,
    pub stored_len: u32,
    uncompressed_len: u32,
}

impl BlobCopy {
    pub fn is_compressed(&self) -> bool {
        self.uncompressed_len > 0
    }

    pub fn plain_len(&self) -> u64 {
        if self.is_compressed() {
            self.uncompressed_len.into()
        } else {
            self.stored_len.saturating_sub(OVERHEAD).into()
        }
    }

    /// Where it ends in its pack.
    pub fn end(&self) -> u64 {
        u64::from(self.offset) + u64::from(self.stored_len)
    }
}

/// Where each blob is.
#[derive(Default)]
pub(super) struct Index {
    packs: Vec<ResticId>,
    pack_numbers: HashMap<ResticId, u32>,
    /// Sorted, once all are loaded.
    copies: Vec<BlobCopy>,
}

impl Index {
    /// Reads the index. A damaged part of it is named, and the packs' own headers stand in for it.
    pub fn load(source: &ResticRepository) -> Result<Self> {
        let index = Mutex::new(Self::default());
        read_each(source, source.list(FileKind::ResticIndex)?, "index", |file| {
            let json = source.read_json(FileKind::ResticIndex, file.id)?;
            let IndexJson { packs } = parse_json(&json)?;
            packs.into_iter().for_each(|pack| lock(&index).add(pack));
            Ok(())
        })?;

        let indexed: HashSet<ResticId> = lock(&index).packs.iter().copied().collect();
        let mut others = source.list(FileKind::ResticPack)?;
        others.retain(|file| !indexed.contains(&file.id));
        read_each(source, others, "pack", |file| {
            let blobs = parse_header(&read_header(source, file)?)?;
            lock(&index).add(PackJson { id: file.id, blobs });
            Ok(())
        })?;

        let mut index = std::mem::take(&mut *lock(&index));
        index.copies.sort_unstable();
        index.copies.dedup();
        Ok(index)
    }

    fn add(&mut self, pack: PackJson) {
        let next_number = self.packs.len() as u32;
        let pack_number = *self.pack_numbers.entry(pack.id).or_insert(next_number);
        if pack_number == next_number {
            self.packs.push(pack.id);
        }
        self.copies.extend(pack.blobs.iter().map(|blob| BlobCopy {
            id_prefix: blob.id.prefix(),
            pack_number,
            offset: blob.offset,
            stored_len: blob.length,
            uncompressed_len: blob.uncompressed_length,
        }));
    }

    pub fn pack(&self, number: u32) -> ResticId {
        self.packs[number as usize]
    }

    pub fn copies_of(&self, id: &ResticId) -> impl Iterator<Item = BlobCopy> {
        let prefix = id.prefix();
        let first = self.copies.partition_point(|copy| copy.id_prefix < prefix);
        self.copies[first..].iter().copied().take_while(move |copy| copy.id_prefix == prefix)
    }

    pub fn first_copy(&self, id: &ResticId) -> Result<BlobCopy> {
        let missing = || Error::damaged(format!("restic's blob {} is missing", id.short()));
        self.copies_of(id).next().ok_or_else(missing)
    }
}

/// Reads files on several threads, and warns of each that is damaged.
fn read_each(
    source: &ResticRepository,
    files: Vec<ResticFile>,
    noun: &str,
    read: impl Fn(ResticFile) -> Result<()> + Sync,
) -> Result<()> {
    let read_or_warn = |(): &mut (), file: ResticFile| match read(file) {
        Err(error) if error.is_damage() => {
            let error = error.within(format_args!("restic's {noun} {}", file.id.short()));
            source.context.reporter.warn(&error.to_string());
            Ok(())
        }
        result => result,
    };
    for_each(source.readers(), files.into_iter(), || Ok(()), read_or_warn)
}

fn read_header(source: &ResticRepository, pack: ResticFile) -> Result<Vec<u8>> {
    let read = |offset, len| source.read_pack(pack.id, offset, len);
    let header_end = pack.size.saturating_sub(HEADER_LENGTH_LEN);
    let Ok(length) = read(header_end, HEADER_LENGTH_LEN)?.try_into() else {
        return damaged("it is cut short");
    };
    let header_len = u64::from(u32::from_le_bytes(length));
    if header_len > header_end.min(LARGEST_HEADER) {
        return damaged("it does not end in a header");
    }
    source.key.open(&read(header_end - header_len, header_len)?)
}

/// The blobs of a pack, which lie end to end in the order of its header.
fn parse_header(mut header: &[u8]) -> Result<Vec<BlobJson>> {
    let mut blobs = Vec::new();
    let mut offset: u32 = 0;
    while header.has_remaining() {
        let blob = take_header_entry(&mut header, offset);
        let blob = blob.ok_or_else(|| Error::damaged("its header is malformed"))?;
        offset = offset.saturating_add(blob.length);
        blobs.push(blob);
    }
    Ok(blobs)
}

fn take_header_entry(header: &mut &[u8], offset: u32) -> Option<BlobJson> {
    // Data and trees are 0 and 1, or 2 and 3 if they are compressed.
    let kind = header.try_get_u8().ok()?;
    let length = header.try_get_u32_le().ok()?;
    let uncompressed_length = match kind {
        0 | 1 => 0,
        2 | 3 => header.try_get_u32_le().ok()?,
        _ => return None,
    };
    let mut id = ResticId([0; 32]);
    header.try_copy_to_slice(&mut id.0).ok()?;
    Some(BlobJson { id, offset, length, uncompressed_length })
}
