//! Makes a snapshot of the members of a tar archive.

mod archive;
mod attributes;
mod earlier;
mod member;
mod read;
mod records;
mod sparse;
mod tree;

pub use archive::decompressor_for;
use read::{ArchiveReader, Contents};

use super::totals::TreeCounter;
use crate::backup::{CancellableRead, Stream};
use crate::common::{ByteString, Time};
use crate::error::{Error, Result, damaged};
use crate::ingest::{Feed, ingest};
use crate::repo::{Access, Repository, WriteOptions};
use crate::runtime::Phase;
use crate::snapshot::{Entry, History, OwnerNames, Snapshot, SnapshotFile, Source, Totals};
use crate::upkeep::{is_whole_despite_damage, relies_on_new_damage};

/// The settings of the snapshot that an archive becomes.
#[derive(Clone, Debug)]
pub struct TarOptions {
    pub hostname: ByteString,
    pub username: ByteString,
    pub tags: Vec<ByteString>,
    pub time: Option<Time>,
    /// The folder of the snapshot in which the members go.
    pub top: ByteString,
    /// The path under which an archive of `.` is listed, so that it does not pass for one of `/`.
    pub listed_as: ByteString,
    pub write: WriteOptions,
}

/// What the import of an archive has done.
#[derive(Debug)]
pub struct TarSummary {
    pub snapshot: SnapshotFile,
    pub bytes_stored: u64,
}

/// The root of the host's latest snapshot, whose files can be the bases of deltas.
fn earlier_root(repository: &Repository, options: &TarOptions) -> Result<Option<Entry>> {
    if !repository.makes_deltas(options.write) {
        return Ok(None);
    }
    let all = History::load(repository)?.snapshots.into_iter();
    let of_host = all.filter(|snapshot| snapshot.hostname == options.hostname);
    Ok(of_host.max_by_key(|snapshot| snapshot.started).map(|snapshot| snapshot.record.root))
}

/// Saves the members of an archive as a new snapshot. An error leaves no snapshot.
pub fn import_tar(
    repository: &Repository,
    stream: &mut dyn Stream,
    options: &TarOptions,
) -> Result<TarSummary> {
    repository.check_write_options(options.write)?;
    let lease = repository.lease(Access::Shared)?;
    let started = Time::now();
    let earlier = earlier_root(repository, options)?;
    let mut dedup_guard = repository.start_deduplicating()?;

    repository.context.reporter.phase(Phase::Importing);
    let mut contents = None;
    let produce = |feed: &mut Feed<'_>| {
        let input = CancellableRead { stream: stream.open()?, cancel: feed.abandoned() };
        let reader = ArchiveReader::new(repository, input, &options.top, earlier.as_ref())?;
        contents = Some(reader.feed_all(feed)?);
        stream.finish()
    };
    let (ingested, written) = repository.write(options.write, |writer| ingest(writer, produce))?;
    let contents = contents.ok_or_else(|| Error::system("the archive was not read"))?;
    if relies_on_new_damage(repository, &mut dedup_guard, &ingested.root)?
        && !is_whole_despite_damage(repository, &ingested.root)?
    {
        return damaged(
            "damage was found in data that this import relies on, so no snapshot was saved; run it \
             again, and then `seqbak check`",
        );
    }

    let mut record = describe(options, started, ingested.root, contents)?;
    TreeCounter::default().fill_in(repository, &mut record)?;
    let (id, size) = record.commit(repository, &lease, &dedup_guard)?;
    Ok(TarSummary {
        snapshot: SnapshotFile { id, record },
        bytes_stored: written.stored_bytes + size,
    })
}

fn describe(
    options: &TarOptions,
    started: Time,
    root: Entry,
    contents: Contents,
) -> Result<Snapshot> {
    let Contents { sources, owners, findings } = contents;
    // Like a stream, it was read from no place on the disk.
    let source = |path: ByteString| {
        let source =
            Source { path, stored_at: None, origin: Some(ByteString::default()), files: None };
        if source.path[..] != *b"/" {
            return source;
        }
        Source { path: options.listed_as.clone(), stored_at: Some("/".into()), ..source }
    };
    Ok(Snapshot {
        time: options.time.unwrap_or(started),
        started,
        hostname: options.hostname.clone(),
        username: options.username.clone(),
        tags: options.tags.clone(),
        sources: sources.into_iter().map(source).collect(),
        parent: None,
        original: None,
        root,
        totals: Totals { omitted: findings.omitted, ..Totals::default() },
        omissions: findings.omissions,
        extensions: vec![owners.to_extension()?],
    })
}

/// The entries of an archive's members, with their data skipped. It is for the fuzzer.
pub fn tar_entries(bytes: &[u8]) -> Result<Vec<Entry>> {
    let mut archive = archive::Archive::new(bytes);
    let mut entries = Vec::new();
    while let Some(member) = member::next(&mut archive, &mut OwnerNames::default())? {
        archive.skip_to(member.data_end)?;
        entries.push(Entry { name: "member".into(), ..member.entry });
    }
    Ok(entries)
}
