//! A backup, from the lease to the commit.

mod blocks;
mod changes;
mod compare;
mod file;
mod findings;
mod history;
mod input;
mod links;
mod namesake;
mod parent;
mod plan;
mod small_files;
mod stream;
mod tally;
mod tree;

pub use findings::Findings;
use history::PriorSnapshots;
pub use input::Input;
pub use stream::{CancellableRead, Stream};

use crate::common::{ByteString, Time};
use crate::error::{Result, damaged};
use crate::fs::look_up_names;
use crate::ingest::Counts;
use crate::repo::{Access, DedupGuard, Lease, Repository, SnapshotId, WriteOptions, Written};
use crate::snapshot::{Entry, OwnerIds, Snapshot, SnapshotFile, Totals, profile_extension};
use crate::upkeep::{MOST_PASSES, is_whole_despite_damage, relies_on_new_damage};

/// The settings of one backup.
#[derive(Clone, Debug, Default)]
pub struct BackupOptions {
    pub hostname: ByteString,
    pub username: ByteString,
    pub tags: Vec<ByteString>,
    /// The profile that chose the sources, if one did.
    pub profile: Option<String>,
    pub time: Option<Time>,
    pub parent: Option<SnapshotId>,
    /// Read every file, whatever the parent says.
    pub force: bool,
    pub ignore_inode: bool,
    pub ignore_ctime: bool,
    pub skip_if_unchanged: bool,
    pub allow_empty: bool,
    /// How many look-ups, and how many reads, may be under way. `None` chooses by the device.
    pub read_concurrency: Option<usize>,
    /// Walk the sources only once, though the progress then has no total.
    pub no_scan: bool,
    pub write: WriteOptions,
}

/// What a backup has done.
#[derive(Debug)]
pub struct BackupSummary {
    /// `None` after a dry run, or if nothing had changed and that was to be skipped.
    pub id: Option<SnapshotId>,
    pub snapshot: Snapshot,
    pub counts: Counts,
    pub bytes_read: u64,
    pub written: Written,
}

/// What the steps of one backup share.
struct Backup<'a> {
    repository: &'a Repository,
    options: &'a BackupOptions,
    /// By the clock, before any source was read.
    started: Time,
    earlier: PriorSnapshots<'a>,
    /// The snapshot that tells which files are unchanged.
    parent: Option<SnapshotFile>,
}

/// The sources' tree, once all its chunks are in the repository.
struct StoredTree {
    root: Entry,
    counts: Counts,
    owners: OwnerIds,
    findings: Findings,
    written: Written,
}

/// Saves `input` as a new snapshot. An error leaves no snapshot.
pub fn backup(
    repository: &Repository,
    mut input: Input<'_>,
    options: &BackupOptions,
) -> Result<BackupSummary> {
    repository.check_write_options(options.write)?;
    let lease = take_lease(repository, options)?;
    let started = Time::now();
    let earlier = PriorSnapshots::load(repository, &options.hostname, started)?;
    let mut dedup_guard = repository.start_deduplicating()?;
    let parent = earlier.choose_parent(options.parent, &input.sources())?;
    let backup = Backup { repository, options, started, earlier, parent };

    let tree = backup.store_tree(&mut input, &mut dedup_guard)?;
    let mut summary = backup.summarize(tree)?;
    if let Some(lease) = &lease {
        backup.commit(&mut summary, lease, &dedup_guard)?;
    }
    Ok(summary)
}

/// Takes the lease that keeps prune away. A dry run takes none, and so commits nothing.
fn take_lease(repository: &Repository, options: &BackupOptions) -> Result<Option<Lease>> {
    if options.write.dry_run { Ok(None) } else { repository.lease(Access::Shared).map(Some) }
}

impl Backup<'_> {
    fn makes_deltas(&self) -> bool {
        self.repository.makes_deltas(self.options.write)
    }

    /// Reads the input and stores what is new. If that relied on a pack which then turned out to
    /// be damaged, it is done again without that pack.
    fn store_tree(
        &self,
        input: &mut Input<'_>,
        dedup_guard: &mut DedupGuard<'_>,
    ) -> Result<StoredTree> {
        let mut tree = input.store(self)?;
        let mut passes = 1;
        while !self.options.write.dry_run
            && relies_on_new_damage(self.repository, dedup_guard, &tree.root)?
        {
            if !input.can_be_read_again() && is_whole_despite_damage(self.repository, &tree.root)? {
                self.repository.context.reporter.warn(
                    "damage was found beside data that this backup relies on; run `seqbak check`",
                );
                break;
            }
            if passes == MOST_PASSES || !input.can_be_read_again() {
                return damaged(
                    "damage was found in data that this backup relies on, so no snapshot was \
                     saved; run it again, and then `seqbak check`",
                );
            }
            self.repository.context.reporter.warn(
                "damage was found in data that this backup relies on, so it stores that data \
                 again; run `seqbak check` afterwards",
            );
            let earlier_passes = tree.written;
            tree = input.store(self)?;
            tree.written += earlier_passes;
            passes += 1;
        }
        Ok(tree)
    }

    /// Describes the tree as a snapshot, which is not yet saved.
    fn summarize(&self, tree: StoredTree) -> Result<BackupSummary> {
        let StoredTree { root, counts, owners, findings, written } = tree;
        let totals = Totals {
            files: counts.new + counts.changed + counts.unmodified,
            folders: counts.folders,
            bytes: counts.bytes,
            omitted: findings.omitted,
        };
        let mut extensions =
            vec![findings.file_systems.to_extension()?, look_up_names(&owners).to_extension()?];
        extensions.extend(self.options.profile.as_deref().map(profile_extension));
        let snapshot = Snapshot {
            time: self.options.time.unwrap_or(self.started),
            started: self.started,
            hostname: self.options.hostname.clone(),
            username: self.options.username.clone(),
            tags: self.options.tags.clone(),
            sources: findings.sources,
            parent: self.parent.as_ref().map(|parent| parent.id),
            original: None,
            root,
            totals,
            omissions: findings.omissions,
            extensions,
        };
        Ok(BackupSummary { id: None, snapshot, counts, bytes_read: findings.bytes_read, written })
    }

    /// Saves the snapshot, unless the parent may stand for it.
    fn commit(
        &self,
        summary: &mut BackupSummary,
        lease: &Lease,
        dedup_guard: &DedupGuard<'_>,
    ) -> Result<()> {
        if self.options.skip_if_unchanged && self.parent_stands_for(&summary.snapshot) {
            return dedup_guard.confirm();
        }
        let (id, size) = summary.snapshot.commit(self.repository, lease, dedup_guard)?;
        summary.id = Some(id);
        summary.written.stored_bytes += size;
        Ok(())
    }

    fn parent_stands_for(&self, snapshot: &Snapshot) -> bool {
        let Some(parent) = &self.parent else { return false };
        let is_same = parent.root == snapshot.root
            && parent.tags == snapshot.tags
            && parent.hostname == snapshot.hostname
            && parent.paths().eq(snapshot.paths());
        // The parent may have come from the cache, while its file in the store is damaged.
        is_same
            && !snapshot.is_partial()
            && SnapshotFile::load(&self.repository.without_cache(), parent.id).is_ok()
    }
}
