//! Imports snapshots from a restic repository of version 1 or 2, which is only read.
//!
//! | Module | Job |
//! |---|---|
//! | `repository`, `keys`, `index`, `blobs` | restic's files, encryption and packs |
//! | `snapshots`, `sources`, `tree`, `go` | restic's documents, and what they become here |
//! | `plan`, `guide`, `splice` | what must be read, and what an earlier import has brought |
//! | `read_ahead`, `feed` | the way into the target's pipeline |

mod blobs;
mod feed;
mod go;
mod guide;
mod id;
mod index;
mod keys;
mod plan;
mod read_ahead;
mod repository;
mod snapshots;
mod sources;
mod splice;
mod tree;

use std::cell::OnceCell;

use foldhash::HashSet;

use blobs::{Blobs, TreeBlobs};
use index::Index;
use plan::{Guide, Plan};
use read_ahead::BlobReadAhead;
pub use repository::ResticRepository;
pub use snapshots::ResticSnapshot;
use snapshots::{ResticHistory, ResticMark};
use sources::Places;
pub use tree::restic_entries;

use super::totals::TreeCounter;
use crate::backup::Findings;
use crate::error::{Error, Result};
use crate::ingest::{Feed, ingest};
use crate::repo::record::Extension;
use crate::repo::{Access, DedupGuard, Lease, Repository, TreeReader, WriteOptions};
use crate::runtime::{Phase, Workers};
use crate::snapshot::{GUESSED_PLACES, History, Snapshot, SnapshotFile};
use crate::upkeep::{MOST_PASSES, keeps_finding_damage, relies_on_new_damage, sound_snapshots};

const TREE_CACHE_LIMIT: usize = 12 << 20;

/// What has become of one of restic's snapshots.
#[derive(Debug)]
pub enum ResticOutcome {
    /// It is partial if restic's data is damaged.
    Imported(Box<SnapshotFile>),
    /// The same from an earlier run.
    AlreadyThere(Box<SnapshotFile>),
    /// Its top folder is damaged, so nothing of it could be imported.
    Lost(Error),
}

/// A snapshot of the target that came from restic.
struct Import {
    mark: ResticMark,
    snapshot: SnapshotFile,
}

/// What the imports of all snapshots share.
pub struct ResticImport<'a> {
    source: &'a ResticRepository,
    /// Loaded when the first snapshot needs it.
    index: OnceCell<Index>,
    target: &'a Repository,
    write: WriteOptions,
    lease: Lease,
    dedup_guard: DedupGuard<'a>,
    /// The imports that have all their chunks, and that `rewrite` has not altered.
    imports: Vec<Import>,
    /// Those that have lost chunks, which importing them again can bring back.
    unsound: Vec<Import>,
    rewritten: Vec<Import>,
    /// The marks of all snapshots that restic has now.
    present: HashSet<ResticMark>,
    counter: TreeCounter,
    pub bytes_stored: u64,
}

impl<'a> ResticImport<'a> {
    /// Takes the target's lease, and finds what has been imported before.
    pub fn start(
        source: &'a ResticRepository,
        history: &ResticHistory,
        target: &'a Repository,
        write: WriteOptions,
    ) -> Result<Self> {
        target.check_write_options(write)?;
        let lease = target.lease(Access::Shared)?;
        // Past the cache, whose good copy of a snapshot file would hide a damaged one in the store.
        let snapshots = History::load(&target.without_cache())?.snapshots;
        let all = snapshots
            .into_iter()
            .filter_map(|snapshot| Some(Import { mark: ResticMark::of(&snapshot)?, snapshot }));
        let (imports, rewritten) = all.partition(|each| each.mark.is_unaltered_in(&each.snapshot));
        let mut import = Self {
            source,
            index: OnceCell::new(),
            target,
            write,
            lease,
            dedup_guard: target.start_deduplicating()?,
            imports,
            unsound: Vec::new(),
            rewritten,
            present: history.snapshots.iter().map(|snapshot| snapshot.mark).collect(),
            counter: TreeCounter::default(),
            bytes_stored: 0,
        };
        import.drop_unsound_imports()?;
        Ok(import)
    }

    /// Sets aside the imports that have lost chunks, so that they are imported again.
    fn drop_unsound_imports(&mut self) -> Result<()> {
        let snapshots: Vec<&SnapshotFile> =
            self.imports.iter().map(|each| &each.snapshot).collect();
        let sound = sound_snapshots(self.target, &mut self.dedup_guard, &snapshots)?;
        self.unsound.extend(self.imports.extract_if(.., |each| !sound.contains(&each.snapshot.id)));
        Ok(())
    }

    /// Imports one snapshot. They cost least if they come oldest first.
    pub fn import(&mut self, original: &ResticSnapshot) -> Result<ResticOutcome> {
        if let Some(done) = self.finished_import(original) {
            return Ok(ResticOutcome::AlreadyThere(Box::new(done.clone())));
        }
        for _ in 0..MOST_PASSES {
            let snapshot = match self.store_tree(original)? {
                Ok(snapshot) => snapshot,
                Err(damage) => return Ok(ResticOutcome::Lost(damage)),
            };
            if !relies_on_new_damage(self.target, &mut self.dedup_guard, &snapshot.root)? {
                return self.commit(original.mark, snapshot);
            }
            self.drop_unsound_imports()?;
        }
        keeps_finding_damage(self.target)
    }

