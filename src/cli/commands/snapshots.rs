//! `seqbak snapshots` lists the snapshots.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{GroupBy, SnapshotFile, Time};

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

fn row(snapshot: &SnapshotFile) -> [String; 6] {
    let mut paths = list(snapshot.paths());
    if snapshot.is_partial() {
        paths += " (partial)";
    }
    if snapshot.is_in_future(Time::now()) {
        paths += " (dated in the future)";
    }
    [
        snapshot.id.short(),
        local_time(snapshot.time),
        snapshot.hostname.to_string(),
        size(snapshot.totals.bytes),
        list(&snapshot.tags),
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
                .flat_map(|group| group.into_iter().rev().take(latest).map(|snapshot| snapshot.id))
                .collect();
            snapshots.retain(|snapshot| newest.contains(&snapshot.id));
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
            for snapshot in snapshots.iter().filter(|snapshot| snapshot.is_partial()) {
                print_omissions(ui, snapshot)?;
            }
        }
        Ok(selector.verdict(ui))
    }
}

fn print_omissions(ui: &Ui, snapshot: &SnapshotFile) -> Result<()> {
    let paths = count(snapshot.totals.omitted, "path");
    ui.line(format_args!(
        "\nsnapshot {} lacks, in whole or in part, {paths}:",
        snapshot.id.short()
    ))?;
    for omission in &snapshot.omissions {
        ui.line(format_args!("  {}: {}", omission.path, omission.reason))?;
    }
    Ok(())
}
