//! Reads one file into the pipeline, skipping its holes, and notices if it changes meanwhile.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use super::blocks::{OpenFile, Part, Parts, ReadAt};
use super::unpacked::{Unpacking, feed_unpacked, feed_until_stream, suits_unpacking};
use crate::common::ByteString;
use crate::error::{Result, unless_damaged};
use crate::fs::chattr;
use crate::ingest::Feed;
use crate::repo::{ChunkKind, TreeReader};
use crate::runtime::memory;
use crate::snapshot::{Body, Content, Entry, Extents, FileHead, Flags};
use crate::sys::{Handle, Status};

/// A file that keeps changing is tried three times up to this size, and twice above it.
const SMALL_FILE: u64 = 64 << 20;
/// A checkpoint keeps no part of a smaller file.
const SMALLEST_RESUMED: u64 = 1 << 20;
/// A file may hold this much more than it claims, plus this many times its claim. Some files in
/// `/proc` have no end.
const UNCLAIMED_BYTES: u64 = 64 << 20;
const UNCLAIMED_FACTOR: u64 = 16;

/// A file whose data has been fed.
pub(super) struct FedFile {
    /// Its entry, still without content.
    pub entry: Entry,
    pub status: Status,
    /// Why it is worth keeping, but not to be trusted.
    pub flaw: Option<String>,
}

pub(super) fn add_to_hash(hasher: &mut blake3::Hasher, part: &Part) {
    match part {
        Part::Hole(len) => hasher.update(&len.to_le_bytes()),
        Part::Data { block, .. } => hasher.update(block.data()),
        Part::End { .. } => hasher,
    };
}

fn announce(feed: &mut Feed<'_>, status: &Status, name: &ByteString, unpacks: bool) -> Result<()> {
    if status.size < SMALLEST_RESUMED {
        return Ok(());
    }
    let entry = status.entry(name.clone(), Body::File(Content::default()));
    // Plain content is not the start of the file. Without the size, no later run takes it for that.
    feed.begin_file(FileHead { entry, size: if unpacks { 0 } else { status.size } })
}

/// Feeds the `start` of a file of this `size`, as far as the repository still has it. Returns how far
/// that is. A cut depends only on the data since the one before, so the rest is cut as it would have
/// been.
fn feed_stored_start(feed: &mut Feed<'_>, start: &Content, size: u64) -> Result<u64> {
    let repository = feed.repository();
    let mut trees = TreeReader::with_cache_limit(repository, memory::SHARED_TREE_FRAMES)?;
    let mut extents = Extents::new(start);
    let mut fed = 0;
    while let Some((_, extent)) = unless_damaged(extents.next(&mut trees))?.flatten() {
        let is_stored = match &extent.id {
            Some(id) => repository.has_sound_copy(ChunkKind::Data, id)?,
            None => true,
        };
        if !is_stored || extent.len > size - fed {
            break;
        }
        feed.stored(extent)?;
        fed += extent.len;
    }
    Ok(fed)
}

/// Feeds the file from `offset` up to the size in `status`. Returns whether it was that long: it may have shrunk,
/// or be in `/sys`.
fn feed_claimed(
    feed: &mut Feed<'_>,
    open: &OpenFile<'_>,
    status: &Status,
    offset: u64,
    mut hasher: Option<&mut blake3::Hasher>,
) -> Result<io::Result<bool>> {
    let mut parts = Parts::new(open, status, feed, offset);
    loop {
        let part = match parts.next()? {
            Ok(part) => part,
            Err(error) => return Ok(Err(error)),
        };
        if let Some(hasher) = &mut hasher {
            add_to_hash(hasher, &part);
        }
        match part {
            Part::Hole(len) => feed.hole(len)?,
            Part::Data { block, is_last } => feed.block(block, is_last)?,
            Part::End { is_whole } => return Ok(Ok(is_whole)),
        }
    }
}

/// The hash that [`feed_claimed`] would give now, unless the file cannot be read.
fn hash_claimed(feed: &Feed<'_>, open: &OpenFile<'_>, status: &Status) -> Option<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    let mut parts = Parts::new(open, status, feed, 0);
    while !feed.abandoned().is_requested() {
        match parts.next().ok()?.ok()? {
            Part::End { .. } => return Some(hasher.finalize()),
            part => add_to_hash(&mut hasher, &part),
        }
    }
    None
}

fn has_unclaimed(file: &File, status: &Status) -> bool {
    !file.read_at(&mut [0], status.size).is_ok_and(|count| count == 0)
}

