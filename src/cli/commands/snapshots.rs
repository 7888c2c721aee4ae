//! `seqbak snapshots` lists the snapshots.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{GroupBy, Saved, Time};

use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::output::Ui;
use crate::cli::output::format::{count, list, local_time, size, table};
use crate::cli::output::json::SnapshotJson;
use crate::cli::selector::Selector;
use crate::cli::session::Session;

#[derive(Args)]
pub struct SnapshotsArgs {
    /// Only these, each with what it left out [default: all]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// Only the newest N of each host and set of paths
    #[arg(long, value_name = "N")]
    latest: Option<usize>,
    #[command(flatten)]
    filter: FilterArgs,
}

fn row(saved: &Saved) -> [String; 6] {
    let mut paths = list(saved.paths());
    if saved.is_partial() {
        paths += " (partial)";
    }
    if saved.is_in_future(Time::now()) {
        paths += " (dated in the future)";
    }
    [
        saved.id.short(),
        local_time(saved.time),
        saved.hostname.to_string(),
        size(saved.totals.bytes),
        list(&saved.tags),
        paths,
    ]
}

impl SnapshotsArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let repository = session.open()?;
        let ui = &session.ui;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let mut snapshots = selector.many(&self.snapshots)?;
        if let Some(latest) = self.latest {
            let groups = GroupBy::default().group(&snapshots).into_values();
            let newest: Vec<_> = groups
                .flat_map(|group| group.into_iter().rev().take(latest).map(|saved| saved.id))
                .collect();
            snapshots.retain(|saved| newest.contains(&saved.id));
        }
        if ui.json {
            ui.document(&snapshots.iter().map(SnapshotJson::new).collect::<Vec<_>>())?;
            return Ok(selector.verdict(ui));
        }
        if !snapshots.is_empty() {
            ui.line(table(
                ["ID", "Time", "Host", ">Size", "Tags", "Paths"],
                snapshots.iter().map(row),
            ))?;
        }
        ui.line(count(snapshots.len(), "snapshot"))?;
        if !self.snapshots.is_empty() {
            for saved in snapshots.iter().filter(|saved| saved.is_partial()) {
                print_omissions(ui, saved)?;
            }
        }
        Ok(selector.verdict(ui))
    }
}

fn print_omissions(ui: &Ui, saved: &Saved) -> Result<()> {
    let paths = count(saved.totals.omitted, "path");
    ui.line(format_args!("\nsnapshot {} lacks, in whole or in part, {paths}:", saved.id.short()))?;
    for omission in &saved.omissions {
        ui.line(format_args!("  {}: {}", omission.path, omission.reason))?;
    }
    Ok(())
}
