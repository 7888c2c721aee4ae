//! Reads one file into the pipeline, to be unpacked.

use std::fs::File;
use std::io::{self, Read};

use bytes::Bytes;

use super::blocks::{OpenFile, Part, Parts, ReadAt, next_data};
use super::file::add_to_hash;
use crate::error::Result;
use crate::ingest::{Feed, PieceReader};
use crate::snapshot::{Body, Entry};
use crate::sys::Status;
use crate::unpack::{HEAD_LEN, Scout, is_worth_unpacking};

/// For a smaller file, the trial of a [`Scout`] could cost more than it saves.
const SMALLEST_SCOUTED: u64 = 4 << 20;

/// How to go about a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unpacking {
    Off,
    /// It is fed as it is, which is quicker, and begun again if it turns out to have a stream.
    IfStreamIsFound,
    FromStart,
}

impl Unpacking {
    /// For a file that a pattern has chosen. `before` is its earlier version.
    pub fn of_chosen(status: &Status, before: Option<&Entry>) -> Self {
        let was_unpacked = before.is_some_and(|it| matches!(it.body, Body::UnpackedFile(_)));
        if was_unpacked || status.size < SMALLEST_SCOUTED {
            Self::FromStart
        } else {
            Self::IfStreamIsFound
        }
    }
}

/// Whether a file has no holes, and begins as one that is worth unpacking.
pub(super) fn suits_unpacking(file: &File, status: &Status) -> bool {
    let mut head = Vec::new();
    let mut start = ReadAt { file, offset: 0 }.take(HEAD_LEN as u64);
    next_data(file, status, 0) == (0..status.size)
        && start.read_to_end(&mut head).is_ok()
        && is_worth_unpacking(&head)
}

/// The status of a file that suits unpacking. No hole need be looked for in it.
fn without_holes(status: &Status) -> Status {
    Status { sparse: false, ..*status }
}

/// Feeds a file as it is, up to the size in `status`, and returns its status afterwards. But at a
/// stream that can be unpacked, it stops and returns `None`.
pub(super) fn feed_until_stream(
    feed: &mut Feed<'_>,
    open: &OpenFile<'_>,
    status: &Status,
) -> Result<Option<io::Result<Status>>> {
    let status = without_holes(status);
    let mut parts = Parts::new(open, &status, feed, 0);
    let mut scout = Scout::default();
    let mut offset = 0;
    loop {
        let (block, is_last) = match parts.next()? {
            Ok(Part::Data { block, is_last }) => (block, is_last),
            Ok(Part::Hole(_) | Part::End { .. }) => return Ok(Some(Status::of(&open.file))),
            Err(error) => return Ok(Some(Err(error))),
        };
        offset += block.data().len() as u64;
        match scout.finds_stream(block.data(), ReadAt { file: &open.file, offset }) {
            Ok(false) => feed.block(block, is_last)?,
            Ok(true) => return Ok(None),
            Err(error) => return Ok(Some(Err(error))),
        }
    }
}

/// Feeds a file unpacked, up to the size in `status`, and returns its status afterwards.
pub(super) fn feed_unpacked(
    feed: &mut Feed<'_>,
    open: &OpenFile<'_>,
    status: &Status,
    mut hasher: Option<&mut blake3::Hasher>,
) -> Result<io::Result<Status>> {
    let status = without_holes(status);
    let mut parts = Parts::new(open, &status, feed, 0);
    // Where the data stops, it gives what this function is to return.
    let next_piece = || -> Result<Bytes, Result<io::Result<Status>>> {
        let part = match parts.next() {
            Ok(Ok(part)) => part,
            Ok(Err(of_file)) => return Err(Ok(Err(of_file))),
            Err(of_run) => return Err(Err(of_run)),
        };
        if let Some(hasher) = &mut hasher {
            add_to_hash(hasher, &part);
        }
        match part {
            Part::Data { block, .. } => Ok(block.share()),
            Part::Hole(_) | Part::End { .. } => Err(Ok(Status::of(&open.file))),
        }
    };
    let mut reader = PieceReader::new(next_piece);
    let fed = feed.unpack(&mut reader)?;
    reader.finish(fed)?
}
