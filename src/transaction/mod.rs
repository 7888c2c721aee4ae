//! The one way to add snapshots to a repository.
//!
//! A transaction takes the lease, stores trees, goes over them again if damage has turned up
//! meanwhile, and commits. Only it can make a [`Tree`], and nothing else can be committed. So an
//! operation supplies the content, and cannot skip a step.

mod checkpointer;
mod commit;
mod dedup_guard;

use std::sync::Arc;

use foldhash::HashSet;

pub use self::checkpointer::{Checkpointer, Progress, Undertaking};
use self::dedup_guard::DedupGuard;
use crate::error::{Result, damaged, refused};
use crate::repo::{Access, Lease, Repository, SnapshotId, WriteOptions, Writer, Written, record};
use crate::snapshot::{
    Checkpoint, Checkpoints, Entry, ForgottenSnapshot, History, Snapshot, SnapshotFile,
};
use crate::usage::{SoundnessCheck, is_whole_despite_damage, sound_snapshots};

/// How often a tree is stored before damage that keeps turning up ends the run.
pub const MOST_PASSES: usize = 3;

pub fn keeps_finding_damage<T>(repository: &Repository) -> Result<T> {
    damaged(format!("damage keeps turning up in {}; run `seqbak check` on it", repository.name))
}

fn not_saved_for_damage<T>() -> Result<T> {
    damaged(
        "damage was found in data that this run relies on, so no snapshot was saved; run it again, \
         and then `seqbak check`",
    )
}

/// Whether the input of a tree can be read a second time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    Repeatable,
    Once,
}

/// A tree that may be committed: all that was added for it is durable.
pub struct Tree {
    root: Entry,
    is_sound: bool,
    /// How many new suspects the transaction knew when it judged the tree.
    judged_with: usize,
}

impl Tree {
    pub fn root(&self) -> &Entry {
        &self.root
    }

    /// Whether it is known to have all its chunks. One that comes from a snapshot may lack what
    /// that lacks.
    pub fn is_sound(&self) -> bool {
        self.is_sound
    }
}

/// The right and the means to add snapshots. Load the snapshots that it builds on after it has
/// begun, and before it stores anything: their packs are then all in its first listing.
pub struct Transaction<'a> {
    repository: &'a Repository,
    /// `None` in a dry run.
    lease: Option<Arc<Lease>>,
    options: WriteOptions,
    /// `None` until a chunk may be taken to exist.
    dedup_guard: Option<DedupGuard<'a>>,
    checkpointer: Checkpointer<'a>,
    written: Written,
    /// Whether the packs have been seen to be there and durable since the last tree was stored.
    has_secured_packs: bool,
}

impl<'a> Transaction<'a> {
    /// Takes a lease, which keeps prune from what the run may rely on. A dry run takes none, and so can commit nothing.
    pub fn begin(
        repository: &'a Repository,
        access: Access,
        options: WriteOptions,
    ) -> Result<Self> {
        repository.check_write_options(options)?;
        let lease = if options.dry_run { None } else { Some(Arc::new(repository.lease(access)?)) };
        Ok(Self {
            repository,
            checkpointer: Checkpointer::new(repository, lease.clone(), options),
            lease,
            options,
            dedup_guard: None,
            written: Written::default(),
            has_secured_packs: false,
        })
    }

    pub fn lease(&self) -> Result<&Lease> {
        self.lease.as_deref().map_or_else(|| refused("a dry run changes nothing"), Ok)
    }

    /// All that has been added so far, snapshot files included.
    pub fn written(&self) -> Written {
        self.written
    }

    /// The snapshots that may stand in for a commit. They are read past the cache, whose good copy of
    /// a snapshot file would hide a damaged one in the store.
    pub fn stored_snapshots(&self) -> Result<Vec<SnapshotFile>> {
        let history = History::load(&self.repository.without_cache())?;
        // The run that wrote one may have died before it was durable.
        self.repository.settle()?;
        Ok(history.snapshots)
    }

    /// The checkpoints that the repository has.
    pub fn checkpoints(&mut self) -> Result<&Checkpoints> {
        Ok(self.checkpointer.existing()?)
    }

    /// How far the run had come at its latest checkpoint.
    pub fn progress(&self) -> Progress {
        self.checkpointer.progress
    }

