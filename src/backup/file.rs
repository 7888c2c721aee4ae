//! Reads one file into the pipeline, skipping its holes, and notices if it changes meanwhile.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use crate::common::ByteString;
use crate::error::Result;
use crate::fs::{Handle, Status};
use crate::ingest::Feed;
use crate::runtime::Cancel;
use crate::snapshot::{Body, Content, Entry, Flags};

/// A file that keeps changing is tried three times up to this size, and twice above it.
const SMALL_FILE: u64 = 64 << 20;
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

/// Reads a file from an offset on, and hashes what it reads if it is given a hasher.
struct ReadAt<'a> {
    file: &'a File,
    offset: u64,
    hasher: Option<&'a mut blake3::Hasher>,
}

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        if let Some(hasher) = &mut self.hasher {
            hasher.update(&buffer[..count]);
        }
        Ok(count)
    }
}

/// The next stretch of data at or after `offset`, within the size in `status`.
fn next_data(file: &File, status: &Status, offset: u64) -> Range<u64> {
    let size = status.size;
    if !status.sparse {
        return offset..size;
    }
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => size..size,
        Ok(start) if start >= offset => {
            let hole = rustix::fs::seek(file, SeekFrom::Hole(start));
            let end = hole.ok().filter(|&end| end > start).unwrap_or(size);
            start.min(size)..end.min(size)
        }
        // The file system cannot tell.
        _ => offset..size,
    }
}

/// Feeds the file up to the size in `status`. Returns whether it was that long: it may have shrunk,
/// or be in `/sys`.
fn feed_claimed(
    feed: &mut Feed<'_>,
    file: &File,
    status: &Status,
    mut hasher: Option<&mut blake3::Hasher>,
) -> Result<io::Result<bool>> {
    let mut offset = 0;
    while offset < status.size {
        let data = next_data(file, status, offset);
        feed.hole(data.start - offset)?;
        if let Some(hasher) = &mut hasher {
            hasher.update(&data.start.to_le_bytes());
        }
        let mut input = ReadAt { file, offset: data.start, hasher: hasher.as_deref_mut() };
        match feed.data(&mut input, data.end - data.start)? {
            Ok(count) if count == data.end - data.start => offset = data.end,
            Ok(_) => return Ok(Ok(false)),
            Err(error) => return Ok(Err(error)),
        }
    }
    Ok(Ok(true))
}

/// The hash that [`feed_claimed`] would give now.
fn hash_claimed(file: &File, status: &Status, cancel: &Cancel) -> io::Result<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    let mut offset = 0;
    while offset < status.size && !cancel.is_requested() {
        let data = next_data(file, status, offset);
        hasher.update(&data.start.to_le_bytes());
        let input = ReadAt { file, offset: data.start, hasher: None };
        hasher.update_reader(input.take(data.end - data.start))?;
        offset = data.end;
    }
    Ok(hasher.finalize())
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
    let rest = ReadAt { file, offset: status.size + count as u64, hasher: None };
    let limit = status.size.saturating_mul(UNCLAIMED_FACTOR).saturating_add(UNCLAIMED_BYTES);
    Ok(match feed.data(&mut first[..count].chain(rest), limit)? {
        Ok(fed) if fed == limit => Err(io::Error::other(format!(
            "it claims to have {} bytes, but has no end",
            status.size
        ))),
        fed => fed.map(drop),
    })
}

/// Feeds the whole file once, and returns its status afterwards.
fn feed_once(
    feed: &mut Feed<'_>,
    file: &File,
    status: &Status,
    hasher: Option<&mut blake3::Hasher>,
) -> Result<io::Result<Status>> {
    let fed = match feed_claimed(feed, file, status, hasher)? {
        Ok(true) => feed_unclaimed(feed, file, status)?,
        other => other.map(drop),
    };
    Ok(fed.and_then(|()| Status::of(file)))
}

/// Feeds a regular file. The inner error is the file's, and nothing of it is then kept.
pub(super) fn feed_file(
    feed: &mut Feed<'_>,
    file: &File,
    opened: Status,
    name: &ByteString,
) -> Result<io::Result<FedFile>> {
    let tries = if opened.size <= SMALL_FILE { 3 } else { 2 };
    let mut status = opened;
    let mut tried = 0;
    loop {
        let xattrs = Handle::Open(file.as_fd()).xattrs();
        // Only a file that is known to be changing is worth a hash.
        let mut hasher = (tried > 0).then(blake3::Hasher::new);
        let after = match feed_once(feed, file, &status, hasher.as_mut())? {
            Ok(after) => after,
            Err(error) => return feed.discard().map(|()| Err(error)),
        };
        tried += 1;

        // A log only grows. What was read of it is sound if a second reading gives the same.
        let is_growing = after.size > opened.size && after.size >= status.size;
        let reads_alike = |hasher: blake3::Hasher| {
            hash_claimed(file, &status, feed.abandoned()).is_ok_and(|now| now == hasher.finalize())
        };
        let is_sound = after.same_version(&status) || is_growing && hasher.is_some_and(reads_alike);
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
        return Ok(Ok(FedFile { entry, status, flaw }));
    }
}

/// Feeds a block device, whose status tells nothing of whether its content has changed.
pub(super) fn feed_device(
    feed: &mut Feed<'_>,
    device: &File,
    status: Status,
    name: &ByteString,
) -> Result<io::Result<FedFile>> {
    let error = match feed_claimed(feed, device, &status, None)? {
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
