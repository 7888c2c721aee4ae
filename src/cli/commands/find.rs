//! `seqbak find` shows the versions of files across snapshots.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    ByteString, ChangeKind, Entry, Pattern, Patterns, Reporter, Repository, SearchResult,
    SnapshotFile, TreeReader, Version, find,
};
use serde::Serialize;

use super::diff::change_word;
use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::output::format::{local_time, size};
use crate::cli::output::json::{EntryJson, NameField};
use crate::cli::selector::Selector;
use crate::cli::session::Session;

#[derive(Args)]
pub struct FindArgs {
    /// A gitignore pattern, such as '*.odt', or a path; unless it starts with /, it matches at any depth
    #[arg(value_name = "PATTERN", required = true)]
    patterns: Vec<OsString>,
    /// Ignore case
    #[arg(short, long)]
    ignore_case: bool,
    /// Search only this snapshot (repeatable)
    #[arg(short, long)]
    snapshot: Vec<String>,
    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
struct VersionJson {
    snapshot_id: String,
    time: String,
    #[serde(flatten)]
    hostname: NameField,
    change: &'static str,
    #[serde(flatten)]
    entry: EntryJson,
}

impl VersionJson {
    fn new(path: &[u8], version: &Version) -> Self {
        Self {
            snapshot_id: version.snapshot.to_string(),
            time: version.time.to_string(),
            hostname: NameField::new("hostname", &version.hostname),
            change: change_word(version.change),
            entry: EntryJson::new(path, &version.entry),
        }
    }
}

fn line(path: &ByteString, version: &Version, is_first: bool) -> String {
    let heading = if is_first { format!("{path}\n") } else { String::new() };
    let what = match version.entry.file() {
        _ if version.change == ChangeKind::Removed => String::new(),
        Some(content) => format!(
            "{:>10}, last modified {}",
            size(content.size()),
            local_time(version.entry.mtime)
        ),
        None => format!("{:>10}", version.entry.body.kind_name()),
    };
    let line = format!(
        "{heading}  {}  {}  {}  {:<8}  {what}",
        version.snapshot.short(),
        local_time(version.time),
        version.hostname,
        change_word(version.change)
    );
    line.trim_end().to_owned()
}

impl FindArgs {
    fn wanted(&self, repository: &Repository, snapshots: &[SnapshotFile]) -> Result<Patterns> {
        let mut trees = TreeReader::new(repository)?;
        let roots: Vec<&Entry> = snapshots.iter().map(|snapshot| &snapshot.root).collect();
        let mut patterns = Vec::new();
        for text in &self.patterns {
            let mut pattern = Pattern::new(&**text, self.ignore_case);
            pattern.any_depth = true;
            patterns.push(pattern.resolve(&mut trees, &roots)?);
        }
        Ok(Patterns::new(&patterns)?)
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let snapshots = selector.many(&self.snapshot)?;
        let wanted = self.wanted(&repository, &snapshots)?;
        let SearchResult { versions: found, damaged_snapshots } =
            find(&repository, &snapshots, &wanted)?;
        for (id, error) in &damaged_snapshots {
            ui.warn(&format!("snapshot {} was not searched: {error}", id.short()));
        }
        ui.listing(|listing| {
            for (path, versions) in &found {
                for (at, version) in versions.iter().enumerate() {
                    listing
                        .row(|| line(path, version, at == 0), || VersionJson::new(path, version))?;
                }
            }
            Ok(())
        })?;
        if found.is_empty() {
            ui.note("nothing matches");
        }
        Ok(Exit::failed_if(!damaged_snapshots.is_empty()).or(selector.verdict(ui)))
    }
}
