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

use foldhash::HashSet;

use blobs::{Blobs, TreeBlobs};
use index::Index;
use plan::{Guide, Plan};
use read_ahead::BlobReadAhead;
pub use repository::ResticRepository;
pub use snapshots::ResticSnapshot;
use snapshots::{ResticHistory, ResticMark};
pub use tree::restic_entries;

use super::totals::fill_in_totals;
use crate::error::{Error, Result};
use crate::ingest::{Feed, ingest};
use crate::repo::{Access, PackId, Repository, SnapshotId, TreeReader, WriteOptions, Writer};
use crate::runtime::{Phase, Workers, memory};
use crate::snapshot::{
    EarlierFiles, EntryCounts, FinishedFolders, NewSnapshot, Omissions, Operation, Snapshot,
    SnapshotFile,
};
use crate::transaction::{Checkpointer, Reading, Transaction, Tree, Undertaking};
use crate::usage::sound_snapshots;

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

/// What the target has from restic.
struct Imports {
    /// Those that have all their chunks, and that `rewrite` has not altered.
    sound: Vec<Import>,
    /// Those that have lost chunks, which importing them again can bring back.
    unsound: Vec<Import>,
    rewritten: Vec<Import>,
    /// The suspect packs when the sound ones were last told from the others.
    judged_with: HashSet<PackId>,
}

impl Imports {
    fn snapshots(&self) -> Vec<&SnapshotFile> {
        self.sound.iter().map(|each| &each.snapshot).collect()
    }

    fn keep_sound(&mut self, target: &Repository, sound: &HashSet<SnapshotId>) {
        self.unsound.extend(self.sound.extract_if(.., |each| !sound.contains(&each.snapshot.id)));
        self.judged_with = target.suspects.all();
    }

    /// Sets aside those that newly found damage affects, so that none guides or stands for an import.
    fn drop_damaged(&mut self, target: &Repository) -> Result<()> {
        if !target.suspects.all().is_subset(&self.judged_with) {
            self.keep_sound(target, &sound_snapshots(target, &self.snapshots())?);
        }
        Ok(())
    }

    /// The import that is most like `original`: by its host, its paths and then its time.
    fn guide(&self, original: &Snapshot) -> Option<Guide<'_>> {
        let distance = |import: &&Import| {
            let other = &import.snapshot;
            let time_apart = other.time.as_nanoseconds().abs_diff(original.time.as_nanoseconds());
            (other.hostname != original.hostname, other.paths().ne(original.paths()), time_apart)
        };
        let nearest = self.sound.iter().min_by_key(distance)?;
        Some(Guide { snapshot: &nearest.snapshot, tree: nearest.mark.tree() })
    }
}

/// What the imports of all snapshots share.
pub struct ResticImport<'a> {
    source: &'a ResticRepository,
    /// Loaded when the first snapshot needs it.
    index: Option<Index>,
    target: &'a Repository,
    transaction: Transaction<'a>,
    imports: Imports,
    /// The marks of all snapshots that restic has now.
    present: HashSet<ResticMark>,
    counted: FinishedFolders<EntryCounts>,
}

impl<'a> ResticImport<'a> {
    /// Takes the target's lease, and finds what has been imported before.
    pub fn start(
        source: &'a ResticRepository,
        history: &ResticHistory,
        target: &'a Repository,
        write: WriteOptions,
    ) -> Result<Self> {
        let mut transaction = Transaction::begin(target, Access::Shared, write)?;
        let snapshots = transaction.stored_snapshots()?;
        let all = snapshots
            .into_iter()
            .filter_map(|snapshot| Some(Import { mark: ResticMark::of(&snapshot)?, snapshot }));
        let (sound, rewritten) = all.partition(|each| each.mark.is_unaltered_in(&each.snapshot));
        let mut imports =
            Imports { sound, unsound: Vec::new(), rewritten, judged_with: HashSet::default() };
        imports.keep_sound(target, &transaction.sound_snapshots(&imports.snapshots())?);
        Ok(Self {
            source,
            index: None,
            target,
            transaction,
            imports,
            present: history.snapshots.iter().map(|snapshot| snapshot.mark).collect(),
            counted: FinishedFolders::default(),
        })
    }

    pub fn bytes_stored(&self) -> u64 {
        self.transaction.written().stored_bytes
    }

