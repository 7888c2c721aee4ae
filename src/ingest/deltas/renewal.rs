//! Decides when a chunk that has a delta is stored whole all the same, to be a fresh base.
//!
//! A delta repeats all changes since its bases, so each night pays again for the earlier ones. A fresh
//! base is due once those payments have added up to its own size. Nothing records them. So each night
//! a chunk is renewed by lot, with a chance of that night's payment over its size, which comes to the
//! same on average.

use super::fetch::BaseFetcher;
use super::guide::Guide;
use crate::error::Result;
use crate::repo::{Candidate, ChunkId, DeltaEncoder, Frame};

/// A delta of less than one in this many of its chunk's bytes is never worth a look.
const LARGE_SHARE: u64 = 8;

fn is_large(delta_len: u64, chunk_len: u64) -> bool {
    delta_len * LARGE_SHARE > chunk_len
}

/// Whether a frame of deltas is worth reading to judge the bases of its large ones.
fn has_mostly_large_deltas(frame: &Frame) -> bool {
    let mut large_len = 0;
    for (delta, chunk) in frame.contents.deltas.iter().zip(&frame.contents.chunks) {
        if is_large(delta.len.into(), chunk.len.into()) {
            large_len += u64::from(delta.len);
        }
    }
    large_len > frame.raw_len / 2
}

/// A new chunk for which a delta has been found.
pub(super) struct Applicant<'c> {
    pub id: ChunkId,
    pub chunk: &'c [u8],
    pub delta_len: u64,
}

impl Applicant<'_> {
    /// Whether it is to be stored whole. The `guide` is still at its start.
    pub fn is_renewed(
        &self,
        guide: &Guide,
        fetcher: &mut BaseFetcher<'_>,
        encoder: &mut DeltaEncoder,
    ) -> Result<bool> {
        let chunk_len = self.chunk.len() as u64;
        let lot = self.id.prefix() % chunk_len;
        if !is_large(self.delta_len, chunk_len) || lot >= self.delta_len {
            return Ok(false);
        }
        // Data that changes this much every night would gain nothing from a fresh base.
        let last_version = last_version(guide, chunk_len, fetcher)?;
        let Some(fresh) = encoder.encode(self.chunk, &last_version, 0) else { return Ok(false) };
        let payment = self.delta_len.saturating_sub(fresh.bytes.len() as u64);
        Ok(lot < payment)
    }
}

/// The earlier version's own chunks around the next `len` bytes. There are none unless some are
/// deltas, since the bases are fresh otherwise.
fn last_version(guide: &Guide, len: u64, fetcher: &mut BaseFetcher<'_>) -> Result<Vec<Candidate>> {
    let mut copies = Vec::new();
    for id in guide.ids_around(len) {
        copies.extend(fetcher.trees.repository.locate(&id)?);
    }
    copies.retain(|copy| copy.can_be_base() || has_mostly_large_deltas(&copy.frame));
    let mut chunks = Vec::new();
    if copies.iter().any(|copy| copy.is_delta()) {
        for copy in copies {
            let id = copy.entry().id;
            chunks.extend(fetcher.get_chunk(&copy)?.map(|data| Candidate { id, data }));
        }
    }
    Ok(chunks)
}
