//! Reads blobs out of restic's packs, and checks each against its id.

use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;

use super::id::ResticId;
use super::index::{BlobCopy, Index};
use super::repository::{LARGEST_DOCUMENT, ResticRepository, decompress};
use super::tree::{Node, parse_tree};
use crate::error::{Result, damaged};
use crate::runtime::memory;

/// The trees of one backup lie together, so a remote pack is read in pages of this size for them.
const TREE_PAGE_BYTES: u64 = 256 << 10;
const CACHED_TREE_PAGES: NonZeroUsize =
    NonZeroUsize::new(memory::RESTIC_TREE_PAGES / TREE_PAGE_BYTES as usize).unwrap();

/// A blob, and the copy of it that is tried first.
#[derive(Clone, Copy)]
pub(super) struct Blob {
    pub id: ResticId,
    pub copy: BlobCopy,
}

/// The blobs of a repository.
#[derive(Clone, Copy)]
pub(super) struct Blobs<'a> {
    pub source: &'a ResticRepository,
    pub index: &'a Index,
}

impl Blobs<'_> {
    pub fn find(&self, id: &ResticId) -> Result<Blob> {
        Ok(Blob { id: *id, copy: self.index.first_copy(id)? })
    }

    fn read_stored(&self, pack_number: u32, offset: u64, len: u64) -> Result<Vec<u8>> {
        self.source.read_pack(self.index.pack(pack_number), offset, len)
    }

    /// Decodes a blob from the bytes of its pack that begin at `start`.
    fn decode(&self, Blob { id, copy }: Blob, stored: &[u8], start: u64) -> Result<Bytes> {
        let from = (u64::from(copy.offset) - start) as usize;
        let Some(sealed) = stored.get(from..from + copy.stored_len as usize) else {
            return damaged("its pack is cut short");
        };
        let mut plain = self.source.key.open(sealed)?;
        if copy.is_compressed() {
            plain = decompress(&plain, copy.plain_len().min(LARGEST_DOCUMENT))?;
        }
        if ResticId::of(&plain) != id || plain.len() as u64 != copy.plain_len() {
            return damaged("its bytes do not match its id and length");
        }
        Ok(plain.into())
    }

    fn read_copy(&self, blob: Blob) -> Result<Bytes> {
        let BlobCopy { pack_number, offset, stored_len, .. } = blob.copy;
        let stored = self.read_stored(pack_number, offset.into(), stored_len.into())?;
        self.decode(blob, &stored, offset.into()).map_err(|error| {
            let pack = self.index.pack(pack_number).short();
            error.within(format_args!("blob {} in restic's pack {pack}", blob.id.short()))
        })
    }

    /// Reads one blob, from any copy that is good.
    fn read(&self, blob: Blob) -> Result<Bytes> {
        let mut result = self.read_copy(blob);
        for copy in self.index.copies_of(&blob.id).filter(|copy| *copy != blob.copy) {
            if !result.as_ref().is_err_and(|error| error.is_damage()) {
                break;
            }
            result = self.read_copy(Blob { copy, ..blob });
        }
        result
    }

    /// Reads blobs of one pack, which come sorted by their offsets, in one request.
    pub fn read_together(&self, blobs: &[Blob]) -> Vec<Result<Bytes>> {
        let Some(Blob { copy: first, .. }) = blobs.first() else { return Vec::new() };
        let start = u64::from(first.offset);
        let end = blobs.iter().map(|blob| blob.copy.end()).max().unwrap_or(start);
        let stored = match self.read_stored(first.pack_number, start, end - start) {
            Ok(stored) => stored,
            // One by one, more may be readable.
            Err(error) if error.is_damage() => Vec::new(),
            Err(error) => return vec![Err(error); blobs.len()],
        };
        let decode = |blob: &Blob| self.decode(*blob, &stored, start).or_else(|_| self.read(*blob));
        blobs.iter().map(decode).collect()
    }
}

#[derive(PartialEq, Eq, Hash)]
struct PageKey {
    pack_number: u32,
    start: u64,
}

/// Reads the blobs of trees, with few requests to a remote store.
pub(super) struct TreeBlobs<'a> {
    pub blobs: Blobs<'a>,
    pages: LruCache<PageKey, Vec<u8>>,
}

impl<'a> TreeBlobs<'a> {
    pub fn new(blobs: Blobs<'a>) -> Self {
        Self { blobs, pages: LruCache::new(CACHED_TREE_PAGES) }
    }

    /// The nodes of a tree, sorted by name.
    pub fn read(&mut self, id: &ResticId) -> Result<Vec<Node>> {
        let json = self.read_json(id)?;
        parse_tree(&json)
            .map_err(|error| error.within(format_args!("restic's tree {}", id.short())))
    }

    fn read_json(&mut self, id: &ResticId) -> Result<Bytes> {
        let blobs = self.blobs;
        let blob = blobs.find(id)?;
        let BlobCopy { pack_number, offset, .. } = blob.copy;
        let start = u64::from(offset) / TREE_PAGE_BYTES * TREE_PAGE_BYTES;
        let is_within_page = blob.copy.end() <= start + TREE_PAGE_BYTES;
        if !blobs.source.is_remote() || !is_within_page {
            return blobs.read(blob);
        }
        let read_page = || blobs.read_stored(pack_number, start, TREE_PAGE_BYTES);
        let page = self.pages.try_get_or_insert(PageKey { pack_number, start }, read_page);
        match page.and_then(|page| blobs.decode(blob, page, start)) {
            Err(error) if error.is_damage() => blobs.read(blob),
            result => result,
        }
    }
}
