//! Backs up standard input, or a command's output, as one file.

use std::path::Path;

use super::{Backup, Findings};
use crate::common::{ByteString, Time, components};
use crate::error::{Error, Result, refused, unless_damaged};
use crate::fs::SourcePath;
use crate::ingest::{CancellableRead, Change, Feed, Stream};
use crate::repo::TreeReader;
use crate::snapshot::{Body, Content, Entry, FileHead, MAX_DEPTH, Source, lookup_path};

pub(super) fn source(path: &Path) -> Result<Source> {
    let record = SourcePath::new(Path::new("/"), Some(path))?.record;
    if !(1..=MAX_DEPTH).contains(&components(&record.path).count()) {
        return refused(format!("\"{}\" cannot be the name of a file", ByteString::from(path)));
    }
    Ok(Source { origin: Some(ByteString::default()), files: Some(1), ..record })
}

/// How the stream compares with the file of the same path in the parent snapshot.
fn change_from_parent(
    backup: &Backup<'_>,
    trees: &mut TreeReader<'_>,
    path: &ByteString,
) -> Result<Change> {
    let Some(parent) = &backup.parent else { return Ok(Change::New) };
    let before = unless_damaged(lookup_path(trees, &parent.root, path))?.flatten();
    let Some(content) = before.as_ref().and_then(Entry::file).cloned() else {
        return Ok(Change::New);
    };
    // With the parent's entry, and so its time, an unchanged stream gives an unchanged tree.
    let earlier_entry = if backup.options.skip_if_unchanged { before.map(Box::new) } else { None };
    Ok(Change::UnmodifiedIfContent { content, earlier_entry })
}

/// Feeds the stream as one file, inside the folders that its path names.
pub(super) fn feed(
    backup: &Backup<'_>,
    feed: &mut Feed<'_>,
    stream: &mut dyn Stream,
    findings: &Findings,
) -> Result<()> {
    let options = backup.options;
    let source = &findings.sources[0];
    let path = &source.path;
    let trees = &mut TreeReader::new(backup.repository)?;
    // Before the data, which cannot be read again if this meets damage.
    let change = change_from_parent(backup, trees, path)?;
    if let Change::UnmodifiedIfContent { content, .. } = &change {
        feed.follow(content)?;
    } else if let Some(content) =
        backup.earlier_files(vec![source]).version_of(trees, path, u64::MAX)?
    {
        feed.follow(&content)?;
    }

    let mut folders = vec![ByteString::default()];
    folders.extend(components(path).map(ByteString::from));
    let name = folders.pop().unwrap_or_default();
    for folder in &folders {
        feed.enter(folder.clone())?;
    }

    // Dumps are secrets more often than not.
    let mode = 0o600;
    let entry = Entry::synthetic(name, mode, Time::default(), Body::File(Content::default()));
    feed.begin_file(FileHead { entry: entry.clone(), size: 0 })?;
    let mut input = CancellableRead { stream: stream.open()?, cancel: feed.abandoned() };
    let read = feed.data(&mut input, u64::MAX)?;
    let len = read.map_err(Error::cannot("read the input"))?;
    stream.finish()?;
    if len == 0 && !options.allow_empty {
        return refused(
            "the input was empty, so no snapshot was saved; use --allow-empty if this is right",
        );
    }

    let mtime = options.time.unwrap_or_else(Time::now);
    feed.file(Entry { mtime, ..entry }, change)?;
    for name in folders.into_iter().rev() {
        feed.leave(Entry::synthetic_ancestor(name))?;
    }
    Ok(())
}
