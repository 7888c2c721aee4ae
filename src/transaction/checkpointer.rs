//! Saves the checkpoints of a transaction, and removes those that it has made needless.
//!
//! At an interval or a time limit, all that is on its way is stored first. After a signal there may be
//! no time for that. So copies of the open tree are kept as *marks*, and the checkpoint is made from the
//! latest one whose data has arrived.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use crate::common::Time;
use crate::error::{Error, Problem, Result};
use crate::fs::look_up_names;
use crate::repo::{
    Epoch, FRAME_BYTES, Lease, Repository, SnapshotId, WriteOptions, Writer, record,
};
use crate::snapshot::{
    Body, Checkpoint, CheckpointFile, Checkpoints, Counts, Entry, Flags, OpenTree, Operation,
    Position, Snapshot, Totals, UnfinishedFile,
};
use crate::store::StoreErrorKind;

/// A mark is made whenever this much has gone into packs.
const BYTES_PER_MARK: u64 = 4 << 20;
/// So many reach back further than all packs that can be on their way.
const MOST_MARKS: usize = 32;
/// So many are made a frame apart, since the tree is several frames ahead of the first pack.
const EARLY_MARKS: usize = 8;

/// The tree that is being stored, as its checkpoints describe it.
#[derive(Clone)]
pub struct Undertaking {
    operation: Operation,
    /// The snapshot as far as it is known beforehand.
    outline: Snapshot,
}

impl Undertaking {
    pub fn new(operation: Operation, outline: &Snapshot) -> Self {
        let outline = Snapshot { omissions: Vec::new(), ..outline.clone() };
        Self { operation, outline }
    }
}

/// How far a run had come at its latest checkpoint.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// `None` in a dry run.
    pub checkpoint: Option<SnapshotId>,
    pub counts: Counts,
    pub bytes_done: u64,
}

struct Mark {
    tree: OpenTree,
    /// Its chunks were added in this epoch or before.
    epoch: Epoch,
    /// How much had gone into packs by then.
    packed_bytes: u64,
}

/// What is kept while one tree is being stored.
struct Round {
    undertaking: Undertaking,
    marks: VecDeque<Mark>,
    /// How much of what was read for the tree is in a checkpoint.
    bytes_saved: u64,
}

impl Round {
    fn needs_mark(&self, writer: &Writer<'_>, tree: &OpenTree) -> bool {
        let Some(last) = self.marks.back() else { return true };
        let has_read_a_frame = tree.bytes_read >= last.tree.bytes_read + FRAME_BYTES as u64;
        writer.packed_bytes() >= last.packed_bytes + BYTES_PER_MARK
            || has_read_a_frame && self.marks.len() < EARLY_MARKS
    }
}

/// Is told how a tree grows, and saves a checkpoint of it when that is due.
pub struct Checkpointer<'a> {
    repository: &'a Repository,
    /// `None` in a dry run.
    lease: Option<Arc<Lease>>,
    options: WriteOptions,
    /// Those that the repository is known to have. `None` until they are first needed.
    existing: Option<Checkpoints>,
    /// When the latest one was finished, or else when the run began.
    last_saved: Instant,
    round: Option<Round>,
    /// The trees that have been stored and wait for their commits.
    uncommitted: Vec<Entry>,
    has_warned: bool,
    pub(super) progress: Progress,
}

impl<'a> Checkpointer<'a> {
    pub(super) fn new(
        repository: &'a Repository,
        lease: Option<Arc<Lease>>,
        options: WriteOptions,
    ) -> Self {
        Self {
            repository,
            lease,
            options,
            existing: None,
            last_saved: Instant::now(),
            round: None,
            uncommitted: Vec::new(),
            has_warned: false,
            progress: Progress::default(),
        }
    }

    pub(super) fn existing(&mut self) -> Result<&mut Checkpoints> {
        let existing = match self.existing.take() {
            Some(existing) => existing,
            None => self.load()?,
        };
        Ok(self.existing.insert(existing))
    }

    /// A run can do without them, so a login that may not list their folder still works.
    fn load(&mut self) -> Result<Checkpoints> {
        let reporter = &self.repository.context.reporter;
        match Checkpoints::load(self.repository) {
            Ok(checkpoints) => {
                for (_, error) in &checkpoints.unreadable {
                    reporter.warn(&format!("{error}; it is passed over"));
                }
                Ok(checkpoints)
            }
            Err(Error::Store(error)) if error.kind != StoreErrorKind::Transient => {
                reporter.note(&format!("cannot look for checkpoints: {error}"));
                Ok(Checkpoints::default())
            }
            Err(error) => Err(error),
        }
    }