    /// An earlier import that leaves nothing to do. What `rewrite` has taken out must not come back,
    /// while a partial import is tried again, since restic's data may have been repaired.
    fn finished_import(&self, original: &ResticSnapshot) -> Option<&SnapshotFile> {
        let whole = self.imports.iter().filter(|each| !each.snapshot.is_partial());
        let found = whole.chain(&self.rewritten).find(|each| self.stands_for(each, original));
        found.map(|import| &import.snapshot)
    }

    /// Whether `import` was made from `original`, or from a snapshot that restic has replaced with it.
    /// After `tag` and then `rewrite`, restic no longer has the first id.
    fn stands_for(&self, import: &Import, original: &ResticSnapshot) -> bool {
        let is_alike = import.mark.tree() == original.mark.tree()
            && import.snapshot.time == original.outline.time
            && import.snapshot.hostname == original.outline.hostname;
        import.mark == original.mark || is_alike && !self.present.contains(&import.mark)
    }

    /// The import that is most like `original`: by its host, its paths and then its time.
    fn guide(&self, original: &Snapshot) -> Option<Guide<'_>> {
        let distance = |import: &&Import| {
            let other = &import.snapshot;
            let time_apart = other.time.as_nanoseconds().abs_diff(original.time.as_nanoseconds());
            (other.hostname != original.hostname, other.paths().ne(original.paths()), time_apart)
        };
        let nearest = self.imports.iter().min_by_key(distance)?;
        Some(Guide { snapshot: &nearest.snapshot, tree: nearest.mark.tree() })
    }

    fn index(&self) -> Result<&Index> {
        if let Some(index) = self.index.get() {
            return Ok(index);
        }
        let loaded = Index::load(self.source)?;
        Ok(self.index.get_or_init(|| loaded))
    }

    /// Stores the tree of a snapshot, and describes it. The inner error is damage to its top folder.
    fn store_tree(&mut self, original: &ResticSnapshot) -> Result<Result<Snapshot>> {
        let target = self.target;
        target.context.reporter.phase(Phase::Importing);
        let blobs = Blobs { source: self.source, index: self.index()? };
        let root = original.mark.tree();
        let mut snapshot = original.outline.clone();
        let mut source_trees = TreeBlobs::new(blobs);
        let places = sources::place(&mut source_trees, root, &mut snapshot.sources)?;

        let guide = self.guide(&snapshot);
        let target_trees = TreeReader::with_cache_limit(target, TREE_CACHE_LIMIT)?;
        let ancestors = sources::ancestors(&snapshot.sources);
        let mut plan = match Plan::new(source_trees, target_trees, root, ancestors, guide) {
            Err(damage) if damage.is_damage() => return Ok(Err(damage)),
            plan => plan?,
        };
        let mut findings = Findings::default();
        let produce = |feed: &mut Feed<'_>| {
            std::thread::scope(|scope| {
                let workers = Workers::start(scope, "restic", blobs.source.readers());
                let steps = BlobReadAhead::new(&mut plan, blobs, workers)?;
                let target_trees = TreeReader::with_cache_limit(target, TREE_CACHE_LIMIT)?;
                feed::feed(feed, steps, target_trees, &mut findings)
            })
        };
        let (ingested, written) = target.write(self.write, |writer| ingest(writer, produce))?;

        // The folders that were taken over from the guide have its owners.
        let mut owners = plan.owners;
        if let Some(guide) = guide {
            owners.add_others(&guide.snapshot.owner_names()?.unwrap_or_default(), &ingested.owners);
        }
        snapshot.root = ingested.root;
        snapshot.totals.omitted = findings.omitted;
        snapshot.omissions = findings.omissions;
        snapshot.extensions = vec![owners.to_extension()?, original.mark.to_extension()?];
        if places == Places::Guessed {
            snapshot.extensions.push(Extension::optional(GUESSED_PLACES, &())?);
        }
        self.bytes_stored += written.stored_bytes;
        Ok(Ok(snapshot))
    }

    /// Saves a snapshot, unless an earlier import is as good.
    fn commit(&mut self, mark: ResticMark, mut record: Snapshot) -> Result<ResticOutcome> {
        self.counter.fill_in(self.target, &mut record)?;
        record.original = Some(mark.lineage(&record)?);
        if record.is_partial() {
            let is_as_good = |each: &&Import| {
                each.mark == mark && each.snapshot.totals.files >= record.totals.files
            };
            if let Some(earlier) = self.imports.iter().find(is_as_good) {
                return Ok(ResticOutcome::AlreadyThere(Box::new(earlier.snapshot.clone())));
            }
            // If a whole import follows, that one counts as the newer of the two.
            record.started = record.started.just_before();
        }

        let is_healed = |each: &Import| each.mark == mark && each.snapshot.root == record.root;
        let snapshot = if let Some(position) = self.unsound.iter().position(is_healed) {
            self.dedup_guard.confirm()?;
            self.unsound.swap_remove(position).snapshot
        } else {
            let (id, size) = record.commit(self.target, &self.lease, &self.dedup_guard)?;
            self.bytes_stored += size;
            SnapshotFile { id, record }
        };
        self.imports.push(Import { mark, snapshot: snapshot.clone() });
        Ok(ResticOutcome::Imported(Box::new(snapshot)))
    }
}
