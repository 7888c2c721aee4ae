//! `seqbak snapshots` lists the snapshots.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    CheckpointFile, Filter, ForgottenRecords, ForgottenSnapshot, ForgottenSnapshots, GroupBy,
    Reporter, Repository, SnapshotFile, Time,
};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::output::Ui;
use crate::cli::output::checkpoints::{CheckpointJson, checkpoint_table};
use crate::cli::output::format::{count, list, local_time, size, table};
use crate::cli::output::json::{GroupKeyJson, SnapshotJson};
use crate::cli::selector::Selector;
use crate::cli::session::Session;
use crate::cli::values::parse_group_by;

#[derive(Args)]
pub struct SnapshotsArgs {
    /// Only these, each with what it left out [default: all]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// Only the newest N of each group, or of each host and set of paths
    #[arg(long, value_name = "N")]
    latest: Option<usize>,
    /// List them in groups of equal host, paths or tags
    #[arg(short, long, value_name = "FIELDS", value_parser = parse_group_by)]
    group_by: Option<GroupBy>,
    /// Leave out the paths
    #[arg(short, long)]
    compact: bool,
    /// List the checkpoints of unfinished runs instead
    #[arg(long, conflicts_with_all = ["snapshots", "latest", "group_by", "compact"])]
    checkpoints: bool,
    /// List those that `undo-forget` can bring back instead
    #[arg(long, conflicts_with_all = ["snapshots", "latest", "group_by", "compact", "checkpoints"])]
    forgotten: bool,
    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
struct GroupJson {
    group_key: GroupKeyJson,
    snapshots: Vec<SnapshotJson>,
}

#[derive(Serialize)]
struct ForgottenJson {
    #[serde(flatten)]
    snapshot: SnapshotJson,
    forgotten: String,
}

fn row(snapshot: &SnapshotFile, is_compact: bool) -> [String; 6] {
    let mut paths = if is_compact { String::new() } else { list(snapshot.paths()) };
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
        if self.checkpoints {
            print_checkpoints(ui, &selector.checkpoints(&self.filter.filter())?)?;
            return Ok(Exit::Done);
        }
        if self.forgotten {
            print_forgotten(ui, &repository, &self.filter.filter())?;
            return Ok(Exit::Done);
        }
        let mut snapshots = selector.many(&self.snapshots)?;
        // As in restic, grouping by nothing gives the plain list.
        let group_by = self.group_by.filter(|by| by.host || by.paths || by.tags);
        if let Some(latest) = self.latest {
            let groups = group_by.unwrap_or_default().group(&snapshots).into_values();
            let newest: Vec<_> = groups
                .flat_map(|group| group.into_iter().rev().take(latest).map(|snapshot| snapshot.id))
                .collect();
            snapshots.retain(|snapshot| newest.contains(&snapshot.id));
        }
        if ui.json {
            print_json(ui, &snapshots, group_by);
            return Ok(selector.verdict(ui));
        }
        match group_by {
            Some(group_by) => {
                for (key, group) in group_by.group(&snapshots) {
                    ui.line(format_args!("{key}:\n{}\n", self.table(group)))?;
                }
            }
            None if snapshots.is_empty() => {}
            None => ui.line(self.table(&snapshots))?,
        }
        ui.line(count(snapshots.len(), "snapshot"))?;
        if !self.snapshots.is_empty() {
            for snapshot in snapshots.iter().filter(|snapshot| snapshot.is_partial()) {
                print_omissions(ui, snapshot)?;
            }
        }
        Ok(selector.verdict(ui))
    }

    fn table<'a>(&self, snapshots: impl IntoIterator<Item = &'a SnapshotFile>) -> String {
        let last_heading = if self.compact { "" } else { "Paths" };
        let rows = snapshots.into_iter().map(|snapshot| row(snapshot, self.compact));
        table(["ID", "Time", "Host", ">Size", "Tags", last_heading], rows)
    }
}

fn print_checkpoints(ui: &Ui, checkpoints: &[CheckpointFile]) -> Result<()> {
    if ui.json {
        ui.document(&checkpoints.iter().map(CheckpointJson::new).collect::<Vec<_>>());
        return Ok(());
    }
    if !checkpoints.is_empty() {
        ui.line(checkpoint_table(checkpoints))?;
    }
    ui.line(count(checkpoints.len(), "checkpoint"))
}

fn print_forgotten(ui: &Ui, repository: &Repository, filter: &Filter) -> Result<()> {
    let records = ForgottenRecords::list(repository)?.absent();
    let ForgottenSnapshots { mut readable, unreadable } =
        ForgottenSnapshots::load(repository, &records)?;
    for (_, error) in unreadable {
        ui.warn(&error.to_string());
    }
    readable.retain(|each| filter.matches(&each.snapshot));
    if ui.json {
        let json = |each: &ForgottenSnapshot| ForgottenJson {
            snapshot: SnapshotJson::new(&each.snapshot),
            forgotten: each.record.forgotten.to_string(),
        };
        ui.document(&readable.iter().map(json).collect::<Vec<_>>());
        return Ok(());
    }
    let forgotten_row = |each: &ForgottenSnapshot| {
        let [id, time, host, size, tags, paths] = row(&each.snapshot, false);
        [id, time, local_time(each.record.forgotten), host, size, tags, paths]
    };
    if !readable.is_empty() {
        let headings = ["ID", "Time", "Forgotten", "Host", ">Size", "Tags", "Paths"];
        ui.line(table(headings, readable.iter().map(forgotten_row)))?;
    }
    ui.line(count(readable.len(), "forgotten snapshot"))
}

fn print_json(ui: &Ui, snapshots: &[SnapshotFile], group_by: Option<GroupBy>) {
    let Some(group_by) = group_by else {
        return ui.document(&snapshots.iter().map(SnapshotJson::new).collect::<Vec<_>>());
    };
    let mut groups = Vec::new();
    for (key, group) in group_by.group(snapshots) {
        let snapshots = group.into_iter().map(SnapshotJson::new).collect();
        groups.push(GroupJson { group_key: GroupKeyJson::new(key), snapshots });
    }
    ui.document(&groups);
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
