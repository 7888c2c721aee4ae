//! Walks the snapshot and decides what happens to each entry.

mod clearing;
mod folders;
mod items;
mod links;
mod twins;

use foldhash::{HashMap, HashSet};

use super::execute::execute;
use super::layout::{Cursor, Layout, Spot, WorkingNames};
use super::selection::Choice;
use super::window::Window;
use super::{Job, nodes};
use crate::common::Text;
use crate::error::{Result, refused};
use crate::fs::Identity;
use crate::repo::ChunkReader;
use crate::runtime::parallel::lock;
use crate::snapshot::{Content, Entry, Step, Walk};

/// A folder of the snapshot that the walk is in.
struct Level {
    state: State,
    choice: Choice,
    /// With `--delete`: the names that the snapshot has here, unless some are unknown.
    names: Option<Vec<Text>>,
    /// The folder's entries in the snapshot.
    content: Content,
    working_names: WorkingNames,
    spellings: twins::Spellings,
}

enum State {
    /// Not made until something in it is wanted.
    Waiting(Entry),
    Made(usize),
    Failed,
}

struct Planner<'a> {
    job: &'a Job<'a>,
    reader: ChunkReader<'a>,
    layout: Layout,
    cursor: Cursor,
    levels: Vec<Level>,
    window: Window,
    groups: HashMap<[u8; 16], links::Group>,
    /// The hard-linked inodes of the target that have been kept for a group.
    claimed: HashSet<Identity>,
    /// To delete once all else has gone well.
    extras: Vec<(Spot, Choice)>,
    /// Folders that stand where a file is to go, which waits under an alias.
    blocking: Vec<Spot>,
    /// Files that stood where a folder was to go, and are now under an alias.
    displaced: Vec<(Spot, Text)>,
    /// The outermost folders that have been named as being on another file system.
    named_as_spared: HashSet<usize>,
    /// The repository and its cache.
    protected: Vec<Identity>,
}

pub(super) fn run(job: &Job<'_>, top: &Entry, protected: Vec<Identity>) -> Result<()> {
    let (layout, levels, window, groups, claimed, extras, blocking, displaced) = Default::default();
    let (reader, cursor) = (ChunkReader::new(job.repository)?, Cursor::new(&job.options.target));
    let mut planner = Planner {
        job,
        reader,
        layout,
        cursor,
        levels,
        window,
        groups,
        claimed,
        extras,
        blocking,
        displaced,
        named_as_spared: HashSet::default(),
        protected,
    };
    planner.open_target(top)?;
    let result = planner.restore(top);
    if result.is_err() {
        planner.abandon_files();
    }
    planner.leave_in_place();
    planner.finish_folders();
    job.bytes_fetched.fetch_add(planner.reader.fetched, std::sync::atomic::Ordering::Relaxed);
    result
}

impl Planner<'_> {
    fn restore(&mut self, top: &Entry) -> Result<()> {
        let selection = &self.job.options.selection;
        let mut walk = Walk::new(top, b"/");
        let mut matched = selection.include.is_empty();
        while let Some(step) = walk.next(&mut self.reader)? {
            let Some(level) = self.levels.last_mut() else { break };
            match step {
                Step::Entry(entry) => {
                    if let Some(names) = &mut level.names {
                        names.push(entry.name.clone());
                    }
                    let choice =
                        selection.choose(level.choice, walk.path(), entry.folder().is_some());
                    matched |= choice == Choice::Take;
                    match entry.folder().cloned() {
                        _ if choice == Choice::Leave => {}
                        Some(content) => {
                            if self.enter(entry, choice)? {
                                walk.descend(&content)?;
                            }
                        }
                        None => {
                            self.make_folders().map_or(Ok(()), |folder| self.item(folder, entry))?
                        }
                    }
                }
                Step::Leave => self.leave(),
                Step::Damaged(error) => {
                    level.names = None;
                    self.job.fail(
                        walk.path().into(),
                        format_args!("entries of this folder are lost: {error}"),
                    );
                }
            }
        }
        if !matched && lock(&self.job.summary).errors == 0 {
            return refused(
                "nothing in the snapshot matches --include; `seqbak ls` shows its paths",
            );
        }
        self.flush()?;
        self.make_links()?;
        self.clear_away()
    }

    /// Carries out what has been planned.
    fn flush(&mut self) -> Result<()> {
        execute(self.job, &self.layout, &mut self.window)?;
        for file in self.window.files.iter().filter(|file| lock(&file.progress).failed) {
            if let Some(group) = file.entry.link_group.and_then(|group| self.groups.get_mut(&group))
            {
                group.failed = true;
            }
        }
        self.window.clear();
        Ok(())
    }

    fn abandon_files(&mut self) {
        for file in &self.window.files {
            let progress = lock(&file.progress);
            if progress.inode.is_some()
                && !progress.ended
                && let Ok(folder) = self.cursor.go(&self.layout, file.folder)
            {
                nodes::abandon(folder, &file.temporary_name(&self.layout));
            }
        }
    }
}
