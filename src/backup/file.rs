//! Reads one file into the pipeline, skipping its holes, and notices if it changes meanwhile.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use crate::error::Result;
use crate::fs::{Handle, Status, open_file};
use crate::ingest::Feed;
use crate::snapshot::{Body, Content, Entry};
use crate::text::Text;

/// A file up to this size is read at most three times, and a larger one twice.
const SMALL_FILE: u64 = 64 << 20;

pub(super) enum Outcome {
    /// Its data has been fed. With a `flaw`, it is worth keeping but not to be trusted.
    Read {
        entry: Box<Entry>,
        status: Status,
        flaw: Option<String>,
    },
    Vanished,
    Failed(io::Error),
}

struct ReadFrom<'a>(&'a File, u64);

impl Read for ReadFrom<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|&count| self.1 += count as u64)
    }
}

/// The next stretch of data at or after `offset`, within `size`.
fn next_data(file: &File, offset: u64, size: u64) -> (u64, u64) {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => (size, size),
        Ok(start) if start >= offset => {
            let end = rustix::fs::seek(file, SeekFrom::Hole(start)).ok().filter(|&end| end > start);
            (start.min(size), end.map_or(size, |end| end.min(size)))
        }
        // The file system cannot tell.
        _ => (offset, size),
    }
}

/// Feeds no more than the size in `status`, so that a growing file cannot hold us for ever.
fn feed_content(feed: &mut Feed<'_>, file: &File, status: &Status) -> Result<io::Result<()>> {
    if status.size == 0 {
        // Files in /proc claim to be empty, whatever they hold.
        return Ok(feed.data(&mut ReadFrom(file, 0), SMALL_FILE)?.and_then(|count| match count {
            SMALL_FILE => Err(io::Error::other("it claims to be empty, but has no end")),
            _ => Ok(()),
        }));
    }
    let mut offset = 0;
    while offset < status.size {
        let (start, end) =
            if status.sparse { next_data(file, offset, status.size) } else { (0, status.size) };
        feed.hole(start - offset)?;
        match feed.data(&mut ReadFrom(file, start), end - start)? {
            Ok(count) if count == end - start => offset = end,
            // It has shrunk, or it is in /sys and never was that long.
            ended => return Ok(ended.map(drop)),
        }
    }
    Ok(Ok(()))
}

pub(super) fn read_file(
    feed: &mut Feed<'_>,
    place: io::Result<(BorrowedFd<'_>, &[u8])>,
    name: &Text,
) -> Result<Outcome> {
    let (file, mut status) = match place.map(|(folder, name)| open_file(folder, name)) {
        Ok(Ok(opened)) => opened,
        Ok(Err(error)) if error.kind() == io::ErrorKind::NotFound => return Ok(Outcome::Vanished),
        Ok(Err(error)) | Err(error) => return Ok(Outcome::Failed(error)),
    };
    let mut tries_left = if status.size <= SMALL_FILE { 2 } else { 1 };
    loop {
        let xattrs = Handle::Open(file.as_fd()).xattrs();
        let after = match feed_content(feed, &file, &status)?.and_then(|()| Status::of(&file)) {
            Ok(after) => after,
            Err(error) => return feed.discard().map(|()| Outcome::Failed(error)),
        };
        let changed = !after.same_version(&status);
        if changed && tries_left > 0 {
            feed.discard()?;
            (status, tries_left) = (after, tries_left - 1);
            continue;
        }
        let flaw = match &xattrs {
            _ if changed => Some("it changed while it was read; what was read is kept".to_owned()),
            Err(error) => Some(format!("cannot read its extended attributes: {error}")),
            Ok(_) => None,
        };
        let entry = Entry {
            xattrs: xattrs.unwrap_or_default(),
            ..status.entry(name.clone(), Body::File(Content::default()))
        };
        return Ok(Outcome::Read { entry: Box::new(entry), status, flaw });
    }
}
