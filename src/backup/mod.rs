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

use attribute_view::AttributeView;
use findings::Findings;
use history::PriorSnapshots;
pub use input::Input;

use crate::common::{ByteString, Time};
use crate::error::Result;
use crate::fs::look_up_names;
use crate::ingest::Counts;
use crate::repo::{Access, Repository, SnapshotId, WriteOptions, Written};
use crate::snapshot::{
    EarlierFiles, Entry, NewSnapshot, OwnerIds, Snapshot, SnapshotFile, Source, Totals,
    profile_extension,
};
use crate::transaction::Transaction;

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
    attribute_view: AttributeView,
}

/// What reading the sources has given, beside their tree.
struct InputOutcome {
    counts: Counts,
    owners: OwnerIds,
    findings: Findings,
}

/// Saves `input` as a new snapshot. An error leaves no snapshot.
pub fn backup(
    repository: &Repository,
    mut input: Input<'_>,
    options: &BackupOptions,
) -> Result<BackupSummary> {
    let mut transaction = Transaction::begin(repository, Access::Shared, options.write)?;
    let started = Time::now();
    let earlier = PriorSnapshots::load(repository, &options.hostname, started)?;
    let parent = earlier.choose_parent(options.parent, &input.sources())?;
    let attribute_view = AttributeView::of_this_process();
    let backup = Backup { repository, options, started, earlier, parent, attribute_view };

    let (tree, outcome) =
        transaction.store(input.reading(), |writer| input.store(&backup, writer))?;
    let mut summary = backup.summarize(tree.root().clone(), outcome)?;
    if !options.write.dry_run {
        match backup.parent_standing_for(&summary.snapshot) {
            Some(parent) => drop(transaction.reuse(&tree, parent)?),
            None => summary.id = Some(transaction.commit(&tree, summary.snapshot.clone())?.id),
        }
    }
    Ok(BackupSummary { written: transaction.written(), ..summary })
}

impl Backup<'_> {
    fn earlier_files<'s>(&'s self, sources: Vec<&'s Source>) -> EarlierFiles<'s> {
        let new = NewSnapshot {
            hostname: &self.options.hostname,
            time: self.options.time.unwrap_or(self.started),
            sources,
            guide: self.parent.as_deref(),
            write: self.options.write,
        };
        EarlierFiles::new(self.repository, new, self.earlier.of_this_host())
    }

    /// Whether the parent has all attributes that this run would find on an unchanged file.
    fn can_reuse_attributes(&self) -> bool {
        // A change of attributes moves only the ctime.
        self.options.heeds_ctime()
            && self.parent.as_ref().is_some_and(|parent| self.attribute_view.is_covered_by(parent))
    }

    /// Describes the tree as a snapshot, which is not yet saved.
    fn summarize(&self, root: Entry, outcome: InputOutcome) -> Result<BackupSummary> {
        let InputOutcome { counts, owners, findings } = outcome;
        let totals = Totals {
            files: counts.new + counts.changed + counts.unmodified,
            folders: counts.folders,
            bytes: counts.bytes,
            omitted: findings.omissions.count,
        };
        let mut extensions = vec![
            findings.file_systems.to_extension()?,
            look_up_names(&owners).to_extension()?,
            self.attribute_view.to_extension()?,
        ];
        extensions.extend(findings.absent_mounts.to_extension()?);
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
            omissions: findings.omissions.listed,
            extensions,
        };
        let bytes_read = findings.bytes_read;
        Ok(BackupSummary { id: None, snapshot, counts, bytes_read, written: Written::default() })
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