    fn saves_when_stopped(&self) -> bool {
        self.options.checkpoint_every.is_some() && self.lease.is_some()
    }

    pub(super) fn begin_tree(&mut self, writer: &Writer<'_>, undertaking: Undertaking) {
        if self.saves_when_stopped() {
            writer.wind_down_when_stopped();
        }
        let marks = VecDeque::new();
        self.round = Some(Round { undertaking, marks, bytes_saved: 0 });
    }

    pub(super) fn end_tree(&mut self) {
        self.round = None;
        self.repository.context.cancel.set_work_to_save(false);
    }

    pub(super) fn note_stored(&mut self, root: &Entry) {
        self.uncommitted.push(root.clone());
    }

    /// Removes the checkpoints that `snapshot` ends.
    pub(super) fn note_committed(&mut self, snapshot: &Snapshot) {
        self.uncommitted.retain(|root| *root != snapshot.root);
        self.remove(|checkpoint| checkpoint.is_ended_by(snapshot));
    }

    /// Gives up at the first failure. Many logins may not delete, and prune then removes the files.
    fn remove(&mut self, is_needless: impl Fn(&Checkpoint) -> bool) {
        let (Some(existing), Some(lease)) = (&mut self.existing, &self.lease) else { return };
        let needless: Vec<CheckpointFile> =
            existing.all.extract_if(.., |checkpoint| is_needless(checkpoint)).collect();
        let _ = needless.iter().try_for_each(|each| lease.confirm()?.delete_checkpoint(each.id));
    }

    fn has_unsaved_work(&self, tree: &OpenTree) -> bool {
        self.round.as_ref().is_some_and(|round| tree.bytes_read > round.bytes_saved)
    }

    fn is_out_of_time(&self) -> bool {
        self.options.time_limit.is_some_and(|limit| Time::now() >= limit)
    }

    /// Takes note of how far `tree` has come. Returns whether [`Self::save`] is due.
    pub fn follow(&mut self, writer: &mut Writer<'_>, tree: &OpenTree) -> bool {
        if !self.saves_when_stopped() || !self.has_unsaved_work(tree) {
            return self.is_out_of_time();
        }
        self.repository.context.cancel.set_work_to_save(true);
        if self.round.as_ref().is_some_and(|round| round.needs_mark(writer, tree)) {
            self.mark(writer, tree);
        }
        let interval = self.options.checkpoint_every;
        self.is_out_of_time() || interval.is_some_and(|every| self.last_saved.elapsed() >= every)
    }

    /// Keeps a copy of `tree`. All its chunks must have been announced to the writer.
    pub fn mark(&mut self, writer: &mut Writer<'_>, tree: &OpenTree) {
        let Some(round) = &mut self.round else { return };
        if round.marks.len() == MOST_MARKS {
            round.marks.pop_front();
        }
        let packed_bytes = writer.packed_bytes();
        round.marks.push_back(Mark { tree: tree.clone(), epoch: writer.end_epoch(), packed_bytes });
    }

    /// Saves `tree`, all of whose chunks the writer must have. At the time limit it then fails with
    /// [`Error::OutOfTime`].
    pub fn save(&mut self, writer: &mut Writer<'_>, tree: &OpenTree) -> Result<()> {
        let checkpoint = self.describe(writer, tree)?;
        writer.flush()?;
        // The uploads may have taken until then.
        let is_last = self.is_out_of_time();
        match self.write(checkpoint, tree) {
            Ok(()) => {}
            Err(error @ (Error::Interrupted | Error::Locked(_))) => return Err(error),
            Err(error) if is_last => return Err(not_saved_at_time_limit(error)),
            Err(error) => self.warn_of_failure(&error),
        }
        self.last_saved = Instant::now();
        if is_last { Err(Error::OutOfTime) } else { Ok(()) }
    }

    fn warn_of_failure(&mut self, error: &Error) {
        if !std::mem::replace(&mut self.has_warned, true) {
            self.repository.context.reporter.warn(&format!("cannot save a checkpoint: {error}"));
        }
    }

