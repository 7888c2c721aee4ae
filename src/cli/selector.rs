//! How the user names snapshots.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use seqbak::internal::{
    ByteString, CheckpointFile, Checkpoints, Entry, Filter, History, Named, Repository,
    SnapshotFile, SnapshotId, TreeReader, find_path,
};

use super::exit::Exit;
use super::flags::FilterArgs;
use super::output::Ui;
use super::series::limit_latest;
use super::session::Session;

const LATEST: &str = "latest";

/// Finds snapshots for one command, and remembers whether an unreadable one may have been meant.
pub struct Selector<'a> {
    session: &'a Session,
    repository: &'a Repository,
    pub filter: Filter,
    history: Option<History>,
    /// The snapshots that the command reads inside.
    entered: Vec<SnapshotId>,
}

impl<'a> Selector<'a> {
    pub fn new(session: &'a Session, repository: &'a Repository, args: &FilterArgs) -> Self {
        Self { session, repository, filter: args.filter(), history: None, entered: Vec::new() }
    }

    /// The snapshots of which `latest` is the newest.
    fn latest_filter(&self) -> Filter {
        limit_latest(self.session.chosen.as_ref(), self.filter.clone())
    }

    pub fn history(&mut self) -> Result<&History> {
        if self.history.is_none() {
            let history = History::load(self.repository)?;
            for (_, error) in &history.unreadable {
                self.repository.context.reporter.warn(&error.to_string());
            }
            self.history = Some(history);
        }
        Ok(self.history.get_or_insert_default())
    }

    /// The history, if finding the snapshots has needed it.
    pub fn loaded_history(&self) -> Option<&History> {
        self.history.as_ref()
    }

    pub fn one(&mut self, name: &str) -> Result<SnapshotFile> {
        if name != LATEST {
            return Ok(SnapshotFile::load(
                self.repository,
                self.repository.resolve_snapshot(name)?,
            )?);
        }
        let filter = self.latest_filter();
        let reporter = &self.repository.context.reporter;
        let history = self.history()?;
        let latest = history.latest(&filter)?;
        if let Some(warning) = history.future_warning(&filter) {
            reporter.warn(&warning);
        }
        Ok(latest.clone())
    }

    /// Fails if `name` is `latest` and that may not be the newest snapshot. It is for commands that
    /// destroy something, and `action` says what they would do.
    pub fn require_certain(&mut self, name: &str, action: &str) -> Result<()> {
        if name != LATEST {
            return Ok(());
        }
        let filter = self.latest_filter();
        Ok(self.history()?.require_certain_latest(&filter, action)?)
    }

    /// Fails if `latest` chose another host's snapshot, though this host has some of its own.
    pub fn require_own_host(
        &mut self,
        name: &str,
        chosen: &SnapshotFile,
        host: &ByteString,
    ) -> Result<()> {
        if name != LATEST {
            return Ok(());
        }
        let filter = self.filter.clone();
        Ok(self.history()?.require_own_latest(&filter, chosen, host)?)
    }

    /// Those that are named or, if none is, all that match the filter. Oldest first.
    pub fn many(&mut self, names: &[String]) -> Result<Vec<SnapshotFile>> {
        if names.is_empty() {
            let filter = self.filter.clone();
            return Ok(self.history()?.matching(&filter).cloned().collect());
        }
        let mut snapshots = names.iter().map(|name| self.one(name)).collect::<Result<Vec<_>>>()?;
        snapshots.sort_by_key(SnapshotFile::order);
        snapshots.dedup_by_key(|snapshot| snapshot.id);
        Ok(snapshots)
    }

    /// The checkpoints that are still needed, and that match `filter`. Oldest first.
    pub fn checkpoints(&mut self, filter: &Filter) -> Result<Vec<CheckpointFile>> {
        let stored = Checkpoints::load(self.repository)?;
        for (_, error) in &stored.unreadable {
            self.repository.context.reporter.warn(&error.to_string());
        }
        if stored.all.is_empty() {
            return Ok(Vec::new());
        }
        let needed = match &self.history {
            Some(history) => stored.needed(&history.snapshots),
            // Not kept, since a snapshot that was not asked for is no reason to fail.
            None => stored.needed(&History::load(self.repository)?.snapshots),
        };
        Ok(needed.into_iter().filter(|each| filter.matches(&each.snapshot)).cloned().collect())
    }

    /// Whether `name` stands for a checkpoint.
    pub fn is_checkpoint(&self, name: &str) -> Result<bool> {
        Ok(name != LATEST && matches!(self.repository.resolve(name)?, Named::Checkpoint(_)))
    }

    /// A snapshot, or the whole files of a checkpoint.
    fn one_to_read(&mut self, name: &str) -> Result<SnapshotFile> {
        if name == LATEST {
            return self.one(name);
        }
        match self.repository.resolve(name)? {
            Named::Snapshot(id) => Ok(SnapshotFile::load(self.repository, id)?),
            Named::Checkpoint(id) => {
                self.repository.context.reporter.note(&format!(
                    "{} is a checkpoint, and has only the files that its run had finished",
                    id.short()
                ));
                Ok(CheckpointFile::load(self.repository, id)?.whole_files())
            }
        }
    }

    /// The snapshot and the entry that `SNAPSHOT` or `SNAPSHOT:sub/folder` names.
    pub fn inside(&mut self, spec: &OsString) -> Result<(SnapshotFile, Entry)> {
        let (name, path) = split(spec);
        let snapshot = self.one_to_read(&name)?;
        self.entered.push(snapshot.id);
        self.repository.rely_on(&self.entered);
        let top =
            find_in(&mut TreeReader::new(self.repository)?, &snapshot, &snapshot.root, &path)?;
        Ok((snapshot, top))
    }

    /// The command has done what it could; but if a snapshot was passed over, that is no success.
    pub fn verdict(&self, ui: &Ui) -> Exit {
        let unreadable = self.history.as_ref().map_or(0, |history| history.unreadable.len());
        if unreadable > 0 {
            let count = super::output::format::count(unreadable, "unreadable snapshot");
            ui.complain(&format!("passed over {count}, which may be newer; name snapshots by id, and run `seqbak check`"));
        }
        Exit::failed_if(unreadable > 0)
    }
}

/// The error says which snapshot it was, since `latest` may not be the one that the user had in mind.
pub fn find_in(
    trees: &mut TreeReader<'_>,
    snapshot: &SnapshotFile,
    top: &Entry,
    path: &[u8],
) -> Result<Entry> {
    let places =
        || super::output::format::list(snapshot.sources.iter().map(|source| source.stored_at()));
    find_path(trees, top, path)
        .with_context(|| format!("snapshot {} (of {})", snapshot.id.short(), places()))
}

pub fn split(spec: &OsStr) -> (String, ByteString) {
    let mut parts = spec.as_bytes().splitn(2, |&byte| byte == b':');
    (
        String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned(),
        parts.next().unwrap_or_default().into(),
    )
}
