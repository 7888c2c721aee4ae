//! Copies snapshots to another repository. Chunk ids depend on the key, so the data is read and
//! fed through the target's own pipeline; what an earlier copy brought over is not read again.

mod batch;
mod matches;
mod neighbours;
mod plan;
mod tree;

use foldhash::HashMap;

use self::batch::{Batch, Waiting};
use self::matches::Matches;
use self::neighbours::Neighbours;
use self::plan::Forms;
use crate::error::{Error, Result};
use crate::ingest::{Feed, UnpackPatterns, ingest};
use crate::repo::{Access, Repository, SnapshotId, WriteOptions, forgotten_meanwhile};
use crate::runtime::Phase;
use crate::snapshot::{EarlierFiles, History, NewSnapshot, Operation, Snapshot, SnapshotFile};
use crate::transaction::{
    MOST_PASSES, Reading, Transaction, Tree, Undertaking, keeps_finding_damage,
};

/// Something in the source repository, and its copy in the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Copied<T> {
    pub original: T,
    pub copy: T,
}

/// What a copy has done.
#[derive(Debug, Default)]
pub struct CopySummary {
    pub copied: Vec<Copied<SnapshotId>>,
    pub already_there: usize,
    /// Snapshots that are damaged in the source.
    pub failed: Vec<(SnapshotId, Error)>,
    pub bytes_stored: u64,
}

/// What has become of a snapshot that the target lacked.
enum Outcome {
    Copied(SnapshotId),
    Damaged(Error),
    /// It left the source before it could be copied.
    Forgotten,
}

/// What the copies of all snapshots share.
struct Copying<'a> {
    from: &'a Repository,
    to: &'a Repository,
    unpack: &'a UnpackPatterns,
    transaction: Transaction<'a>,
    /// All snapshots of the source.
    originals: Vec<SnapshotFile>,
    /// The snapshots of the target, by the lineage that they claim.
    claims: HashMap<SnapshotId, Vec<SnapshotFile>>,
    matches: Matches,
    /// By the id of an original, a snapshot of the target that is known to hold the same.
    copies: HashMap<SnapshotId, SnapshotFile>,
    neighbours: Neighbours,
    /// By the id of the original.
    outcomes: HashMap<SnapshotId, Outcome>,
}

/// Copies `snapshots` of `from`, which come oldest first, into `to`.
pub fn copy(
    from: &Repository,
    snapshots: &[SnapshotFile],
    to: &Repository,
    write: WriteOptions,
    unpack: &UnpackPatterns,
) -> Result<CopySummary> {
    let mut copying = Copying::start(from, to, write, unpack)?;
    for _ in 0..MOST_PASSES {
        let unfinished = copying.without_sound_copy(snapshots)?;
        let suspects = to.suspects.all();
        copying.copy_snapshots(&unfinished)?;
        // Damage that was met on the way may affect a copy that had passed for sound.
        if to.suspects.all() == suspects {
            return Ok(copying.finish(snapshots));
        }
    }
    keeps_finding_damage(to)
}

/// Whether two snapshots tell of the same backup. Their tags may have been changed since.
fn describe_same_backup(one: &Snapshot, other: &Snapshot) -> bool {
    one.time == other.time
        && one.hostname == other.hostname
        && one.username == other.username
        && one.sources == other.sources
        && one.totals == other.totals
        && one.omissions == other.omissions
        && one.extensions == other.extensions
}

impl<'a> Copying<'a> {
    fn start(
        from: &'a Repository,
        to: &'a Repository,
        write: WriteOptions,
        unpack: &'a UnpackPatterns,
    ) -> Result<Self> {
        let transaction = Transaction::begin(to, Access::Shared, write)?;
        unpack.check_format(to)?;
        let in_target = transaction.stored_snapshots()?;
        let mut copying = Self {
            from,
            to,
            unpack,
            transaction,
            originals: History::load(from)?.snapshots,
            claims: HashMap::default(),
            matches: Matches::load(from, to, &in_target)?,
            copies: HashMap::default(),
            neighbours: Neighbours::default(),
            outcomes: HashMap::default(),
        };
        for snapshot in in_target {
            copying.neighbours.add_snapshot(snapshot.id, snapshot.record.clone());
            copying.claims.entry(snapshot.lineage()).or_default().push(snapshot);
        }
        copying.copies = copying.known_copies()?;
        for original in &copying.originals {
            if let Some(copy) = copying.copies.get(&original.id) {
                copying.neighbours.add_guide(original, copy.record.clone(), Some(copy.id));
            }
        }
        Ok(copying)
    }

