//! How the user names snapshots.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use seqbak::internal::{
    ChunkReader, Entry, Filter, History, Repository, Saved, TagSet, Text, absolute, find_path,
};

use super::exit::Exit;
use super::ui::Ui;

#[derive(Args, Default)]
#[command(next_help_heading = "Choosing snapshots")]
pub struct FilterArgs {
    /// Only snapshots of this host (repeatable)
    #[arg(short = 'H', long)]
    host: Vec<String>,
    /// Only snapshots with all these tags; repeat for alternatives
    #[arg(long, value_name = "TAG[,TAG]")]
    tag: Vec<String>,
    /// Only snapshots that have this source (repeatable)
    #[arg(long)]
    path: Vec<PathBuf>,
}

impl FilterArgs {
    pub fn filter(&self) -> Filter {
        Filter {
            hosts: self.host.iter().map(|host| host.as_str().into()).collect(),
            tags: self.tag.iter().map(|tags| TagSet::parse(tags)).collect(),
            paths: self.path.iter().map(|path| absolute(path)).collect(),
        }
    }
}

/// Finds snapshots for one command, and remembers whether an unreadable one may have been meant.
pub struct Selector<'a> {
    repository: &'a Repository,
    pub filter: Filter,
    history: Option<History>,
}

impl<'a> Selector<'a> {
    pub fn new(repository: &'a Repository, args: &FilterArgs) -> Self {
        Self { repository, filter: args.filter(), history: None }
    }

    pub fn history(&mut self) -> Result<&History> {
        if self.history.is_none() {
            let history = History::load(self.repository)?;
            history
                .unreadable
                .iter()
                .for_each(|(_, error)| self.repository.context.reporter.warn(&error.to_string()));
            self.history = Some(history);
        }
        Ok(self.history.get_or_insert_default())
    }

    pub fn one(&mut self, name: &str) -> Result<Saved> {
        let filter = self.filter.clone();
        match name {
            "latest" => Ok(self.history()?.latest(&filter)?.clone()),
            _ => Ok(Saved::load(self.repository, self.repository.resolve_snapshot(name)?)?),
        }
    }

    /// Those that are named or, if none is, all that match the filter. Oldest first.
    pub fn many(&mut self, names: &[String]) -> Result<Vec<Saved>> {
        if names.is_empty() {
            let filter = self.filter.clone();
            return Ok(self.history()?.matching(&filter).cloned().collect());
        }
        let mut snapshots = names.iter().map(|name| self.one(name)).collect::<Result<Vec<_>>>()?;
        snapshots.sort_by_key(|saved| (saved.time, saved.started, saved.id));
        snapshots.dedup_by_key(|saved| saved.id);
        Ok(snapshots)
    }

    /// The snapshot and the entry that `SNAPSHOT` or `SNAPSHOT:sub/folder` names.
    pub fn inside(&mut self, spec: &OsString) -> Result<(Saved, Entry)> {
        let (name, path) = split(spec);
        let saved = self.one(&name)?;
        let top = find_in(&mut ChunkReader::new(self.repository)?, &saved, &saved.root, &path)?;
        Ok((saved, top))
    }

    /// The command has done what it could; but if a snapshot was passed over, that is no success.
    pub fn verdict(&self, ui: &Ui) -> Exit {
        let unreadable = self.history.as_ref().map_or(0, |history| history.unreadable.len());
        if unreadable > 0 {
            let count = super::format::count(unreadable, "unreadable snapshot");
            ui.complain(&format!("passed over {count}, which may be newer; name snapshots by id, and run `seqbak check`"));
        }
        Exit::failed_if(unreadable > 0)
    }
}

/// The error says which snapshot it was, since `latest` may not be the one that the user had in mind.
pub fn find_in(
    reader: &mut ChunkReader<'_>,
    saved: &Saved,
    top: &Entry,
    path: &[u8],
) -> Result<Entry> {
    let places = || super::format::list(saved.sources.iter().map(|source| source.stored_at()));
    find_path(reader, top, path)
        .with_context(|| format!("snapshot {} (of {})", saved.id.short(), places()))
}

pub fn split(spec: &OsStr) -> (String, Text) {
    let mut parts = spec.as_bytes().splitn(2, |&byte| byte == b':');
    (
        String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned(),
        parts.next().unwrap_or_default().into(),
    )
}