    /// If the run has been asked to stop, this saves what has arrived within moments.
    pub fn save_if_stopped(&mut self, writer: &mut Writer<'_>) {
        if !self.repository.context.cancel.is_requested() || !self.saves_when_stopped() {
            return;
        }
        let reporter = &self.repository.context.reporter;
        match self.save_latest_mark(writer) {
            Ok(Some(id)) => reporter.note(&format!("checkpoint {} saved", id.short())),
            Ok(None) | Err(Error::Interrupted) => {}
            Err(error) => self.warn_of_failure(&error),
        }
        self.end_tree();
    }

    fn save_latest_mark(&mut self, writer: &mut Writer<'_>) -> Result<Option<SnapshotId>> {
        let Some(round) = &mut self.round else { return Ok(None) };
        let mut marks = std::mem::take(&mut round.marks);
        marks.retain(|mark| self.has_unsaved_work(&mark.tree));
        if marks.is_empty() {
            return Ok(None);
        }
        let first_lost = writer.drain()?;
        let has_arrived = |mark: &&Mark| first_lost.is_none_or(|lost| mark.epoch < lost);
        let Some(Mark { tree, .. }) = marks.iter().rfind(has_arrived) else { return Ok(None) };
        let checkpoint = self.describe(writer, tree)?;
        writer.drain()?;
        self.write(checkpoint, tree)?;
        Ok(self.progress.checkpoint)
    }

    /// Gives the writer the trees of a checkpoint, and returns its record.
    fn describe(&self, writer: &mut Writer<'_>, tree: &OpenTree) -> Result<Checkpoint> {
        let round = self.round.as_ref().ok_or_else(|| Error::system("no tree is being stored"))?;
        let Undertaking { operation, outline } = round.undertaking.clone();
        let Counts { folders, bytes, .. } = tree.counts;
        let totals = Totals { files: tree.counts.files(), folders, bytes, omitted: 0 };
        let mut checkpoint = Checkpoint {
            snapshot: Snapshot { root: tree.close(writer, None)?, totals, ..outline },
            operation,
            saved: Time::now(),
            position: Position::default(),
            bytes_done: tree.bytes_so_far(),
            unfinished_file: None,
            other_roots: Vec::new(),
        };
        match operation {
            Operation::Backup => {
                checkpoint.snapshot.extensions.push(look_up_names(&tree.owners).to_extension()?);
                checkpoint.position = tree.position();
                checkpoint.unfinished_file = close_unfinished_file(writer, tree)?;
            }
            // An archive's members come in any order, so only their size tells how far it has come.
            Operation::Copy | Operation::ResticImport | Operation::TarImport => {
                checkpoint.position.advance(checkpoint.bytes_done);
                checkpoint.other_roots = self.uncommitted.clone();
                checkpoint.other_roots.push(tree.close_loose_contents(writer)?);
            }
        }
        Ok(checkpoint)
    }

    fn write(&mut self, record: Checkpoint, tree: &OpenTree) -> Result<()> {
        let bytes_done = record.bytes_done;
        self.progress = Progress { checkpoint: None, counts: tree.counts, bytes_done };
        let Some(lease) = &self.lease else { return Ok(()) };
        lease.confirm()?;
        let id = self.repository.write_checkpoint(&record::encode(&record)?)?;
        self.progress.checkpoint = Some(id);
        if let Some(round) = &mut self.round {
            round.bytes_saved = tree.bytes_read;
        }
        self.remove(|earlier| earlier.is_replaced_by(&record));
        self.existing()?.all.push(CheckpointFile { id, record });
        Ok(())
    }
}

fn not_saved_at_time_limit(cause: Error) -> Error {
    let message = format!("the time is up, but no checkpoint could be saved: {cause}");
    Error::System(Problem::caused_by(message, cause))
}

fn close_unfinished_file(
    writer: &mut Writer<'_>,
    tree: &OpenTree,
) -> Result<Option<UnfinishedFile>> {
    let Some(head) = &tree.file_head else { return Ok(None) };
    let body = Body::File(tree.file.clone().finish(writer)?);
    let mut entry = Entry { body, ..head.entry.clone() };
    entry.flags.set(Flags::UNFINISHED);
    Ok(Some(UnfinishedFile { root: tree.close(writer, Some(entry))?, size: head.size }))
}
