//! Backs up standard input, or a command's output, as one file.

use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::{BackupOptions, Findings};
use crate::cancel::Cancel;
use crate::error::{Error, Result, refused};
use crate::fs::SourcePath;
use crate::ingest::{Change, Feed};
use crate::repo::{ChunkReader, Repository};
use crate::snapshot::{Body, Content, Entry, Flags, MAX_DEPTH, Saved, Source, find_path};
use crate::text::{Text, components};
use crate::time::Time;

pub trait Stream: Send {
    /// Called once the repository is ready for the data.
    fn open(&mut self) -> Result<BorrowedFd<'_>>;
    /// Called at the end of the data. An error says that it was not whole, and nothing is saved.
    fn finish(&mut self) -> Result<()>;
}

/// Gives up waiting once the rest of the pipeline has failed.
struct Watchful<'a>(BorrowedFd<'a>, &'a Cancel);

impl Read for Watchful<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let patience = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        while poll(&mut [PollFd::from_borrowed_fd(self.0, PollFlags::IN)], Some(&patience))? == 0 {
            if self.1.is_requested() {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }
        Ok(rustix::io::read(self.0, buffer)?)
    }
}

pub(super) fn source(path: &Path) -> Result<Source> {
    let record = SourcePath::new(Path::new("/"), Some(path))?.record;
    if !(1..=MAX_DEPTH).contains(&components(&record.path).count()) {
        return refused(format!("\"{}\" cannot be the name of a file", Text::from(path)));
    }
    Ok(Source { origin: Some(Text::default()), files: Some(1), ..record })
}

pub(super) fn feed(
    repository: &Repository,
    feed: &mut Feed<'_>,
    stream: &mut dyn Stream,
    parent: Option<&Saved>,
    options: &BackupOptions,
    findings: &mut Findings,
) -> Result<()> {
    let path = &findings.sources[0].path;
    let mut folders: Vec<Text> =
        [Text::default()].into_iter().chain(components(path).map(Text::from)).collect();
    let name = folders.pop().unwrap_or_default();
    folders.iter().try_for_each(|folder| feed.enter(folder.clone()))?;

    let read = feed.data(&mut Watchful(stream.open()?, feed.abandoned()), u64::MAX)?;
    findings.bytes_read = read.map_err(Error::cannot("read the input"))?;
    stream.finish()?;
    if findings.bytes_read == 0 && !options.allow_empty {
        return refused(
            "the input was empty, so no snapshot was saved; use --allow-empty if this is right",
        );
    }

    let mut reader = ChunkReader::new(repository)?;
    let before = parent.and_then(|parent| find_path(&mut reader, &parent.root, path).ok());
    let change = match before.as_ref().and_then(Entry::file).cloned() {
        Some(content) => Change::UnlessContent(
            content,
            before.filter(|_| options.skip_if_unchanged).map(Box::new),
        ),
        None => Change::New,
    };
    // Dumps are secrets more often than not.
    feed.file(
        Entry::synthetic(
            name,
            0o600,
            options.time.unwrap_or_else(Time::now),
            Body::File(Content::default()),
        ),
        change,
    )?;
    folders.into_iter().rev().try_for_each(|name| {
        let mut folder =
            Entry::synthetic(name, 0o755, Time::default(), Body::Folder(Content::default()));
        folder.flags.set(Flags::ANCESTOR);
        folder.flags.set(Flags::PARTIAL);
        feed.leave(folder)
    })
}
