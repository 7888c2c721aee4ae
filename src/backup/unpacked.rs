//! Reads one file into the pipeline, to be unpacked.

use std::fs::File;
use std::io::{self, Read};

use bytes::Bytes;

use super::blocks::{OpenFile, Part, Parts, ReadAt, next_data};
use super::file::add_to_hash;
use crate::error::Result;
use crate::ingest::Feed;
use crate::sys::Status;
use crate::unpack::{HEAD_LEN, is_worth_unpacking};

/// Whether a file has no holes, and begins as one that is worth unpacking.
pub(super) fn suits_unpacking(file: &File, status: &Status) -> bool {
    let mut head = Vec::new();
    let mut start = ReadAt { file, offset: 0 }.take(HEAD_LEN as u64);
    next_data(file, status, 0) == (0..status.size)
        && start.read_to_end(&mut head).is_ok()
        && is_worth_unpacking(&head)
}

/// Reads the parts of a file as one stream. The file must have no hole.
struct PartReader<'a, 'h> {
    parts: Parts<'a>,
    hasher: Option<&'h mut blake3::Hasher>,
    unread: Bytes,
}

impl Read for PartReader<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() {
            let part = self.parts.next().map_err(io::Error::other)??;
            if let Some(hasher) = &mut self.hasher {
                add_to_hash(hasher, &part);
            }
            match part {
                Part::Data { block, .. } => self.unread = block.share(),
                Part::Hole(_) => return Err(io::Error::other("it changed while it was read")),
                Part::End { .. } => {}
            }
        }
        let len = self.unread.len().min(buffer.len());
        buffer[..len].copy_from_slice(&self.unread.split_to(len));
        Ok(len)
    }
}

/// Feeds a file unpacked, up to the size in `status`, and returns its status afterwards.
pub(super) fn feed_unpacked(
    feed: &mut Feed<'_>,
    open: &OpenFile<'_>,
    status: &Status,
    hasher: Option<&mut blake3::Hasher>,
) -> Result<io::Result<Status>> {
    // No hole is looked for, since it has none.
    let dense = Status { sparse: false, ..*status };
    let parts = Parts::new(open, &dense, feed, 0);
    let fed = feed.unpack(&mut PartReader { parts, hasher, unread: Bytes::new() })?;
    Ok(fed.and_then(|_| Status::of(&open.file)))
}
