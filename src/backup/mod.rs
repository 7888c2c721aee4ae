//! A backup, from the lease to the commit.

mod absent_mounts;
mod attribute_view;
mod blocks;
mod changes;
mod compare;
mod file;
mod findings;
mod history;
mod input;
mod links;
mod parent;
mod plan;
mod small_files;
mod stream;
mod tally;
mod tree;
mod unpacked;

use attribute_view::AttributeView;
use findings::Findings;
use history::PriorSnapshots;
pub use input::Input;
pub use stream::Dump;

use crate::common::{ByteString, Time};
use crate::error::{Error, Result};
use crate::fs::{FsSnapshot, look_up_names};
use crate::ingest::{Ingested, StoredAnew, UnpackPatterns, UnpackedCounts};
use crate::repo::{Access, Repository, SnapshotId, WriteOptions, Written};
use crate::snapshot::{
    CheckpointFile, Counts, EarlierFiles, NewSnapshot, Operation, Snapshot, SnapshotFile, Source,
    Totals, profile_extension,
};
use crate::transaction::{Progress, Transaction, Undertaking};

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
    pub fs_snapshot: FsSnapshot,
    pub unpack: UnpackPatterns,
    /// How many look-ups, and how many reads, may be under way. `None` chooses by the device.
    pub read_concurrency: Option<usize>,
    /// Walk the sources only once, though the progress then has no total.
    pub no_scan: bool,
    pub write: WriteOptions,
}

/// What a backup has done.
#[derive(Debug)]
pub struct BackupSummary {
    /// `None` after a dry run or a stop, or if nothing had changed and that was to be skipped.
    pub id: Option<SnapshotId>,
    pub snapshot: Snapshot,
    pub counts: Counts,
    pub bytes_read: u64,
    pub written: Written,
    /// The largest comes first.
    pub stored_anew: Vec<StoredAnew>,
    pub unpacked: UnpackedCounts,
    /// How far it has come, if it has stopped at its time limit.
    pub stopped: Option<Progress>,
}

/// What the steps of one backup share.
struct Backup<'a> {
    repository: &'a Repository,
    options: &'a BackupOptions,
    /// The snapshot as far as it is known before any source has been read.
    outline: Snapshot,
    earlier: PriorSnapshots<'a>,
    /// The snapshot that tells which files are unchanged.
    parent: Option<SnapshotFile>,
    /// What stopped runs have stored of the sources, the most recently started first.
    checkpoints: Vec<CheckpointFile>,
    attribute_view: AttributeView,
}

/// Saves `input` as a new snapshot. An error or the time limit leaves no snapshot.
pub fn backup(
    repository: &Repository,
    mut input: Input<'_>,
    options: &BackupOptions,
) -> Result<BackupSummary> {
    let mut transaction = Transaction::begin(repository, Access::Shared, options.write)?;
    options.unpack.check_format(repository)?;
    let backup = Backup::prepare(repository, options, input.sources(), &mut transaction)?;
    // Not before the outline has its start: the next backup takes all that is older for read.
    let frozen = input.prepare(&backup)?;

    let undertaking = &Undertaking::new(Operation::Backup, &backup.outline);
    let mut findings = Findings::default();
    let stored = transaction.store(undertaking, input.reading(), |writer, checkpointer| {
        let ingested = input.store(&backup, writer, checkpointer, &mut findings)?;
        Ok((ingested.root.clone(), ingested))
    });
    drop(frozen);
    let (tree, ingested) = match stored {
        Err(Error::OutOfTime) => return Ok(backup.summarize_stop(&transaction, findings)),
        stored => stored?,
    };

    let mut summary = backup.summarize(ingested, findings)?;
    if !options.write.dry_run {
        match backup.parent_standing_for(&summary.snapshot) {
            Some(parent) => {
                transaction.reuse(&tree, parent)?;
                transaction.end_checkpoints(&summary.snapshot);
            }
            None => summary.id = Some(transaction.commit(&tree, summary.snapshot.clone())?.id),
        }
    }
    Ok(BackupSummary { written: transaction.written(), ..summary })
}