    fn dedup_guard(&mut self) -> Result<&mut DedupGuard<'a>> {
        let guard = match self.dedup_guard.take() {
            Some(guard) => guard,
            None => DedupGuard::start(self.repository)?,
        };
        Ok(self.dedup_guard.insert(guard))
    }

    /// Those of `snapshots` that have all their chunks, and none only in a suspect pack.
    pub fn sound_snapshots(&mut self, snapshots: &[&SnapshotFile]) -> Result<HashSet<SnapshotId>> {
        self.dedup_guard()?;
        sound_snapshots(self.repository, snapshots)
    }

    fn write<T>(
        &mut self,
        fill: impl FnOnce(&mut Writer<'_>, &mut Checkpointer<'_>) -> Result<T>,
    ) -> Result<T> {
        self.dedup_guard()?;
        self.has_secured_packs = false;
        let (value, _) = self.repository.write(self.options, |writer| {
            let filled = fill(writer, &mut self.checkpointer);
            let stored = filled.and_then(|value| writer.flush().map(|_| value));
            self.checkpointer.save_if_stopped(writer);
            self.checkpointer.end_tree();
            self.written += writer.written();
            stored
        })?;
        Ok(value)
    }

    /// Stores the tree whose root `fill` returns, and passes on the rest of its result. If the tree
    /// relies on a pack that turns out to be damaged, it is stored again without that pack.
    pub fn store<T>(
        &mut self,
        undertaking: &Undertaking,
        reading: Reading,
        mut fill: impl FnMut(&mut Writer<'_>, &mut Checkpointer<'_>) -> Result<(Entry, T)>,
    ) -> Result<(Tree, T)> {
        self.checkpointer.existing()?;
        let repository = self.repository;
        let reporter = &repository.context.reporter;
        let suspects_before = self.dedup_guard()?.last_count();
        for pass in 1..=MOST_PASSES {
            let (root, value) = self.write(|writer, checkpointer| {
                checkpointer.begin_tree(writer, undertaking.clone());
                fill(writer, checkpointer)
            })?;
            self.checkpointer.note_stored(&root);
            if self.options.dry_run || !self.relies_on_damage(&root, 0)? {
                if pass == 1 && self.dedup_guard()?.last_count() > suspects_before {
                    reporter.warn(
                        "damage was found in data that this run does not rely on; run `seqbak check`",
                    );
                }
                return Ok((self.judged(root, true), value));
            }
            if reading == Reading::Once {
                if !is_whole_despite_damage(repository, &root)? {
                    return not_saved_for_damage();
                }
                reporter.warn(
                    "damage was found beside data that this run relies on; run `seqbak check`",
                );
                return Ok((self.judged(root, true), value));
            }
            if pass < MOST_PASSES {
                reporter.warn(
                    "damage was found in data that this run relies on, so it stores that data \
                     again; run `seqbak check` afterwards",
                );
            }
        }
        keeps_finding_damage(repository)
    }

    fn judged(&self, root: Entry, is_sound: bool) -> Tree {
        let judged_with = self.dedup_guard.as_ref().map_or(0, DedupGuard::last_count);
        Tree { root, is_sound, judged_with }
    }

    /// Fails if a tree that was sound needs a pack in which damage has been seen since.
    pub fn confirm_sound(&mut self, tree: &Tree) -> Result<()> {
        if tree.is_sound && self.relies_on_damage(&tree.root, tree.judged_with)? {
            return not_saved_for_damage();
        }
        Ok(())
    }

    /// Whether a tree needs a pack whose damage has come to light at any time in this transaction,
    /// since an operation may have chosen what to reuse long before it stores the tree. It is known
    /// to need none of the first `walked_with` such packs.
    fn relies_on_damage(&mut self, root: &Entry, mut walked_with: usize) -> Result<bool> {
        // The walk itself may meet more.
        loop {
            let new_suspects = self.dedup_guard()?.count_new_suspects();
            if new_suspects == walked_with {
                return Ok(false);
            }
            if !SoundnessCheck::new(self.repository)?.is_sound(root)? {
                return Ok(true);
            }
            walked_with = new_suspects;
        }
    }

    /// Stores trees that `fill` makes from snapshots which they may replace. They are read back,
    /// since a folder that seemed to be stored already may be damaged or false. If it is, they are
    /// stored again without its pack.
    pub fn store_derived<T>(
        &mut self,
        mut fill: impl FnMut(&mut Writer<'_>) -> Result<(Vec<Entry>, T)>,
    ) -> Result<(Vec<Tree>, T)> {
        for _ in 0..MOST_PASSES {
            let suspects_before = self.dedup_guard()?.count_new_suspects();
            let (roots, value) = self.write(|writer, _| fill(writer))?;
            let mut check = SoundnessCheck::new(self.repository)?;
            let mut trees = Vec::new();
            for root in roots {
                let is_sound = check.is_sound(&root)?;
                trees.push(self.judged(root, is_sound));
            }
            if self.dedup_guard()?.count_new_suspects() == suspects_before {
                return Ok((trees, value));
            }
        }
        keeps_finding_damage(self.repository)
    }

    /// The tree of a snapshot that was loaded in this transaction, and so is safe from prune.
    pub fn tree_of(&self, snapshot: &SnapshotFile) -> Tree {
        self.judged(snapshot.root.clone(), false)
    }

    /// Fails if the trees may have lost chunks since they were stored. Otherwise it makes durable
    /// what they rely on, which a run that crashed may never have synced.
    fn secure_packs(&mut self) -> Result<()> {
        let lease = self.lease()?;
        if self.has_secured_packs {
            return Ok(());
        }
        if let Some(guard) = &self.dedup_guard {
            // A lost lease explains lost packs, so it is told first.
            guard.confirm().map_err(|error| lease.confirm().err().unwrap_or(error))?;
        }
        self.repository.settle()?;
        self.has_secured_packs = true;
        Ok(())
    }

    /// Saves `record` with `tree` as its root.
    pub fn commit(&mut self, tree: &Tree, record: Snapshot) -> Result<SnapshotFile> {
        let record = Snapshot { root: tree.root.clone(), ..record };
        self.secure_packs()?;
        self.confirm_sound(tree)?;
        let (id, size) = commit::save(self.repository, self.lease()?, &record)?;
        self.written.stored_bytes += size;
        self.note_if_sound(tree, id);
        self.checkpointer.note_committed(&record);
        Ok(SnapshotFile { id, record })
    }

    /// Saves again, under their old ids, those of the `forgotten` snapshots that have all their chunks.
    /// Returns those, as a dry run does too.
    pub fn bring_back(&mut self, forgotten: &[ForgottenSnapshot]) -> Result<HashSet<SnapshotId>> {
        let snapshots: Vec<&SnapshotFile> = forgotten.iter().map(|each| &each.snapshot).collect();
        let sound = self.sound_snapshots(&snapshots)?;
        if self.options.dry_run {
            return Ok(sound);
        }
        for each in forgotten.iter().filter(|each| sound.contains(&each.snapshot.id)) {
            self.secure_packs()?;
            let file = self.repository.read_forgotten(each.record)?;
            commit::save_file(self.repository, self.lease()?, file)?;
        }
        Ok(sound)
    }

    /// Saves a checkpoint that has been made from another one, with trees that have been stored.
    pub fn commit_checkpoint(&mut self, record: &Checkpoint) -> Result<SnapshotId> {
        self.lease()?.confirm()?;
        self.repository.write_checkpoint(&record::encode(record)?)
    }

    /// Lets a snapshot that has this very tree stand in for a commit.
    pub fn reuse(&mut self, tree: &Tree, snapshot: &SnapshotFile) -> Result<SnapshotFile> {
        if snapshot.root != tree.root {
            return refused(format!("snapshot {} has other files", snapshot.id.short()));
        }
        self.secure_packs()?;
        self.confirm_sound(tree)?;
        self.note_if_sound(tree, snapshot.id);
        self.checkpointer.note_committed(snapshot);
        Ok(snapshot.clone())
    }

    /// Removes the checkpoints that `record` would end, when another snapshot stands in for it.
    pub fn end_checkpoints(&mut self, record: &Snapshot) {
        self.checkpointer.note_committed(record);
    }

    fn note_if_sound(&self, tree: &Tree, id: SnapshotId) {
        if tree.is_sound {
            self.repository.mark_whole(id);
        }
    }
}
