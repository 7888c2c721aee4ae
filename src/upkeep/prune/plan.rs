//! A verdict for each pack, reached before anything is changed.

use std::sync::Arc;

use foldhash::HashMap;

use crate::common::Escaped;
use crate::error::{Error, LockError, Result};
use crate::parse::Amount;
use crate::repo::{ChunkKind, PACK_BYTES, PACK_CHUNKS, Pack, PackId, Repository, SnapshotId};
use crate::snapshot::History;
use crate::store::FileKind;
use crate::upkeep::census::{Census, Marks};

pub(super) struct Plan {
    /// The snapshots that it was made for.
    pub snapshots: Vec<SnapshotId>,
    pub marks: HashMap<PackId, Marks>,
    /// Packs with nothing in use.
    pub delete: Vec<Arc<Pack>>,
    /// Packs whose chunks in use move to new ones; those with the least to move come first.
    pub repack: Vec<Arc<Pack>>,
    /// Unused bytes in the packs that stay.
    pub unused_kept: u64,
}

impl Plan {
    pub fn used(&self, pack: &Pack) -> u64 {
        match self.marks.get(&pack.id) {
            Some(marks) if marks.chunks == pack.chunks => pack.size,
            Some(marks) => marks.stored.min(pack.size - 1),
            None => 0,
        }
    }

    pub fn unused(&self, pack: &Pack) -> u64 {
        pack.size - self.used(pack)
    }

    /// The snapshots in `forgotten` count as gone.
    pub fn new(
        repository: &Repository,
        max_unused: Amount,
        merge_small: bool,
        forgotten: &[SnapshotId],
    ) -> Result<Self> {
        let stop = |cause: String| {
            Error::damaged(format!(
                "prune stopped and deleted nothing more, because {cause}; run `seqbak check`"
            ))
        };
        let mut history = History::load(repository)?;
        history.snapshots.retain(|saved| !forgotten.contains(&saved.id));
        history.unreadable.retain(|(id, _)| !forgotten.contains(id));
        if let Some((_, error)) = history.unreadable.first() {
            return Err(stop(format!("a snapshot cannot be read: {error}")));
        }
        if repository.store.lacks_folder(FileKind::Snapshot)? {
            return Err(stop("the repository's snapshots folder is missing".into()));
        }
        // Only packs that the census saw may be judged by its marks.
        let vanished = repository.refresh()?;
        let disturbances = repository.index_disturbances();
        repository.suspects.reload();
        let packs = repository.packs()?;
        let mut census = Census::new(repository)?;
        census.prove_copies = true;
        let walked = history.snapshots.iter().try_for_each(|saved| {
            let added = census.visit(&saved.root, |path, error| {
                Err(stop(format!(
                    "{} in snapshot {} is not whole: {error}",
                    Escaped(path),
                    saved.id.short()
                )))
            });
            added.map(drop)
        });
        let vanished_since = repository.refresh()? != vanished;
        // This comes first, since it also explains a chunk that seemed to be missing.
        if repository.index_disturbances() != disturbances {
            return Err(LockError::IndexChanged.into());
        }
        walked?;
        let ids = |packs: &[Arc<Pack>]| {
            packs.iter().map(|pack| pack.id).collect::<std::collections::BTreeSet<_>>()
        };
        if vanished_since || ids(&repository.packs()?) != ids(&packs) {
            return Err(LockError::PacksChanged.into());
        }

        let mut snapshots: Vec<SnapshotId> =
            history.snapshots.iter().map(|saved| saved.id).collect();
        snapshots.sort();
        let mut plan = Self {
            snapshots,
            marks: census.marks,
            delete: Vec::new(),
            repack: Vec::new(),
            unused_kept: 0,
        };
        plan.judge(packs, max_unused, merge_small);
        Ok(plan)
    }

    fn judge(&mut self, packs: Vec<Arc<Pack>>, max_unused: Amount, merge_small: bool) {
        let (delete, mut keep): (Vec<_>, Vec<_>) =
            packs.into_iter().partition(|pack| self.used(pack) == 0);
        let used: u64 = keep.iter().map(|pack| self.used(pack)).sum();
        let mut unused: u64 = keep.iter().map(|pack| self.unused(pack)).sum();

        // The emptiest packs free the most for the least copying.
        keep.sort_by_key(|pack| (std::cmp::Reverse((self.used(pack) << 20) / pack.size), pack.id));
        let mut repack = Vec::new();
        while unused > max_unused.of(used + unused)
            && let Some(pack) = keep.pop()
        {
            unused -= self.unused(&pack);
            repack.push(pack);
        }
        for kind in ChunkKind::ALL.into_iter().filter(|_| merge_small) {
            let is_small = |pack: &Arc<Pack>| {
                pack.kind == kind
                    && pack.size < PACK_BYTES as u64 / 4
                    && (pack.chunks as usize) < PACK_CHUNKS / 4
            };
            if keep.iter().filter(|pack| is_small(pack)).count()
                + repack.iter().filter(|pack| pack.kind == kind).count()
                > 1
            {
                repack.extend(keep.extract_if(.., |pack| is_small(pack)));
            }
        }
        repack.sort_by_key(|pack| (self.used(pack), pack.id));
        self.unused_kept = keep.iter().map(|pack| self.unused(pack)).sum();
        (self.delete, self.repack) = (delete, repack);
    }
}
