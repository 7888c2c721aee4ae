//! What each key does, on whichever screen is shown.

mod restoring;

use anyhow::Result;
use seqbak::internal::{
    ByteString, Error, Order, Repository, SnapshotFile, SnapshotId, versions_of,
};

use super::cursor::{Cursor, Move};
use super::folders::OpenSnapshot;
use super::help;
use super::keys::Key;
use super::marks::Marks;
use super::page::{Page, Room};
use super::snapshots::SnapshotList;
use super::terminal::FullScreen;
use super::versions::VersionList;
use crate::cli::output::bars::Bars;
use crate::cli::output::format::count;
use crate::cli::session::Session;

const FIRST_TARGET: &str = "restored";

/// What is printed once the terminal has been given back.
#[derive(Default)]
pub struct Log {
    pub results: Vec<String>,
    pub failures: Vec<String>,
}

/// The screens lie on top of each other: the snapshots, one of them, and the versions of a path.
pub struct Browser<'a> {
    session: &'a Session,
    repository: &'a Repository,
    /// All snapshots of the repository, the oldest first.
    history: &'a [SnapshotFile],
    snapshots: SnapshotList<'a>,
    open: Option<OpenSnapshot<'a>>,
    versions: Option<VersionList<'a>>,
    order: Order,
    marks: Marks,
    /// The folder to restore into, as the user has typed it.
    target: String,
    /// It is shown until the next key.
    message: Option<String>,
    pub log: Log,
}

impl<'a> Browser<'a> {
    pub fn new(
        session: &'a Session,
        repository: &'a Repository,
        history: &'a [SnapshotFile],
        listed: Vec<&'a SnapshotFile>,
    ) -> Self {
        Self {
            session,
            repository,
            history,
            snapshots: SnapshotList { snapshots: listed, cursor: Cursor::default() },
            open: None,
            versions: None,
            order: Order::Size,
            marks: Marks::default(),
            target: FIRST_TARGET.to_owned(),
            message: None,
            log: Log::default(),
        }
    }

    /// Goes to `start`, and then follows the keys until the user quits.
    pub fn run(
        &mut self,
        screen: &mut FullScreen<'_>,
        start: Option<(SnapshotId, ByteString)>,
    ) -> Result<()> {
        if let Some((id, path)) = start {
            let position = self.snapshots.snapshots.iter().position(|listed| listed.id == id);
            self.snapshots.cursor = Cursor::at(position.unwrap_or(0));
            screen.show(self.page(screen.room()?))?;
            self.open_snapshot(screen, id, &path)?;
        }
        loop {
            screen.show(self.page(screen.room()?))?;
            let Some(key) = screen.next_key()? else { continue };
            self.message = None;
            match key.in_list() {
                Key::Move(step) => self.go(step, screen.room()?),
                Key::Enter => self.open_chosen(screen)?,
                Key::Left => self.go_back(),
                Key::Character('s') => self.sort(Order::Size),
                Key::Character('t') => self.sort(Order::Stored),
                Key::Character('a') => self.sort(Order::Added),
                Key::Character('n') => self.sort(Order::Name),
                Key::Character('v') => self.list_versions(screen)?,
                Key::Character(' ') => self.mark_chosen(screen.room()?),
                Key::Character('u') => self.marks = Marks::default(),
                Key::Character('r') => self.restore(screen)?,
                Key::Character('?') => show_help(screen)?,
                Key::Character('q') => return Ok(()),
                _ => {}
            }
        }
    }

    fn page(&mut self, room: Room) -> Page {
        let mut page = match (&mut self.versions, &mut self.open) {
            (Some(versions), _) => versions.page(room, &self.marks),
            (None, Some(open)) => {
                open.page(room, &self.marks, Bars::new(&self.session.environment))
            }
            (None, None) => self.snapshots.page(room, &self.marks),
        };
        if self.marks.count() > 0 {
            page.title += &format!("  ({} marked)", self.marks.count());
        }
        if let Some(message) = &self.message {
            page.status = format!(" {message}");
        }
        page
    }

    fn go(&mut self, step: Move, room: Room) {
        let (cursor, len) = match (&mut self.versions, &mut self.open) {
            (Some(list), _) => (&mut list.cursor, list.versions.len()),
            (None, Some(open)) => (&mut open.folder.cursor, open.folder.rows.len()),
            (None, None) => (&mut self.snapshots.cursor, self.snapshots.snapshots.len()),
        };
        cursor.go(step, len, room.rows);
    }

