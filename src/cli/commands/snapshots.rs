use anyhow::Result;
use clap::Args;
use seqbak::internal::{GroupBy, Saved, Time};

use crate::cli::exit::Exit;
use crate::cli::format::{count, list, local_time, size, snapshot_json, table};
use crate::cli::selector::{FilterArgs, Selector};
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
    let notes = [
        saved.is_partial().then_some(" (partial)"),
        saved.is_in_future(Time::now()).then_some(" (dated in the future)"),
    ];
    let paths = list(saved.paths()) + &notes.into_iter().flatten().collect::<String>();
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
        let (repository, ui) = (session.open()?, &session.ui);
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
            ui.document(&snapshots.iter().map(snapshot_json).collect::<Vec<_>>())?;
            return Ok(selector.verdict(ui));
        }
        if !snapshots.is_empty() {
            ui.line(table(
                ["ID", "Time", "Host", ">Size", "Tags", "Paths"],
                snapshots.iter().map(row),
            ))?;
        }
        ui.line(count(snapshots.len(), "snapshot"))?;
        for saved in
            snapshots.iter().filter(|saved| !self.snapshots.is_empty() && saved.is_partial())
        {
            ui.line(format_args!(
                "\nsnapshot {} lacks, in whole or in part, {}:",
                saved.id.short(),
                count(saved.totals.omitted, "path")
            ))?;
            saved.omissions.iter().try_for_each(|omission| {
                ui.line(format_args!("  {}: {}", omission.path, omission.reason))
            })?;
        }
        Ok(selector.verdict(ui))
    }
}