impl<'a> Backup<'a> {
    /// Finds what earlier runs have left to build on.
    fn prepare(
        repository: &'a Repository,
        options: &'a BackupOptions,
        sources: Vec<Source>,
        transaction: &mut Transaction<'_>,
    ) -> Result<Self> {
        let attribute_view = AttributeView::of_this_process();
        let mut outline =
            Snapshot::outline(options.hostname.clone(), options.username.clone(), options.time);
        outline.tags = options.tags.clone();
        outline.sources = sources;
        outline.extensions.extend(attribute_view.to_extensions()?);
        outline.extensions.extend(options.profile.as_deref().map(profile_extension));

        let earlier = PriorSnapshots::load(repository, &options.hostname, outline.started)?;
        let parent = earlier.choose_parent(options.parent, &outline.sources)?;
        outline.parent = parent.as_ref().map(|parent| parent.id);
        let mut checkpoints = Vec::new();
        if !options.force {
            checkpoints = earlier.choose_checkpoints(transaction.checkpoints()?, &outline);
        }
        if let Some(latest) = checkpoints.first() {
            let id = latest.id.short();
            repository.context.reporter.note(&format!("going on from checkpoint {id}"));
        }
        Ok(Self { repository, options, outline, earlier, parent, checkpoints, attribute_view })
    }

    fn earlier_files<'s>(&'s self, sources: Vec<&'s Source>) -> EarlierFiles<'s> {
        let new = NewSnapshot {
            hostname: &self.options.hostname,
            time: self.outline.time,
            sources,
            guide: self.parent.as_deref(),
            write: self.options.write,
        };
        EarlierFiles::new(self.repository, new, self.earlier.of_this_host())
    }

    /// Describes the tree as a snapshot, which is not yet saved.
    fn summarize(&self, ingested: Ingested, findings: Findings) -> Result<BackupSummary> {
        let Ingested { root, counts, owners, stored_anew, unpacked } = ingested;
        let totals = Totals {
            files: counts.files(),
            folders: counts.folders,
            bytes: counts.bytes,
            omitted: findings.omissions.count,
        };
        let mut snapshot = Snapshot {
            sources: findings.sources,
            root,
            totals,
            omissions: findings.omissions.listed,
            ..self.outline.clone()
        };
        snapshot.extensions.push(findings.file_systems.to_extension()?);
        snapshot.extensions.push(look_up_names(&owners).to_extension()?);
        snapshot.extensions.extend(findings.absent_mounts.to_extension()?);
        Ok(BackupSummary {
            id: None,
            snapshot,
            counts,
            bytes_read: findings.bytes_read,
            written: Written::default(),
            stored_anew,
            unpacked,
            stopped: None,
        })
    }

    fn summarize_stop(&self, transaction: &Transaction<'_>, findings: Findings) -> BackupSummary {
        let progress = transaction.progress();
        let mut snapshot = self.outline.clone();
        snapshot.totals.omitted = findings.omissions.count;
        snapshot.omissions = findings.omissions.listed;
        BackupSummary {
            id: None,
            snapshot,
            counts: Counts { bytes: progress.bytes_done, ..progress.counts },
            bytes_read: findings.bytes_read,
            written: transaction.written(),
            stored_anew: Vec::new(),
            unpacked: UnpackedCounts::default(),
            stopped: Some(progress),
        }
    }

    /// The parent, if nothing has changed since and such a backup is to be skipped.
    fn parent_standing_for(&self, snapshot: &Snapshot) -> Option<&SnapshotFile> {
        let parent = self.parent.as_ref().filter(|_| self.options.skip_if_unchanged)?;
        let is_same = parent.root == snapshot.root
            && parent.tags == snapshot.tags
            && parent.hostname == snapshot.hostname
            && parent.paths().eq(snapshot.paths());
        // The parent may have come from the cache, while its file in the store is damaged.
        let will_do = is_same
            && !snapshot.is_partial()
            && !parent.is_partial()
            && SnapshotFile::load(&self.repository.without_cache(), parent.id).is_ok();
        will_do.then_some(parent)
    }
}
