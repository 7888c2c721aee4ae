//! Makes a snapshot of the members of a tar archive.

mod archive;
mod attributes;
mod listing;
mod member;
mod read;
mod records;
mod sparse;
mod tree;
mod volume;

pub use archive::decompressor_for;
use read::{ArchiveReader, Contents};

use super::totals::fill_in_totals;
use crate::common::{ByteString, Time, join_paths};
use crate::error::{Error, Result};
use crate::ingest::{CancellableRead, Feed, Stream, ingest};
use crate::repo::{Access, Repository, WriteOptions, record};
use crate::runtime::Phase;
use crate::snapshot::{
    EarlierFiles, Entry, FinishedFolders, History, NewSnapshot, Operation, OwnerNames, Snapshot,
    SnapshotFile, Source, Totals,
};
use crate::transaction::{Reading, Transaction, Undertaking};

/// The settings of the snapshot that an archive becomes.
#[derive(Clone, Debug)]
pub struct TarOptions {
    pub hostname: ByteString,
    pub username: ByteString,
    pub tags: Vec<ByteString>,
    pub time: Option<Time>,
    /// The folder of the snapshot in which the members go.
    pub top: ByteString,
    /// The archive's name as a path. Sources that must not pass for a folder are listed under it.
    pub listed_as: ByteString,
    pub write: WriteOptions,
}

/// What the import of an archive has done.
#[derive(Debug)]
pub struct TarSummary {
    pub snapshot: SnapshotFile,
    pub bytes_stored: u64,
}

/// Where an archive that holds only a part is listed. In one group with the whole archive, or with
/// the parts that it builds on, it would push those out. Their names may well be the same.
fn folder_of_part(root: &Entry) -> Result<ByteString> {
    let digest = record::digest(root)?;
    Ok(format!("/partial/{}", hex::encode(&digest[..4])).as_str().into())
}

/// The source at `place` in the tree. Retention goes by the path that it is listed under.
fn source_at(place: ByteString, archive: &ByteString, part: Option<&ByteString>) -> Source {
    let path = if let Some(part) = part {
        join_paths(&join_paths(part, archive), &place)
    } else if place[..] == *b"/" {
        // An archive of `.` is not one of `/`.
        archive.clone()
    } else {
        place.clone()
    };
    // Like a stream, it was read from no place on the disk.
    let origin = Some(ByteString::default());
    Source { stored_at: (place != path).then_some(place), path, origin, files: None }
}

/// Saves the members of an archive as a new snapshot. An error leaves no snapshot.
pub fn import_tar(
    repository: &Repository,
    stream: &mut dyn Stream,
    options: &TarOptions,
) -> Result<TarSummary> {
    let mut transaction = Transaction::begin(repository, Access::Shared, options.write)?;
    let outline = outline(options);
    let existing = History::load(repository)?.snapshots;
    let undertaking = &Undertaking::new(Operation::TarImport, &outline);
    let (tree, contents) =
        transaction.store(undertaking, Reading::Once, |writer, checkpointer| {
            repository.context.reporter.phase(Phase::Importing);
            let new = NewSnapshot {
                hostname: &options.hostname,
                time: outline.time,
                sources: Vec::new(),
                guide: None,
                write: options.write,
            };
            let earlier =
                EarlierFiles::new(repository, new, existing.iter().map(|other| &other.record));
            let mut contents = None;
            let produce = |feed: &mut Feed<'_>| {
                let input = CancellableRead::open(stream, feed.abandoned())?;
                let reader = ArchiveReader::new(repository, input, &options.top, earlier)?;
                contents = Some(reader.feed_all(feed)?);
                stream.finish()
            };
            let root = ingest(writer, checkpointer, produce)?.root;
            Ok((root, contents.ok_or_else(|| Error::system("the archive was not read"))?))
        })?;

    let mut record = describe(options, outline.clone(), tree.root().clone(), contents)?;
    fill_in_totals(repository, &mut record, &mut FinishedFolders::default())?;
    let snapshot = transaction.commit(&tree, record)?;
    // Those of earlier runs know the archive only by its name.
    transaction.end_checkpoints(&outline);
    Ok(TarSummary { snapshot, bytes_stored: transaction.written().stored_bytes })
}

/// The snapshot as far as it is known before the archive has been read.
fn outline(options: &TarOptions) -> Snapshot {
    let empty = Snapshot::outline(options.hostname.clone(), options.username.clone(), options.time);
    let archive = source_at("/".into(), &options.listed_as, None);
    Snapshot { tags: options.tags.clone(), sources: vec![archive], ..empty }
}

fn describe(
    options: &TarOptions,
    outline: Snapshot,
    root: Entry,
    contents: Contents,
) -> Result<Snapshot> {
    let Contents { sources, owners, omissions, is_part } = contents;
    let part = is_part.then(|| folder_of_part(&root)).transpose()?;
    let source = |place| source_at(place, &options.listed_as, part.as_ref());
    Ok(Snapshot {
        sources: sources.into_iter().map(source).collect(),
        root,
        totals: Totals { omitted: omissions.count, ..Totals::default() },
        omissions: omissions.listed,
        extensions: vec![owners.to_extension()?],
        ..outline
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
