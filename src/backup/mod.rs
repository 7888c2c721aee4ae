//! A backup, from the lease to the commit.

mod file;
mod links;
mod stream;
mod tree;

use std::path::Path;

pub use stream::Stream;

use crate::cancel::Cancel;
use crate::error::{Result, refused};
use crate::fs::{Exclusions, Scanned, Scanner, SourcePath, Sources};
use crate::ingest::{Counts, ingest};
use crate::repo::{Access, Repository, SnapshotId, WriteOptions, Written};
use crate::snapshot::{FileSystems, History, Omission, Saved, Snapshot, Source, Totals};
use crate::text::Text;
use crate::time::Time;

/// A snapshot counts all its omissions, and lists this many.
const LISTED_OMISSIONS: usize = 1000;

pub enum Input<'a> {
    Paths(Sources, Box<Exclusions>),
    Stream(Source, &'a mut dyn Stream),
}

impl<'a> Input<'a> {
    /// To be stored as one file at `path`.
    pub fn stream(path: &Path, stream: &'a mut dyn Stream) -> Result<Self> {
        Ok(Self::Stream(stream::source(path)?, stream))
    }

    /// Refuses sources of which none is there.
    pub fn paths(list: Vec<SourcePath>, exclusions: Exclusions) -> Result<Self> {
        let sources = Sources::new(list)?;
        match sources.missing.first() {
            _ if sources.list.is_empty() => {
                refused("there is nothing to back up: no path was given")
            }
            Some((at, error)) if sources.missing.len() == sources.list.len() => refused(format!(
                "there is nothing to back up: cannot read \"{}\": {error}",
                sources.list[*at].given
            )),
            _ => Ok(Self::Paths(sources, Box::new(exclusions))),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct BackupOptions {
    pub hostname: Text,
    pub username: Text,
    pub tags: Vec<Text>,
    pub time: Option<Time>,
    pub parent: Option<SnapshotId>,
    /// Read every file, whatever the parent says.
    pub force: bool,
    pub ignore_inode: bool,
    pub ignore_ctime: bool,
    pub skip_if_unchanged: bool,
    pub allow_empty: bool,
    pub write: WriteOptions,
}

#[derive(Debug)]
pub struct BackupSummary {
    /// `None` after a dry run, or if nothing had changed and that was to be skipped.
    pub id: Option<SnapshotId>,
    pub snapshot: Snapshot,
    pub counts: Counts,
    pub bytes_read: u64,
    pub written: Written,
}

/// What was learnt of the sources while they were read.
struct Findings {
    sources: Vec<Source>,
    omissions: Vec<Omission>,
    omitted: u64,
    bytes_read: u64,
    file_systems: FileSystems,
}

impl Findings {
    fn new(sources: Vec<Source>) -> Self {
        Self {
            sources,
            omissions: Vec::new(),
            omitted: 0,
            bytes_read: 0,
            file_systems: FileSystems::default(),
        }
    }

    fn omit(&mut self, repository: &Repository, omission: Omission) {
        repository.context.reporter.warn(&format!(
            "{}: {}",
            omission.path,
            String::from_utf8_lossy(&omission.reason)
        ));
        self.omitted += 1;
        if self.omissions.len() < LISTED_OMISSIONS {
            let path = omission.path[..omission.path.len().min(8192)].into();
            self.omissions.push(Omission { path, ..omission });
        }
    }
}

pub fn backup(
    repository: &Repository,
    mut input: Input<'_>,
    options: &BackupOptions,
) -> Result<BackupSummary> {
    let lease = (!options.write.dry_run).then(|| repository.lease(Access::Shared)).transpose()?;
    let started = Time::now();
    let history = History::load(repository)?;
    history.unreadable.iter().for_each(|(_, error)| {
        repository.context.reporter.warn(&format!("{error}; run `seqbak check`"))
    });
    let reliance = repository.rely()?;

    let sources: Vec<Source> = match &mut input {
        Input::Paths(sources, exclusions) => {
            exclusions.folders = repository.own_folders();
            sources.list.iter().map(|source| source.record.clone()).collect()
        }
        Input::Stream(source, _) => vec![source.clone()],
    };
    let mut earlier: Vec<&Saved> =
        history.snapshots.iter().filter(|saved| saved.hostname == options.hostname).collect();
    earlier.sort_by_key(|saved| std::cmp::Reverse((saved.started <= started, saved.started)));
    let parent = match options.parent {
        Some(id) => Some(Saved::load(repository, id)?),
        None => choose_parent(&earlier, &sources).cloned(),
    };

    repository.context.reporter.phase("backing up");
    let ((findings, root, counts), mut written) = repository.write(options.write, |writer| {
        let (mut findings, parent) = (Findings::new(sources), parent.as_ref());
        let ((), root, counts) = match input {
            Input::Paths(sources, exclusions) => {
                with_estimate(repository, &sources, &exclusions, || {
                    ingest(writer, |feed| {
                        tree::feed(
                            repository,
                            feed,
                            &sources,
                            &exclusions,
                            parent,
                            options,
                            &mut findings,
                        )
                    })
                })?
            }
            Input::Stream(_, stream) => ingest(writer, |feed| {
                stream::feed(repository, feed, stream, parent, options, &mut findings)
            })?,
        };
        if !options.allow_empty {
            refuse_emptied(&earlier, &findings.sources)?;
            warn_of_emptied_elsewhere(repository, &history, &earlier, &findings.sources);
        }
        repository.context.reporter.phase("storing the last packs");
        Ok((findings, root, counts))
    })?;

    let Findings { sources, omissions, omitted, bytes_read, file_systems } = findings;
    let files = counts.new + counts.changed + counts.unmodified;
    let snapshot = Snapshot {
        time: options.time.unwrap_or(started),
        started,
        hostname: options.hostname.clone(),
        username: options.username.clone(),
        tags: options.tags.clone(),
        sources,
        parent: parent.as_ref().map(|parent| parent.id),
        original: None,
        root,
        totals: Totals { files, folders: counts.folders, bytes: counts.bytes, omitted },
        omissions,
        extensions: vec![file_systems.to_extension()?],
    };
    let unchanged = parent.is_some_and(|parent| {
        (&parent.root, &parent.tags, &parent.hostname)
            == (&snapshot.root, &snapshot.tags, &snapshot.hostname)
            && parent.paths().eq(snapshot.paths())
            && omitted == 0
    });
    let mut id = None;
    if let Some(lease) = lease.filter(|_| !(unchanged && options.skip_if_unchanged)) {
        let (saved, size) = snapshot.commit(repository, &lease, &reliance)?;
        (id, written.stored_bytes) = (Some(saved), written.stored_bytes + size);
    } else if !options.write.dry_run {
        reliance.confirm()?;
    }
    Ok(BackupSummary { id, snapshot, counts, bytes_read, written })
}

/// `sources` is sorted by place in the snapshot.
fn find_same<'a>(sources: &'a [Source], other: &Source) -> Option<&'a Source> {
    let from = sources.partition_point(|source| source.stored_at() < other.stored_at());
    sources[from..]
        .iter()
        .take_while(|source| source.stored_at() == other.stored_at())
        .find(|source| source.path == other.path)
}

/// The newest snapshot with the same sources, or else with any of them.
fn choose_parent<'a>(earlier: &[&'a Saved], sources: &[Source]) -> Option<&'a Saved> {
    let shared = |saved: &Saved| {
        saved.sources.iter().filter(|old| find_same(sources, old).is_some()).count()
    };
    let same = earlier
        .iter()
        .find(|saved| saved.sources.len() == sources.len() && shared(saved) == sources.len());
    same.or_else(|| earlier.iter().find(|saved| shared(saved) > 0)).copied()
}

