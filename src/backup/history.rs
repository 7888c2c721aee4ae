//! What earlier snapshots tell a backup: which is its parent, and whether a source has been emptied.

use std::cmp::Reverse;

use crate::common::{ByteString, Time};
use crate::error::{Result, refused};
use crate::repo::{Repository, SnapshotId};
use crate::snapshot::{
    CheckpointFile, Checkpoints, History, Operation, Snapshot, SnapshotFile, Source,
};

/// A backup reads the trees of no more checkpoints than this.
const MOST_CHECKPOINTS: usize = 8;

/// The repository's snapshots, each list with the most recently taken first.
pub(super) struct PriorSnapshots<'a> {
    repository: &'a Repository,
    of_this_host: Vec<SnapshotFile>,
    of_other_hosts: Vec<SnapshotFile>,
}

/// The source in `sources`, which is sorted by place in the snapshot, that is the same as `other`.
fn find_same<'a>(sources: &'a [Source], other: &Source) -> Option<&'a Source> {
    let from = sources.partition_point(|source| source.stored_at() < other.stored_at());
    sources[from..]
        .iter()
        .take_while(|source| source.stored_at() == other.stored_at())
        .find(|source| source.path == other.path)
}

/// How many files `source` had in a snapshot, if it was there and could be read.
fn files_in(snapshot: &SnapshotFile, source: &Source) -> Option<u64> {
    find_same(&snapshot.sources, source)?.files
}

impl<'a> PriorSnapshots<'a> {
    pub fn load(repository: &'a Repository, host: &ByteString, now: Time) -> Result<Self> {
        let mut history = History::load(repository)?;
        for (_, error) in &history.unreadable {
            repository.context.reporter.warn(&format!("{error}; run `seqbak check`"));
        }
        // One that started after `now` was taken by a clock that was wrong, and comes last.
        history
            .snapshots
            .sort_by_key(|snapshot| Reverse((snapshot.started <= now, snapshot.started)));
        let (of_this_host, of_other_hosts) =
            history.snapshots.into_iter().partition(|snapshot| snapshot.hostname == *host);
        Ok(Self { repository, of_this_host, of_other_hosts })
    }

    pub fn of_this_host(&self) -> impl Iterator<Item = &Snapshot> {
        self.of_this_host.iter().map(|snapshot| &snapshot.record)
    }

    /// The `named` snapshot, or else this host's newest with the same sources, or with any of them.
    pub fn choose_parent(
        &self,
        named: Option<SnapshotId>,
        sources: &[Source],
    ) -> Result<Option<SnapshotFile>> {
        if let Some(id) = named {
            return SnapshotFile::load(self.repository, id).map(Some);
        }
        let shared = |snapshot: &SnapshotFile| {
            snapshot.sources.iter().filter(|old| find_same(sources, old).is_some()).count()
        };
        let has_all = |snapshot: &&SnapshotFile| {
            snapshot.sources.len() == sources.len() && shared(snapshot) == sources.len()
        };
        let has_some = |snapshot: &&SnapshotFile| shared(snapshot) > 0;
        let candidates = || self.of_this_host.iter();
        Ok(candidates().find(has_all).or_else(|| candidates().find(has_some)).cloned())
    }

    /// This host's checkpoints with any source of the `outline`, the most recently started first.
    pub fn choose_checkpoints(
        &self,
        checkpoints: &Checkpoints,
        outline: &Snapshot,
    ) -> Vec<CheckpointFile> {
        let mut chosen = checkpoints.needed(&self.of_this_host);
        chosen.retain(|checkpoint| {
            checkpoint.operation == Operation::Backup
                && checkpoint.shares_source_with(outline)
                // Otherwise the clock has been wrong, and timestamps tell nothing.
                && checkpoint.snapshot.started <= outline.started
        });
        chosen.sort_by_key(|checkpoint| Reverse((checkpoint.snapshot.started, checkpoint.saved)));
        chosen.into_iter().take(MOST_CHECKPOINTS).cloned().collect()
    }

    /// Refuses a source that is empty and was not before. That is what an unmounted disk looks
    /// like, and retention would soon drop the snapshots that have its files.
    pub fn guard_against_emptied(&self, sources: &[Source]) -> Result<()> {
        for source in sources.iter().filter(|source| source.files == Some(0)) {
            match self.of_this_host.iter().find_map(|snapshot| files_in(snapshot, source)) {
                Some(0) => {}
                Some(before) => {
                    return refused(format!(
                        "{} is empty, but had {before} file(s) at the last backup; is it mounted, \
                         or now a link? No snapshot was saved. Use --allow-empty if this is right",
                        source.origin()
                    ));
                }
                None => self.warn_if_another_host_had_files(source),
            }
        }
        Ok(())
    }

    /// A container has a new host name on every run. But another host's folder may really be
    /// another folder, so this is no reason to refuse.
    fn warn_if_another_host_had_files(&self, source: &Source) {
        let had_files =
            |snapshot: &&SnapshotFile| files_in(snapshot, source).is_some_and(|files| files > 0);
        if let Some(snapshot) = self.of_other_hosts.iter().find(had_files) {
            self.repository.context.reporter.warn(&format!(
                "{} is empty, but had files in snapshot {} of the host {}; is it mounted? Use \
                 --allow-empty if this is right",
                source.origin(),
                snapshot.id.short(),
                snapshot.hostname
            ));
        }
    }
}
