//! Copies snapshots to another repository. Chunk ids depend on the key, so the data is read and
//! fed through the target's own pipeline; what an earlier copy brought over is not read again.

mod plan;
mod tree;

use foldhash::{HashMap, HashSet};

use crate::error::{Error, Result};
use crate::ingest::{Feed, ingest};
use crate::repo::{Access, DedupGuard, Lease, Repository, SnapshotId, WriteOptions};
use crate::runtime::Phase;
use crate::snapshot::{Entry, GroupBy, History, Snapshot, SnapshotFile};
use crate::upkeep::{MOST_PASSES, keeps_finding_damage, relies_on_new_damage, sound_snapshots};

/// Something in the source repository, and its copy in the target.
#[derive(Clone, Copy, Debug)]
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
    write: WriteOptions,
    lease: Lease,
    dedup_guard: DedupGuard<'a>,
    /// All snapshots of the source.
    originals: Vec<SnapshotFile>,
    /// The snapshots of the target, by their lineage.
    copies: HashMap<SnapshotId, SnapshotFile>,
    summary: CopySummary,
}

/// Copies `snapshots` of `from`, which come oldest first, into `to`.
pub fn copy(
    from: &Repository,
    snapshots: &[SnapshotFile],
    to: &Repository,
    write: WriteOptions,
) -> Result<CopySummary> {
    to.check_write_options(write)?;
    let lease = to.lease(Access::Shared)?;
    // Past the cache, whose good copy of a snapshot file would hide a damaged one in the store.
    let copies = History::load(&to.without_cache())?.snapshots;
    let mut copying = Copying {
        from,
        to,
        write,
        lease,
        originals: History::load(from)?.snapshots,
        dedup_guard: to.start_deduplicating()?,
        copies: copies.into_iter().map(|snapshot| (snapshot.lineage(), snapshot)).collect(),
        summary: CopySummary::default(),
    };
    for _ in 0..MOST_PASSES {
        let mut done = copying.sound_copies(snapshots)?;
        let suspects = to.suspects.all();
        for snapshot in snapshots {
            if !done.contains(&snapshot.lineage()) && copying.copy_snapshot(snapshot)? {
                done.insert(snapshot.lineage());
            }
        }
        // Damage that was met on the way may affect a copy that had passed for sound.
        if to.suspects.all() == suspects {
            return Ok(copying.finish(snapshots));
        }
    }
    keeps_finding_damage(to)
}

impl Copying<'_> {
    fn finish(self, snapshots: &[SnapshotFile]) -> CopySummary {
        let CopySummary { copied, failed, .. } = &self.summary;
        CopySummary { already_there: snapshots.len() - copied.len() - failed.len(), ..self.summary }
    }

    /// The lineages of those `snapshots` that the target has, with all their chunks. An earlier
    /// copy that has lost some is fed again, which heals it.
    fn sound_copies(&mut self, snapshots: &[SnapshotFile]) -> Result<HashSet<SnapshotId>> {
        let mut copies: Vec<&SnapshotFile> =
            snapshots.iter().filter_map(|snapshot| self.copies.get(&snapshot.lineage())).collect();
        let sound = sound_snapshots(self.to, &mut self.dedup_guard, &copies)?;
        copies.retain(|copy| sound.contains(&copy.id));
        Ok(copies.into_iter().map(SnapshotFile::lineage).collect())
    }

    /// The snapshot of the same host and paths, nearest in time, that has been copied before.
    fn nearest_copied(&self, snapshot: &SnapshotFile) -> Option<Copied<&SnapshotFile>> {
        let key = GroupBy::default().key(snapshot);
        let relatives = self.originals.iter().filter(|other| GroupBy::default().key(other) == key);
        let copied = relatives.filter_map(|original| {
            Some(Copied { original, copy: self.copies.get(&original.lineage())? })
        });
        let time = snapshot.time.as_nanoseconds();
        copied.min_by_key(|pair| pair.original.time.as_nanoseconds().abs_diff(time))
    }

    /// Stores a snapshot's tree in the target. The inner error is damage in the source.
    fn store_tree(&mut self, snapshot: &SnapshotFile) -> Result<Result<Entry>> {
        let guide = self.nearest_copied(snapshot);
        self.to.context.reporter.phase(Phase::Copying);
        self.to.context.reporter.expect(snapshot.totals.bytes);
        let mut damage = None;
        let produce = |feed: &mut Feed<'_>| {
            let fed = tree::feed(feed, self.from, self.to, snapshot, guide);
            if let Err(error) = &fed
                && error.is_damage()
            {
                damage = Some(error.clone());
            }
            fed
        };
        match (self.to.write(self.write, |writer| ingest(writer, produce)), damage) {
            (Ok((ingested, written)), _) => {
                self.summary.bytes_stored += written.stored_bytes;
                Ok(Ok(ingested.root))
            }
            (Err(_), Some(damage)) => Ok(Err(damage)),
            (Err(error), None) => Err(error),
        }
    }

    /// Copies one snapshot. Returns false if the snapshot is damaged in the source.
    fn copy_snapshot(&mut self, snapshot: &SnapshotFile) -> Result<bool> {
        self.summary.copied.retain(|ids| ids.original != snapshot.id);
        self.summary.failed.retain(|(id, _)| *id != snapshot.id);
        for _ in 0..MOST_PASSES {
            let root = match self.store_tree(snapshot)? {
                Ok(root) => root,
                Err(damage) => {
                    self.summary.failed.push((snapshot.id, damage));
                    return Ok(false);
                }
            };
            if !relies_on_new_damage(self.to, &mut self.dedup_guard, &root)? {
                self.commit(snapshot, root)?;
                return Ok(true);
            }
        }
        keeps_finding_damage(self.to)
    }

    fn commit(&mut self, snapshot: &SnapshotFile, root: Entry) -> Result<()> {
        let lineage = snapshot.lineage();
        let record =
            Snapshot { root, parent: None, original: Some(lineage), ..snapshot.record.clone() };
        let id = match self.copies.get(&lineage) {
            Some(healed) if healed.root == record.root => {
                self.dedup_guard.confirm()?;
                healed.id
            }
            _ => {
                let (id, size) = record.commit(self.to, &self.lease, &self.dedup_guard)?;
                self.summary.bytes_stored += size;
                id
            }
        };
        self.summary.copied.push(Copied { original: snapshot.id, copy: id });
        self.copies.insert(lineage, SnapshotFile { id, record });
        Ok(())
    }
}