    fn finish(mut self, snapshots: &[SnapshotFile]) -> CopySummary {
        let bytes_stored = self.transaction.written().stored_bytes;
        let mut summary = CopySummary { bytes_stored, ..CopySummary::default() };
        for original in snapshots.iter().map(|snapshot| snapshot.id) {
            match self.outcomes.remove(&original) {
                Some(Outcome::Copied(copy)) => summary.copied.push(Copied { original, copy }),
                Some(Outcome::Damaged(damage)) => summary.failed.push((original, damage)),
                Some(Outcome::Forgotten) => {}
                None => summary.already_there += 1,
            }
        }
        summary
    }

    /// The snapshots of the target that are copies of `original`, if their trees are what they claim.
    fn claimed_copies(&self, original: &SnapshotFile) -> impl Iterator<Item = &SnapshotFile> {
        let lineage = original.lineage();
        let is_of_another = move |copy: &SnapshotFile| {
            let mut relatives = self.originals.iter().filter(|other| other.lineage() == lineage);
            copy.tags != original.tags && relatives.any(|other| other.tags == copy.tags)
        };
        let claims = self.claims.get(&lineage).into_iter().flatten();
        claims.filter(move |copy| describe_same_backup(original, copy) && !is_of_another(copy))
    }

    fn known_copies(&self) -> Result<HashMap<SnapshotId, SnapshotFile>> {
        let mut copies = HashMap::default();
        for original in &self.originals {
            for copy in self.claimed_copies(original) {
                if self.matches.has(Copied { original: &original.root, copy: &copy.root })? {
                    copies.insert(original.id, copy.clone());
                }
            }
        }
        Ok(copies)
    }

