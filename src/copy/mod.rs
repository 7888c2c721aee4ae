//! Copies snapshots to another repository. Chunk ids depend on the key, so the data is read and
//! fed through the target's own pipeline; what an earlier copy brought over is not read again.

mod matches;
mod plan;
mod tree;

use foldhash::{HashMap, HashSet};

use self::matches::Matches;
use crate::error::{Error, Result};
use crate::ingest::{Feed, ingest};
use crate::repo::{Access, Repository, SnapshotId, WriteOptions, forgotten_meanwhile};
use crate::runtime::Phase;
use crate::snapshot::{EarlierFiles, GroupBy, History, NewSnapshot, Snapshot, SnapshotFile};
use crate::transaction::{MOST_PASSES, Reading, Transaction, Tree, keeps_finding_damage};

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

/// What the copies of all snapshots share.
struct Copying<'a> {
    from: &'a Repository,
    to: &'a Repository,
    transaction: Transaction<'a>,
    /// All snapshots of the source.
    originals: Vec<SnapshotFile>,
    /// The snapshots of the target, by the lineage that they claim.
    claims: HashMap<SnapshotId, Vec<SnapshotFile>>,
    matches: Matches,
    /// By the id of an original, a snapshot of the target that is known to hold the same.
    copies: HashMap<SnapshotId, SnapshotFile>,
    /// The snapshots that left the source before they could be copied.
    forgotten: HashSet<SnapshotId>,
    summary: CopySummary,
}

/// Copies `snapshots` of `from`, which come oldest first, into `to`.
pub fn copy(
    from: &Repository,
    snapshots: &[SnapshotFile],
    to: &Repository,
    write: WriteOptions,
) -> Result<CopySummary> {
    let mut copying = Copying::start(from, to, write)?;
    for _ in 0..MOST_PASSES {
        let unfinished = copying.without_sound_copy(snapshots)?;
        let suspects = to.suspects.all();
        for snapshot in unfinished {
            copying.copy_snapshot(snapshot)?;
        }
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
    fn start(from: &'a Repository, to: &'a Repository, write: WriteOptions) -> Result<Self> {
        let transaction = Transaction::begin(to, Access::Shared, write)?;
        let in_target = transaction.stored_snapshots()?;
        let mut copying = Self {
            from,
            to,
            transaction,
            originals: History::load(from)?.snapshots,
            claims: HashMap::default(),
            matches: Matches::load(from, to, &in_target)?,
            copies: HashMap::default(),
            forgotten: HashSet::default(),
            summary: CopySummary::default(),
        };
        for snapshot in in_target {
            copying.claims.entry(snapshot.lineage()).or_default().push(snapshot);
        }
        copying.copies = copying.known_copies()?;
        Ok(copying)
    }

    fn finish(self, snapshots: &[SnapshotFile]) -> CopySummary {
        let CopySummary { copied, failed, .. } = &self.summary;
        let not_there_before = copied.len() + failed.len() + self.forgotten.len();
        CopySummary {
            already_there: snapshots.len() - not_there_before,
            bytes_stored: self.transaction.written().stored_bytes,
            ..self.summary
        }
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
        let Self { from, to, .. } = *self;
        let guide = nearest_copied(snapshot, &self.originals, &self.copies);
        let mut damage = None;
        let stored = self.transaction.store(Reading::Repeatable, |writer| {
            to.context.reporter.phase(Phase::Copying);
            to.context.reporter.expect(snapshot.totals.bytes);
            let new = NewSnapshot {
                hostname: &snapshot.hostname,
                time: snapshot.time,
                sources: snapshot.sources.iter().collect(),
                guide: guide.map(|guide| &guide.copy.record),
                write: writer.options(),
            };
            let in_target = self.claims.values().flatten().map(|other| &other.record);
            let earlier_files = EarlierFiles::new(to, new, in_target);
            let produce = |feed: &mut Feed<'_>| {
                let fed = tree::feed(feed, from, to, snapshot, guide, earlier_files);
                damage = fed.as_ref().err().filter(|error| error.is_damage()).cloned();
                fed
            };
            Ok((ingest(writer, produce)?.root, ()))
        });
        match (stored, damage) {
            (Ok((tree, ())), _) => Ok(Ok(tree)),
            (Err(_), Some(damage)) => Ok(Err(damage)),
            (Err(error), None) => Err(error),
        }
    }

    /// Copies one snapshot, unless it is damaged in the source.
    fn copy_snapshot(&mut self, snapshot: &SnapshotFile) -> Result<()> {
        self.summary.copied.retain(|ids| ids.original != snapshot.id);
        self.summary.failed.retain(|(id, _)| *id != snapshot.id);
        self.forgotten.remove(&snapshot.id);
        let was_known = self.copies.contains_key(&snapshot.id);
        let stored_before = self.transaction.written().stored_bytes;
        let tree = match self.store_tree(snapshot)? {
            Ok(tree) => tree,
            Err(_) if self.from.is_forgotten(snapshot.id)? => {
                self.from.context.reporter.note(&forgotten_meanwhile(snapshot.id).to_string());
                self.forgotten.insert(snapshot.id);
                return Ok(());
            }
            Err(damage) => {
                self.summary.failed.push((snapshot.id, damage));
                return Ok(());
            }
        };
        let copy = self.commit(snapshot, &tree)?;
        // Otherwise it was there already, and only this machine did not know.
        if was_known || self.transaction.written().stored_bytes > stored_before {
            self.summary.copied.push(Copied { original: snapshot.id, copy: copy.id });
        }
        self.matches.add(Copied { original: &snapshot.root, copy: &copy.root })?;
        self.copies.insert(snapshot.id, copy);
        Ok(())
    }

    /// Returns the copy of `snapshot` that has this tree. It is saved unless the target has it.
    fn commit(&mut self, snapshot: &SnapshotFile, tree: &Tree) -> Result<SnapshotFile> {
        let same = self.claimed_copies(snapshot).find(|copy| copy.root == *tree.root()).cloned();
        if let Some(copy) = same {
            return self.transaction.reuse(tree, &copy);
        }
        let lineage = snapshot.lineage();
        let record = Snapshot { parent: None, original: Some(lineage), ..snapshot.record.clone() };
        let copy = self.transaction.commit(tree, record)?;
        self.claims.entry(lineage).or_default().push(copy.clone());
        Ok(copy)
    }
}

/// Of the `originals` that have `copies`, the one of the same host and paths that is nearest in time.
fn nearest_copied<'s>(
    snapshot: &SnapshotFile,
    originals: &'s [SnapshotFile],
    copies: &'s HashMap<SnapshotId, SnapshotFile>,
) -> Option<Copied<&'s SnapshotFile>> {
    let key = GroupBy::default().key(snapshot);
    let relatives = originals.iter().filter(|other| GroupBy::default().key(other) == key);
    let copied =
        relatives.filter_map(|original| Some(Copied { original, copy: copies.get(&original.id)? }));
    let time = snapshot.time.as_nanoseconds();
    copied.min_by_key(|pair| pair.original.time.as_nanoseconds().abs_diff(time))
}
