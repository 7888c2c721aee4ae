//! Backs up standard input, or a command's output, as one file.

use super::Backup;
use crate::common::{ByteString, Time, components};
use crate::error::{Error, Result, refused, unless_damaged};
use crate::fs::SourcePath;
use crate::ingest::{CancellableRead, Change, Feed, Stream};
use crate::repo::TreeReader;
use crate::snapshot::{Body, Content, Entry, FileHead, Source, lookup_path};

/// A command whose output is saved beside other sources.
pub struct Dump<'a> {
    pub source: SourcePath,
    pub stream: &'a mut dyn Stream,
}

/// Why a stream is not saved.
pub(super) enum StreamFault {
    Failed(Error),
    Empty,
}

/// How the stream compares with the file of the same path in the parent snapshot.
fn change_from_parent(
    backup: &Backup<'_>,
    trees: &mut TreeReader<'_>,
    path: &ByteString,
) -> Result<Change> {
    let Some(parent) = &backup.parent else { return Ok(Change::New) };
    let before = unless_damaged(lookup_path(trees, &parent.root, path))?.flatten();
    let Some(before) = before.filter(|entry| entry.file().is_some()) else {
        return Ok(Change::New);
    };
    let body = before.body.clone();
    // With the parent's entry, and so its time, an unchanged stream gives an unchanged tree.
    let earlier_entry = backup.options.skip_if_unchanged.then(|| Box::new(before));
    Ok(Change::UnmodifiedIfContent { body, earlier_entry })
}

/// Feeds a stream that is the only source, inside the folders that its path names.
pub(super) fn feed_alone(
    backup: &Backup<'_>,
    feed: &mut Feed<'_>,
    stream: &mut dyn Stream,
    source: &Source,
) -> Result<()> {
    let mut folders = vec![ByteString::default()];
    folders.extend(components(&source.path).map(ByteString::from));
    folders.pop();
    for folder in &folders {
        feed.enter(folder.clone())?;
    }
    match feed_as_file(backup, feed, stream, source)? {
        Ok(()) => {}
        Err(StreamFault::Failed(error)) => return Err(error),
        Err(StreamFault::Empty) => {
            return refused(
                "the input was empty, so no snapshot was saved; use --allow-empty if this is right",
            );
        }
    }
    for name in folders.into_iter().rev() {
        feed.leave(Entry::synthetic_ancestor(name))?;
    }
    Ok(())
}

/// Feeds a stream as a file of the current folder. After a fault, nothing of it is kept.
pub(super) fn feed_as_file(
    backup: &Backup<'_>,
    feed: &mut Feed<'_>,
    stream: &mut dyn Stream,
    source: &Source,
) -> Result<Result<(), StreamFault>> {
    let options = backup.options;
    let path = &source.path;
    let trees = &mut TreeReader::new(backup.repository)?;
    // Before the data, which cannot be read again if this meets damage.
    let change = change_from_parent(backup, trees, path)?;
    if let Change::UnmodifiedIfContent { body, .. } = &change
        && let Some(content) = body.file()
    {
        feed.follow(content.chunked())?;
    } else if let Some(content) =
        backup.earlier_files(vec![source]).version_of(trees, path, u64::MAX)?
    {
        feed.follow(&content)?;
    }

    // Dumps are secrets more often than not.
    let mode = 0o600;
    let name = components(path).last().map(ByteString::from).unwrap_or_default();
    let entry = Entry::synthetic(name, mode, Time::default(), Body::File(Content::default()));
    feed.begin_file(FileHead { entry: entry.clone(), size: 0 })?;
    let fault = match feed_data(feed, stream, options.unpack.choose_path(path))? {
        Ok(0) if !options.allow_empty => StreamFault::Empty,
        Ok(_) => {
            let mtime = options.time.unwrap_or_else(Time::now);
            return feed.file(Entry { mtime, ..entry }, change).map(Ok);
        }
        Err(error) => StreamFault::Failed(error),
    };
    // A command that was stopped with the run has not failed by itself.
    feed.check_cancel()?;
    feed.discard()?;
    Ok(Err(fault))
}

/// Returns how much came. The inner error is the stream's.
fn feed_data(feed: &mut Feed<'_>, stream: &mut dyn Stream, unpacks: bool) -> Result<Result<u64>> {
    let mut input = match CancellableRead::open(stream, feed.abandoned()) {
        Ok(input) => input,
        Err(error) => return Ok(Err(error)),
    };
    let read = if unpacks {
        feed.unpack_if_worthwhile(&mut input)?
    } else {
        feed.data(&mut input, u64::MAX)?
    };
    let read = read.map_err(Error::cannot("read the input"));
    Ok(read.and_then(|len| stream.finish().map(|()| len)))
}