    /// Those of `snapshots` that the target is not known to have, with all their chunks. Feeding
    /// one again heals a copy that has lost some, and shows whether a claimed copy is a true one.
    fn without_sound_copy<'s>(
        &mut self,
        snapshots: &'s [SnapshotFile],
    ) -> Result<Vec<&'s SnapshotFile>> {
        let copy_of = |snapshot: &SnapshotFile| self.copies.get(&snapshot.id);
        let copies: Vec<&SnapshotFile> = snapshots.iter().filter_map(copy_of).collect();
        let sound = self.transaction.sound_snapshots(&copies)?;
        let is_unfinished = |snapshot: &&SnapshotFile| {
            copy_of(snapshot).is_none_or(|copy| !sound.contains(&copy.id))
        };
        Ok(snapshots.iter().filter(is_unfinished).collect())
    }

    /// Stores a snapshot's tree in the target. The inner error is damage in the source.
    fn store_tree(&mut self, snapshot: &SnapshotFile) -> Result<Result<Tree>> {
        let Self { from, to, unpack, .. } = *self;
        let guide = self.neighbours.guide_for(snapshot);
        let claim = self.copies.get(&snapshot.id).or(self.claimed_copies(snapshot).next());
        let claim = claim.map(|claim| claim.root.clone());
        let forms = Forms { unpack, claim: claim.as_ref() };
        let mut damage = None;
        let undertaking = &Undertaking::new(Operation::Copy, &snapshot.record);
        let stored =
            self.transaction.store(undertaking, Reading::Repeatable, |writer, checkpointer| {
                to.context.reporter.phase(Phase::Copying);
                to.context.reporter.expect(snapshot.totals.bytes);
                let new = NewSnapshot {
                    hostname: &snapshot.hostname,
                    time: snapshot.time,
                    sources: snapshot.sources.iter().collect(),
                    guide: guide.map(|guide| &guide.copy),
                    write: writer.options(),
                };
                let earlier_files = EarlierFiles::new(to, new, self.neighbours.near(snapshot));
                let produce = |feed: &mut Feed<'_>| {
                    let fed = tree::feed(feed, from, to, snapshot, guide, earlier_files, forms);
                    damage = fed.as_ref().err().filter(|error| error.is_damage()).cloned();
                    fed
                };
                Ok((ingest(writer, checkpointer, produce)?.root, ()))
            });
        match (stored, damage) {
            (Ok((tree, ())), _) => Ok(Ok(tree)),
            (Err(_), Some(damage)) => Ok(Err(damage)),
            (Err(error), None) => Err(error),
        }
    }

    fn copy_snapshots(&mut self, snapshots: &[&SnapshotFile]) -> Result<()> {
        let mut left = snapshots.iter().copied();
        let mut done = 0;
        while left.len() > 0 {
            let mut batch = Batch::new(self.to.packs()?.len(), done);
            let filled = self.fill(&mut batch, &mut left);
            done += batch.trees.len();
            // The trees before a failure are sound.
            let committed = batch.trees.into_iter().try_for_each(|tree| self.commit_copy(tree));
            filled.and(committed)?;
        }
        Ok(())
    }

    fn fill<'s>(
        &mut self,
        batch: &mut Batch<'s>,
        snapshots: &mut impl Iterator<Item = &'s SnapshotFile>,
    ) -> Result<()> {
        while batch.has_room()
            && let Some(snapshot) = snapshots.next()
        {
            batch.trees.extend(self.store_snapshot(snapshot)?);
        }
        Ok(())
    }

    /// Stores the tree of a snapshot, unless it is damaged in the source.
    fn store_snapshot<'s>(&mut self, original: &'s SnapshotFile) -> Result<Option<Waiting<'s>>> {
        self.outcomes.remove(&original.id);
        let stored_before = self.transaction.written().stored_bytes;
        let tree = match self.store_tree(original)? {
            Ok(tree) => tree,
            Err(_) if self.from.is_forgotten(original.id)? => {
                self.from.context.reporter.note(&forgotten_meanwhile(original.id).to_string());
                self.outcomes.insert(original.id, Outcome::Forgotten);
                return Ok(None);
            }
            Err(damage) => {
                self.outcomes.insert(original.id, Outcome::Damaged(damage));
                return Ok(None);
            }
        };
        let copy = Snapshot { root: tree.root().clone(), ..original.record.clone() };
        self.neighbours.add_snapshot(original.id, copy.clone());
        self.neighbours.add_guide(original, copy, None);
        let has_added_chunks = self.transaction.written().stored_bytes > stored_before;
        Ok(Some(Waiting { original, tree, has_added_chunks }))
    }

    fn commit_copy(&mut self, waiting: Waiting<'_>) -> Result<()> {
        let Waiting { original, tree, has_added_chunks } = waiting;
        match self.transaction.confirm_sound(&tree) {
            // It is new, so the next pass stores the tree again.
            Err(damage) if damage.is_damage() => {
                self.outcomes.insert(original.id, Outcome::Damaged(damage));
                return Ok(());
            }
            result => result?,
        }
        let same = self.claimed_copies(original).find(|copy| copy.root == *tree.root()).cloned();
        let copy = match &same {
            Some(copy) => self.transaction.reuse(&tree, copy)?,
            None => self.commit_new(original, &tree)?,
        };
        // Otherwise it was there already, and only this machine did not know.
        if same.is_none() || has_added_chunks || self.copies.contains_key(&original.id) {
            self.outcomes.insert(original.id, Outcome::Copied(copy.id));
        }
        self.matches.add(Copied { original: &original.root, copy: &copy.root })?;
        self.neighbours.add_guide(original, copy.record.clone(), Some(copy.id));
        self.copies.insert(original.id, copy);
        Ok(())
    }

    fn commit_new(&mut self, original: &SnapshotFile, tree: &Tree) -> Result<SnapshotFile> {
        let unhealed = self.damaged_claims(original)?;
        let lineage = original.lineage();
        let record = Snapshot { parent: None, original: Some(lineage), ..original.record.clone() };
        let copy = self.transaction.commit(tree, record)?;
        self.claims.entry(lineage).or_default().push(copy.clone());
        for id in unhealed {
            self.to.context.reporter.warn(&format!(
                "snapshot {0} is damaged, and was stored in another way than its new copy {1}; \
                 `seqbak forget {0}` leaves only the sound one",
                id.short(),
                copy.id.short()
            ));
        }
        Ok(copy)
    }

    /// A copy whose folders are lost no longer tells which of its files were unpacked. So it may not be
    /// healed.
    fn damaged_claims(&mut self, original: &SnapshotFile) -> Result<Vec<SnapshotId>> {
        let claims: Vec<SnapshotFile> = self.claimed_copies(original).cloned().collect();
        if claims.is_empty() {
            return Ok(Vec::new());
        }
        let sound = self.transaction.sound_snapshots(&claims.iter().collect::<Vec<_>>())?;
        Ok(claims.iter().map(|claim| claim.id).filter(|id| !sound.contains(id)).collect())
    }
}
