//! What is backed up: paths or a stream, and the way of either through the pipeline.

use std::path::Path;

use super::stream::Dump;
use super::{Backup, Findings, stream, tree};
use crate::error::{Result, refused};
use crate::fs::{Exclusions, Frozen, FsSnapshot, ScanEvent, Scanner, SourcePath, Sources};
use crate::ingest::{Feed, Ingested, Stream, ingest};
use crate::repo::Writer;
use crate::runtime::{Cancel, Phase};
use crate::snapshot::Source;
use crate::transaction::{Checkpointer, Reading};

/// What a backup saves.
pub enum Input<'a> {
    Paths(Sources, Box<Exclusions>, Vec<Dump<'a>>),
    Stream(Source, &'a mut dyn Stream),
}

impl<'a> Input<'a> {
    /// A stream that is to be stored as one file at `path`.
    pub fn stream(path: &Path, stream: &'a mut dyn Stream) -> Result<Self> {
        Ok(Self::Stream(SourcePath::of_stream(path)?.record, stream))
    }

    /// Files and folders. It is an error if none of them is there.
    pub fn paths(list: Vec<SourcePath>, exclusions: Exclusions) -> Result<Self> {
        Self::paths_and_dumps(list, exclusions, Vec::new())
    }

    /// The same, with the output of some commands beside them.
    pub fn paths_and_dumps(
        mut list: Vec<SourcePath>,
        exclusions: Exclusions,
        dumps: Vec<Dump<'a>>,
    ) -> Result<Self> {
        list.extend(dumps.iter().map(|dump| dump.source.clone()));
        if list.is_empty() {
            return refused("there is nothing to back up: no path was given");
        }
        let sources = Sources::new(list)?;
        if sources.missing.len() == sources.list.len()
            && let Some((position, error)) = sources.missing.first()
        {
            let path = &sources.list[*position].given;
            return refused(format!(
                "there is nothing to back up: cannot read \"{path}\": {error}"
            ));
        }
        Ok(Self::Paths(sources, Box::new(exclusions), dumps))
    }

    /// The sources, as the snapshot will list them.
    pub(super) fn sources(&self) -> Vec<Source> {
        match self {
            Self::Paths(sources, ..) => {
                sources.list.iter().map(|each| each.record.clone()).collect()
            }
            Self::Stream(source, _) => vec![source.clone()],
        }
    }

    pub(super) fn reading(&self) -> Reading {
        match self {
            Self::Paths(..) => Reading::Repeatable,
            Self::Stream(..) => Reading::Once,
        }
    }

    /// Leaves out the repository and its cache, and makes the file system snapshots that are asked for.
    pub(super) fn prepare<'b>(&mut self, backup: &Backup<'b>) -> Result<Option<Frozen<'b>>> {
        let Self::Paths(sources, exclusions, _) = self else { return Ok(None) };
        exclusions.folders = backup.repository.own_folders();
        if backup.options.fs_snapshot == FsSnapshot::None || backup.options.write.dry_run {
            return Ok(None);
        }
        if !rustix::process::geteuid().is_root() {
            return refused("only root can make and remove btrfs snapshots");
        }
        Frozen::new(sources, exclusions, &backup.repository.context).map(Some)
    }

    /// Reads the input once, and gives its new chunks to `writer`. The `findings` are filled in even
    /// if it fails.
    pub(super) fn store(
        &mut self,
        backup: &Backup<'_>,
        writer: &mut Writer<'_>,
        checkpointer: &mut Checkpointer<'_>,
        findings: &mut Findings,
    ) -> Result<Ingested> {
        let reporter = &backup.repository.context.reporter;
        *findings = Findings::new(self.sources());
        reporter.phase(Phase::BackingUp);
        let ingested = ingest(writer, checkpointer, |feed| {
            let fed = self.feed(backup, feed, findings);
            findings.bytes_read = feed.bytes_read;
            fed
        })?;
        if !backup.options.allow_empty {
            backup.earlier.guard_against_emptied(&findings.sources)?;
        }
        reporter.phase(Phase::StoringLastPacks);
        Ok(ingested)
    }

    fn feed(
        &mut self,
        backup: &Backup<'_>,
        feed: &mut Feed<'_>,
        findings: &mut Findings,
    ) -> Result<()> {
        match self {
            Self::Stream(source, stream) => stream::feed_alone(backup, feed, *stream, source),
            Self::Paths(sources, exclusions, dumps) => {
                with_estimate(backup, sources, exclusions, || {
                    tree::feed(backup, feed, sources, exclusions, dumps, findings)
                })
            }
        }
    }
}

/// Runs `work` while another thread adds up the sources' sizes for the progress bar.
fn with_estimate<T>(
    backup: &Backup<'_>,
    sources: &Sources,
    exclusions: &Exclusions,
    work: impl FnOnce() -> T,
) -> T {
    let reporter = &backup.repository.context.reporter;
    let done = Cancel::default();
    let estimate = || {
        for scanned in Scanner::new(sources, exclusions) {
            if done.is_requested() {
                break;
            }
            if let ScanEvent::Item(item) = scanned
                && item.status.is_file()
            {
                reporter.expect(item.status.size);
            }
        }
    };
    std::thread::scope(|scope| {
        if reporter.shows_progress() && !backup.options.no_scan {
            // Without the thread, the bar only lacks its total.
            let _ = crate::runtime::parallel::spawn(scope, "estimate", estimate);
        }
        let value = work();
        done.request();
        value
    })
}