/// An empty folder is what an unmounted disk looks like, and retention would soon drop the full ones.
fn refuse_emptied(earlier: &[&Saved], sources: &[Source]) -> Result<()> {
    for source in sources.iter().filter(|source| source.files == Some(0)) {
        if let Some(before @ 1..) =
            earlier.iter().find_map(|saved| find_same(&saved.sources, source)?.files)
        {
            return refused(format!(
                "{} is empty, but had {before} file(s) at the last backup; is it mounted, or now a link? No snapshot was \
                 saved. Use --allow-empty if this is right",
                source.origin()
            ));
        }
    }
    Ok(())
}

/// A container gets a new host name each time, and has no earlier snapshots to be compared with.
/// But another host's folder may really be another folder, so this is no reason to refuse.
fn warn_of_emptied_elsewhere(
    repository: &Repository,
    history: &History,
    own: &[&Saved],
    sources: &[Source],
) {
    for source in sources.iter().filter(|source| source.files == Some(0)) {
        let files_in = |saved: &Saved| find_same(&saved.sources, source)?.files;
        if own.iter().any(|saved| files_in(saved).is_some()) {
            continue;
        }
        if let Some(saved) = history.snapshots.iter().rfind(|saved| files_in(saved) > Some(0)) {
            repository.context.reporter.warn(&format!(
                "{} is empty, but had files in snapshot {} of the host {}; is it mounted? Use \
                 --allow-empty if this is right",
                source.origin(),
                saved.id.short(),
                saved.hostname
            ));
        }
    }
}

/// Runs `work` while another thread adds up the sources' sizes for the progress bar.
fn with_estimate<T>(
    repository: &Repository,
    sources: &Sources,
    exclusions: &Exclusions,
    work: impl FnOnce() -> T,
) -> T {
    let (reporter, done) = (&repository.context.reporter, Cancel::default());
    std::thread::scope(|scope| {
        if reporter.shows_progress() {
            scope.spawn(|| {
                for scanned in
                    Scanner::new(sources, exclusions).take_while(|_| !done.is_requested())
                {
                    if let Scanned::Item(_, status) = scanned {
                        reporter.expect(if status.is_file() { status.size } else { 0 });
                    }
                }
            });
        }
        let value = work();
        done.request();
        value
    })
}
