use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    Entry, Kind, Pattern, Patterns, Reporter, Repository, Saved, Text, TreeReader, Version, find,
};
use serde_json::json;

use super::diff::describe;
use crate::cli::exit::Exit;
use crate::cli::format::{entry_json, local_time, merged, size, with_name};
use crate::cli::selector::{FilterArgs, Selector};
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

fn line(path: &Text, version: &Version, is_first: bool) -> String {
    let heading = if is_first { format!("{path}\n") } else { String::new() };
    let what = match version.entry.file() {
        _ if version.change == Kind::Removed => String::new(),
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
        describe(version.change).1
    );
    line.trim_end().to_owned()
}

impl FindArgs {
    fn wanted(&self, repository: &Repository, snapshots: &[Saved]) -> Result<Patterns> {
        let mut reader = TreeReader::new(repository)?;
        let roots: Vec<&Entry> = snapshots.iter().map(|saved| &saved.root).collect();
        let mut patterns = Vec::new();
        for text in &self.patterns {
            let mut pattern = Pattern::new(&**text, self.ignore_case);
            pattern.any_depth = true;
            patterns.push(pattern.resolve(&mut reader, &roots)?);
        }
        Ok(Patterns::new(&patterns)?)
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let snapshots = selector.many(&self.snapshot)?;
        let wanted = self.wanted(&repository, &snapshots)?;
        let (found, damaged) = find(&repository, &snapshots, &wanted)?;
        ui.listing(|listing| {
            for (path, versions) in &found {
                for (at, version) in versions.iter().enumerate() {
                    let json = || {
                        let when = json!({ "snapshot_id": version.snapshot.to_string(), "time": version.time.to_string(), "change": describe(version.change).1 });
                        merged(entry_json(path, &version.entry), with_name(when, "hostname", &version.hostname))
                    };
                    listing.row(|| line(path, version, at == 0), json)?;
                }
            }
            Ok(())
        })?;
        if found.is_empty() {
            ui.note("nothing matches");
        }
        Ok(Exit::failed_if(damaged > 0).or(selector.verdict(ui)))
    }
}