    /// The snapshot and the path of the row that the cursor is on.
    fn chosen(&self) -> Option<(SnapshotId, ByteString)> {
        match (&self.versions, &self.open) {
            (Some(list), _) => Some((list.chosen()?.snapshot, list.path.clone())),
            (None, Some(open)) => Some((open.snapshot.id, open.chosen_path()?)),
            (None, None) => Some((self.snapshots.chosen()?.id, "/".into())),
        }
    }

    fn snapshot(&self, id: SnapshotId) -> Option<&'a SnapshotFile> {
        self.history.iter().find(|snapshot| snapshot.id == id)
    }

    fn fail(&mut self, failure: String) {
        self.message = Some(format!("error: {failure}"));
        if !self.log.failures.contains(&failure) {
            self.log.failures.push(failure);
        }
    }

    /// Shows an error and lets the user go on, unless the run has been interrupted.
    fn unless_failed<T>(&mut self, result: Result<T, Error>) -> Result<Option<T>> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error @ Error::Interrupted) => Err(error.into()),
            Err(error) => {
                self.fail(error.to_string());
                Ok(None)
            }
        }
    }

    fn open_chosen(&mut self, screen: &mut FullScreen<'_>) -> Result<()> {
        let Some((id, path)) = self.chosen() else { return Ok(()) };
        match &mut self.open {
            _ if self.versions.is_some() => Ok(()),
            None => self.open_snapshot(screen, id, &path),
            Some(open) if open.is_folder_chosen() => {
                let entered = screen.wait_for(|| open.enter())?;
                self.unless_failed(entered).map(drop)
            }
            Some(_) => self.list_versions(screen),
        }
    }

    fn open_snapshot(
        &mut self,
        screen: &mut FullScreen<'_>,
        id: SnapshotId,
        path: &[u8],
    ) -> Result<()> {
        let Some(snapshot) = self.snapshot(id) else { return Ok(()) };
        let Self { repository, history, order, .. } = *self;
        repository.rely_on(&[id]);
        let opened =
            screen.wait_for(|| OpenSnapshot::open(repository, snapshot, history, path, order))?;
        self.open = self.unless_failed(opened)?;
        let damaged_paths = self.open.as_ref().map_or(0, |open| open.usage.damaged_paths);
        if damaged_paths > 0 {
            let paths = count(damaged_paths, "path");
            self.fail(format!("data of {paths} in {} is missing; run `seqbak check`", id.short()));
        }
        Ok(())
    }

    fn go_back(&mut self) {
        if self.versions.is_some() {
            self.versions = None;
        } else if let Some(open) = &mut self.open
            && !open.leave()
        {
            self.open = None;
        }
    }

    fn sort(&mut self, order: Order) {
        if let (None, Some(open)) = (&self.versions, &mut self.open) {
            self.order = order;
            open.sort(order);
        }
    }

    fn list_versions(&mut self, screen: &mut FullScreen<'_>) -> Result<()> {
        let (None, Some(open)) = (&self.versions, &self.open) else { return Ok(()) };
        let Some(path) = open.chosen_path() else { return Ok(()) };
        let origin = open.snapshot;
        let of_host: Vec<&SnapshotFile> =
            self.history.iter().filter(|snapshot| snapshot.hostname == origin.hostname).collect();
        let repository = self.repository;
        repository.rely_on(&[]);
        let found = screen.wait_for(|| versions_of(repository, &of_host, &path))?;
        let Some(found) = self.unless_failed(found)? else { return Ok(()) };
        if found.damaged_snapshots > 0 {
            let snapshots = count(found.damaged_snapshots, "damaged snapshot");
            self.fail(format!("{snapshots} could not be searched; run `seqbak check`"));
        }
        self.versions = Some(VersionList::new(origin, path, found.versions));
        Ok(())
    }

    fn mark_chosen(&mut self, room: Room) {
        if let Some((snapshot, path)) = self.chosen() {
            self.marks.toggle(snapshot, path);
            self.go(Move::Down, room);
        }
    }
}

fn show_help(screen: &mut FullScreen<'_>) -> Result<()> {
    loop {
        screen.show(help::page())?;
        if screen.next_key()?.is_some() {
            return Ok(());
        }
    }
}
