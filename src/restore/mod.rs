//! Restores a snapshot into a folder.
//!
//! The planner (`plan`) walks the snapshot beside the target and decides what is to happen to each
//! entry. It changes nothing. The steps beside it do: `folders`, `write`, `links`, `delete` and
//! `protect`. `device` restores one file onto a block device instead.

mod delete;
mod device;
mod folders;
mod job;
mod links;
mod options;
mod output;
mod plan;
mod protect;
mod scope;
mod selection;
mod target;
mod write;

use delete::Deletions;
pub use device::restore_to_device;
use job::Job;
pub use job::{FailedPath, RestoreSummary};
use links::HardLinks;
pub use options::{Overwrite, RestoreOptions};
use plan::{Action, PlannedItem, Planner};
pub use protect::protect_after_stuck_restore;
pub use scope::DeletionScope;
pub use selection::Selection;
use target::Target;
use write::FileWriter;

use crate::error::Result;
use crate::repo::{Repository, TreeReader};
use crate::runtime::Phase;
use crate::snapshot::Entry;

/// Restores what is in the folder `top` into the target; if `top` is no folder, then `top` itself.
///
/// A path that cannot be restored is counted in the summary, and the others go on. A file gets its
/// real name only when it is whole, unless it is updated in place. Nothing is deleted unless all else
/// has gone well.
pub fn restore(
    repository: &Repository,
    top: &Entry,
    options: &RestoreOptions,
) -> Result<RestoreSummary> {
    let job = Job::new(repository, options);
    let mut restore = Restore::open_target(&job, &options.owners.apply(top.clone()))?;
    let result = restore
        .write_entries()
        .and_then(|()| restore.make_hard_links())
        .and_then(|()| restore.delete_extras());
    restore.finish_target(result.is_ok());
    result.map(|()| job.take_summary())
}

/// The state of each step of one restore.
struct Restore<'a> {
    job: &'a Job<'a>,
    trees: TreeReader<'a>,
    target: Target,
    planner: Planner<'a>,
    writer: FileWriter<'a>,
    links: HardLinks<'a>,
    deletions: Deletions<'a>,
}

impl<'a> Restore<'a> {
    /// Checks the target, and creates it if it is missing.
    fn open_target(job: &'a Job<'a>, top: &Entry) -> Result<Self> {
        folders::check_target(job)?;
        job.reporter().phase(Phase::Restoring);
        let mut trees = TreeReader::new(job.repository)?;
        let planner = Planner::new(job, &mut trees, top)?;
        Ok(Self {
            job,
            trees,
            target: folders::open_target(job, top, planner.root_working_names())?,
            planner,
            writer: FileWriter::new(job),
            links: HardLinks::new(job),
            deletions: Deletions::new(job),
        })
    }

    /// Makes the folders and writes the files. Hard links and deletions are only noted for later.
    fn write_entries(&mut self) -> Result<()> {
        while let Some(action) = self.planner.next(&mut self.trees, &mut self.target)? {
            match action {
                Action::MakeFolder(folder) => {
                    let made =
                        folders::make(self.job, &mut self.target, folder, &mut self.deletions);
                    self.planner.folder_was_made(&mut self.target, made);
                }
                Action::Write(item) => self.write(item)?,
                Action::ReplaceFolder { folder, replacement } => {
                    self.deletions.add_replaced_folder(folder);
                    self.write(replacement)?;
                }
                Action::KeepExisting => self.job.count_skipped(),
                Action::Delete(extras) => self.deletions.add_extras(extras),
            }
        }
        self.writer.flush(&mut self.trees, &mut self.target)
    }

    fn write(&mut self, item: PlannedItem) -> Result<()> {
        if self.links.take_later_name(&mut self.trees, &item)? {
            return Ok(());
        }
        self.writer.add(&mut self.trees, &mut self.target, item)
    }

    /// Links the later names of each inode to its first. Where that fails, they become copies.
    fn make_hard_links(&mut self) -> Result<()> {
        for unlinked in self.links.make(&mut self.target, &self.writer)? {
            self.writer.add(&mut self.trees, &mut self.target, unlinked)?;
        }
        self.writer.flush(&mut self.trees, &mut self.target)
    }

    /// Removes what `--delete` has found, and what stood in the way of a restored entry.
    fn delete_extras(&mut self) -> Result<()> {
        self.deletions.carry_out(&mut self.target)
    }

    /// Clears up after the other steps, however they ended, and sets the metadata that had to wait.
    fn finish_target(mut self, has_succeeded: bool) {
        self.writer.clear_up(&mut self.target);
        self.job.warn_of_mixed();
        self.deletions.leave_the_rest(&mut self.target);
        protect::protect_files(self.job, &mut self.target);
        folders::set_metadata(self.job, &mut self.target);
        protect::note_all_protected();
        if !has_succeeded {
            self.target.remove_if_new_and_empty();
        }
        self.job.summary().bytes_fetched += self.trees.bytes_fetched;
    }
}