/// Feeds what lies past the size that the file claims, as on `/proc` and some network file systems.
/// A file that has grown is left at that size, so that it cannot hold the backup for ever.
fn feed_unclaimed(feed: &mut Feed<'_>, file: &File, status: &Status) -> Result<io::Result<()>> {
    // Enough for most files in `/proc`, some of which must be read in one go.
    let mut first = [0; 4096];
    let count = match file.read_at(&mut first, status.size) {
        Ok(0) => return Ok(Ok(())),
        Ok(count) => count,
        Err(error) => return Ok(Err(error)),
    };
    if !Status::of(file).is_ok_and(|now| now.same_version(status)) {
        return Ok(Ok(()));
    }
    let rest = ReadAt { file, offset: status.size + count as u64 };
    let limit = status.size.saturating_mul(UNCLAIMED_FACTOR).saturating_add(UNCLAIMED_BYTES);
    Ok(match feed.data(&mut first[..count].chain(rest), limit)? {
        Ok(fed) if fed == limit => Err(io::Error::other(format!(
            "it claims to have {} bytes, but has no end",
            status.size
        ))),
        fed => fed.map(drop),
    })
}

/// Feeds the file from `offset` to its end, and returns its status afterwards.
fn feed_once(
    feed: &mut Feed<'_>,
    open: &OpenFile<'_>,
    status: &Status,
    offset: u64,
    hasher: Option<&mut blake3::Hasher>,
) -> Result<io::Result<Status>> {
    let fed = match feed_claimed(feed, open, status, offset, hasher)? {
        Ok(true) => feed_unclaimed(feed, &open.file, status)?,
        other => other.map(drop),
    };
    Ok(fed.and_then(|()| Status::of(&open.file)))
}

/// Feeds a regular file, of which the `start` need not be read. The inner error is the file's, and nothing of it is then kept.
pub(super) fn feed_file(
    feed: &mut Feed<'_>,
    open: &OpenFile<'_>,
    opened: Status,
    name: &ByteString,
    mut start: Option<&Content>,
    mut unpacking: Unpacking,
) -> Result<io::Result<FedFile>> {
    let tries = if opened.size <= SMALL_FILE { 3 } else { 2 };
    let mut status = opened;
    let mut tried = 0;
    loop {
        let xattrs = Handle::Open(open.file.as_fd()).xattrs();
        let unpacks = unpacking != Unpacking::Off && suits_unpacking(&open.file, &status);
        announce(feed, &status, name, unpacks)?;
        // It is good for the first try only.
        let offset = match start.take().filter(|_| !unpacks) {
            Some(start) => feed_stored_start(feed, start, status.size)?,
            None => 0,
        };
        // Only a file that is known to be changing is worth a hash.
        let mut hasher = (tried > 0).then(blake3::Hasher::new);
        let fed = if !unpacks {
            Some(feed_once(feed, open, &status, offset, hasher.as_mut())?)
        } else if unpacking == Unpacking::IfStreamIsFound && tried == 0 {
            feed_until_stream(feed, open, &status)?
        } else {
            Some(feed_unpacked(feed, open, &status, hasher.as_mut())?)
        };
        let after = match fed {
            Some(Ok(after)) => after,
            Some(Err(error)) => return feed.discard().map(|()| Err(error)),
            None => {
                unpacking = Unpacking::FromStart;
                feed.discard()?;
                continue;
            }
        };
        // Only the other way reads what lies past the size that a file claims.
        if unpacks && after.same_version(&status) && has_unclaimed(&open.file, &status) {
            unpacking = Unpacking::Off;
            feed.discard()?;
            continue;
        }
        tried += 1;

        // A log only grows. What was read of it is sound if a second reading gives the same.
        let is_growing = after.size > opened.size && after.size >= status.size;
        let reads_alike =
            |hasher: blake3::Hasher| hash_claimed(feed, open, &status) == Some(hasher.finalize());
        let is_sound = after.same_version(&status) || is_growing && hasher.is_some_and(reads_alike);
        // A second reading that was given up says nothing of the file.
        feed.check_cancel()?;
        if !is_sound && tried < tries {
            feed.discard()?;
            status = after;
            continue;
        }

        let flaw = match &xattrs {
            _ if !is_sound => Some("it changed while it was read; what was read is kept".into()),
            Err(error) => Some(format!("cannot read its extended attributes: {error}")),
            Ok(_) => None,
        };
        let mut entry = status.entry(name.clone(), Body::File(Content::default()));
        entry.xattrs = xattrs.unwrap_or_default();
        entry.flags.set(chattr::flags_of(&open.file, &status));
        return Ok(Ok(FedFile { entry, status, flaw }));
    }
}

/// Feeds a block device, whose status tells nothing of whether its content has changed.
pub(super) fn feed_device(
    feed: &mut Feed<'_>,
    device: &OpenFile<'_>,
    status: Status,
    name: &ByteString,
) -> Result<io::Result<FedFile>> {
    announce(feed, &status, name, false)?;
    let error = match feed_claimed(feed, device, &status, 0, None)? {
        Ok(true) => {
            let mut entry = status.entry(name.clone(), Body::File(Content::default()));
            entry.flags.set(Flags::DEVICE_CONTENT);
            return Ok(Ok(FedFile { entry, status, flaw: None }));
        }
        Ok(false) => io::Error::other("the device ended before its size"),
        Err(error) => error,
    };
    feed.discard()?;
    Ok(Err(error))
}
