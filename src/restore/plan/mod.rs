//! Walks the snapshot beside the target, and decides what is to happen to each entry. It only looks
//! at the target, and never changes it.

mod action;
mod extras;
mod folders;
mod items;
mod spellings;

pub(super) use action::{Action, Extra, PlannedFolder, PlannedItem};
use extras::Deletion;
use foldhash::HashSet;
use spellings::Spellings;

use super::job::Job;
use super::selection::Choice;
use super::target::{FolderNumber, ROOT, Target, WorkingNames};
use crate::common::ByteString;
use crate::error::{Result, refused};
use crate::repo::TreeReader;
use crate::snapshot::{Content, Entry, Flags, Walk, WalkEvent};

/// A folder of the snapshot that the walk is in.
struct RestoredFolder {
    place: FolderPlace,
    choice: Choice,
    content: Content,
    working_names: WorkingNames,
    /// With `--delete`: the names that the snapshot has here so far, unless some are unknown.
    names: Option<Vec<ByteString>>,
    deletion: Deletion,
    spellings: Spellings,
}

/// Whether an open folder exists in the target.
enum FolderPlace {
    /// It is not made until something in it is wanted.
    Waiting(Entry),
    /// It has been planned, and the outcome is not known yet.
    Planned {
        parent: FolderNumber,
        name: ByteString,
    },
    Made(FolderNumber),
    Failed,
}

/// The latest entry of the walk, while it waits for the folders above it to be made.
enum Wanted {
    /// The innermost open folder.
    Folder,
    Item(Entry),
}

/// Hands out the [`Action`]s of a restore, in the order of the snapshot.
pub(super) struct Planner<'a> {
    job: &'a Job<'a>,
    walk: Walk,
    /// From the target itself to the current folder.
    open_folders: Vec<RestoredFolder>,
    wanted: Option<Wanted>,
    /// Whether anything has been chosen, or there is no `--include`.
    has_match: bool,
    /// The outermost folders that have been named as being on another file system.
    named_as_spared: HashSet<FolderNumber>,
}

impl<'a> Planner<'a> {
    pub fn new(job: &'a Job<'a>, trees: &mut TreeReader<'_>, top: &Entry) -> Result<Self> {
        let selection = &job.options.selection;
        let mut root = RestoredFolder::new(job, trees, top.clone(), selection.root())?;
        root.place = FolderPlace::Made(ROOT);
        Ok(Self {
            job,
            walk: Walk::new(top, b"/"),
            open_folders: vec![root],
            wanted: None,
            has_match: selection.include.is_empty(),
            named_as_spared: HashSet::default(),
        })
    }

    pub fn root_working_names(&self) -> WorkingNames {
        self.open_folders[0].working_names
    }

    /// The next thing to do, or `None` at the end. Each action must be carried out, or queued,
    /// before the next is asked for.
    pub fn next(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
    ) -> Result<Option<Action>> {
        loop {
            let action = if let Some(wanted) = self.wanted.take() {
                self.plan_wanted(trees, target, wanted)?
            } else if let Some(step) = self.walk.next(trees)? {
                self.follow_walk(trees, target, step)?
            } else {
                return self.require_match().map(|()| None);
            };
            if action.is_some() {
                return Ok(action);
            }
        }
    }

    fn follow_walk(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        step: WalkEvent,
    ) -> Result<Option<Action>> {
        match step {
            WalkEvent::Entry(entry) => self.choose(trees, self.job.options.owners.apply(entry))?,
            WalkEvent::Leave => return Ok(self.leave_folder(target)),
            WalkEvent::Damaged(error) => {
                self.current_folder().names = None;
                let reason = format!("entries of this folder are lost: {error}");
                self.job.fail(self.walk.path().into(), reason);
            }
        }
        Ok(None)
    }

    fn current_folder(&mut self) -> &mut RestoredFolder {
        self.open_folders.last_mut().expect("the walk is inside the top folder")
    }

    /// Applies `--include` and `--exclude` to the latest entry of the walk.
    fn choose(&mut self, trees: &mut TreeReader<'_>, entry: Entry) -> Result<()> {
        let parent = self.current_folder();
        if let Some(names) = &mut parent.names {
            names.push(entry.name.clone());
        }
        let parent_choice = parent.choice;
        let is_folder = entry.folder().is_some();
        let choice = self.job.options.selection.choose(parent_choice, self.walk.path(), is_folder);
        self.has_match |= choice == Choice::Take;
        if choice == Choice::Leave {
            return Ok(());
        }
        if !is_folder {
            self.wanted = Some(Wanted::Item(entry));
            return Ok(());
        }

        let folder = RestoredFolder::new(self.job, trees, entry, choice)?;
        if choice == Choice::Search {
            self.walk.descend(&folder.content)?;
        } else {
            self.wanted = Some(Wanted::Folder);
        }
        self.open_folders.push(folder);
        Ok(())
    }

    /// Plans the outermost folder that `wanted` still needs or, once all are made, `wanted` itself.
    fn plan_wanted(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        wanted: Wanted,
    ) -> Result<Option<Action>> {
        let is_settled = |folder: &RestoredFolder| !matches!(folder.place, FolderPlace::Waiting(_));
        let depth = self.open_folders.iter().rposition(is_settled).unwrap_or(0);
        let FolderPlace::Made(folder) = self.open_folders[depth].place else {
            // A folder above it has failed, and that has been reported.
            if matches!(wanted, Wanted::Folder) {
                self.open_folders.pop();
            }
            return Ok(None);
        };
        if depth + 1 < self.open_folders.len() {
            self.wanted = Some(wanted);
            return Ok(self.plan_folder(trees, target, folder, depth + 1));
        }
        match wanted {
            Wanted::Folder => self.walk.descend(&self.open_folders[depth].content).map(|()| None),
            Wanted::Item(entry) => self.plan_item(trees, target, folder, entry),
        }
    }

    fn require_match(&self) -> Result<()> {
        if !self.has_match && self.job.summary().errors == 0 {
            return refused(
                "nothing in the snapshot matches --include; `seqbak ls` shows its paths",
            );
        }
        Ok(())
    }
}

impl RestoredFolder {
    fn new(
        job: &Job<'_>,
        trees: &mut TreeReader<'_>,
        entry: Entry,
        choice: Choice,
    ) -> Result<Self> {
        let deletes = job.options.delete.is_some();
        let is_complete = entry.folder().is_some() && !entry.flags.has(Flags::PARTIAL);
        let content = entry.folder().cloned().unwrap_or_default();
        Ok(Self {
            place: FolderPlace::Waiting(entry),
            choice,
            working_names: WorkingNames::within(trees, &content)?,
            content,
            names: (deletes && is_complete).then(Vec::new),
            deletion: if deletes { Deletion::Allowed } else { Deletion::Unwanted },
            spellings: Spellings::default(),
        })
    }
}