    /// Imports one snapshot. They cost least if they come oldest first.
    pub fn import(&mut self, original: &ResticSnapshot) -> Result<ResticOutcome> {
        self.imports.drop_damaged(self.target)?;
        if let Some(done) = self.finished_import(original) {
            return Ok(ResticOutcome::AlreadyThere(Box::new(done.clone())));
        }
        let index = match &self.index {
            Some(index) => index,
            None => self.index.insert(Index::load(self.source)?),
        };
        let blobs = Blobs { source: self.source, index };
        // Without its top folder, nothing of it can be had.
        match TreeBlobs::new(blobs).read(&original.mark.tree()) {
            Err(damage) if damage.is_damage() => return Ok(ResticOutcome::Lost(damage)),
            top_folder => top_folder?,
        };
        let undertaking = &Undertaking::new(Operation::ResticImport, &original.outline);
        let (tree, record) =
            self.transaction.store(undertaking, Reading::Repeatable, |writer, checkpointer| {
                self.imports.drop_damaged(self.target)?;
                let record = store_tree(writer, checkpointer, blobs, original, &self.imports)?;
                Ok((record.root.clone(), record))
            })?;
        let outcome = self.commit(original.mark, &tree, record)?;
        // A partial import has another time than its checkpoints.
        self.transaction.end_checkpoints(&original.outline);
        Ok(outcome)
    }

    /// An earlier import that leaves nothing to do. What `rewrite` has taken out must not come back,
    /// while a partial import is tried again, since restic's data may have been repaired.
    fn finished_import(&self, original: &ResticSnapshot) -> Option<&SnapshotFile> {
        let Imports { sound, rewritten, .. } = &self.imports;
        let whole = sound.iter().filter(|each| !each.snapshot.is_partial());
        let found = whole.chain(rewritten).find(|each| self.stands_for(each, original));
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

    /// Saves a snapshot, unless an earlier import is as good.
    fn commit(
        &mut self,
        mark: ResticMark,
        tree: &Tree,
        mut record: Snapshot,
    ) -> Result<ResticOutcome> {
        fill_in_totals(self.target, &mut record, &mut self.counted)?;
        record.original = Some(mark.lineage(&record)?);
        self.imports.drop_damaged(self.target)?;
        let Imports { sound, unsound, .. } = &mut self.imports;
        if record.is_partial() {
            let is_as_good = |each: &&Import| {
                each.mark == mark && each.snapshot.totals.files >= record.totals.files
            };
            if let Some(earlier) = sound.iter().find(is_as_good) {
                return Ok(ResticOutcome::AlreadyThere(Box::new(earlier.snapshot.clone())));
            }
            // If a whole import follows, that one counts as the newer of the two.
            record.started = record.started.just_before();
        }

        let is_healed = |each: &Import| each.mark == mark && each.snapshot.root == record.root;
        let snapshot = match unsound.iter().position(is_healed) {
            Some(healed) => self.transaction.reuse(tree, &unsound.swap_remove(healed).snapshot)?,
            None => self.transaction.commit(tree, record)?,
        };
        sound.push(Import { mark, snapshot: snapshot.clone() });
        Ok(ResticOutcome::Imported(Box::new(snapshot)))
    }
}

/// Gives `writer` the tree of one of restic's snapshots, and describes it.
fn store_tree(
    writer: &mut Writer<'_>,
    checkpointer: &mut Checkpointer<'_>,
    blobs: Blobs<'_>,
    original: &ResticSnapshot,
    imports: &Imports,
) -> Result<Snapshot> {
    let target = writer.repository();
    target.context.reporter.phase(Phase::Importing);
    let root = original.mark.tree();
    let mut snapshot = original.outline.clone();
    let mut source_trees = TreeBlobs::new(blobs);
    let places = sources::place(&mut source_trees, root, &mut snapshot.sources, original.places)?;

    let guide = imports.guide(&snapshot);
    let target_trees = TreeReader::with_cache_limit(target, memory::SHARED_TREE_FRAMES)?;
    let ancestors = sources::ancestors(&snapshot.sources);
    let new = NewSnapshot {
        hostname: &original.outline.hostname,
        time: snapshot.time,
        sources: snapshot.sources.iter().collect(),
        guide: guide.map(|guide| guide.snapshot),
        write: writer.options(),
    };
    let imported = imports.sound.iter().map(|import| &import.snapshot.record);
    let earlier_files = EarlierFiles::new(target, new, imported);
    let mut plan = Plan::new(source_trees, target_trees, earlier_files, root, ancestors, guide)?;
    let mut omissions = Omissions::default();
    let produce = |feed: &mut Feed<'_>| {
        std::thread::scope(|scope| {
            let workers = Workers::start(scope, "restic", blobs.source.readers());
            let steps = BlobReadAhead::new(&mut plan, blobs, workers)?;
            let target_trees = TreeReader::with_cache_limit(target, memory::SHARED_TREE_FRAMES)?;
            feed::feed(feed, steps, target_trees, &mut omissions)
        })
    };
    let ingested = ingest(writer, checkpointer, produce)?;

    // The folders that were taken over from the guide have its owners.
    let mut owners = plan.owners;
    if let Some(guide) = guide {
        owners.add_others(&guide.snapshot.owner_names()?.unwrap_or_default(), &ingested.owners);
    }
    snapshot.root = ingested.root;
    snapshot.totals.omitted = omissions.count;
    snapshot.omissions = omissions.listed;
    snapshot.extensions =
        vec![owners.to_extension()?, original.mark.to_extension()?, places.to_extension()?];
    Ok(snapshot)
}
