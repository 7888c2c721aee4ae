use anyhow::Result;
use clap::Args;
use seqbak::internal::{Affected, Error, Repository, Subset, check};
use serde_json::{Value, json};

use crate::cli::exit::Exit;
use crate::cli::format::{count, local_time, problem_json, size};
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "Without options it reads keys, snapshots, pack tables and trees, and sees that every chunk is listed."
)]
pub struct CheckArgs {
    /// Also read every pack, and check every chunk against its id
    #[arg(long)]
    read_data: bool,
    /// Read only some packs: part n/t of them, a random percentage, or a random size
    #[arg(long, value_name = "n/t|N%|SIZE", value_parser = Subset::parse, conflicts_with = "read_data")]
    read_data_subset: Option<Subset>,
}

impl CheckArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let (json, exit) = perform(
            session,
            &session.open()?,
            self.read_data.then_some(Subset::ALL).or(self.read_data_subset),
        )?;
        session.ui.document(&json)?;
        Ok(exit)
    }
}

/// Findings are printed even with `-q`.
pub fn present_affected(session: &Session, affected: &[Affected]) -> Result<Value> {
    for Affected { id, time, count: total, paths } in affected {
        session.ui.finding(format_args!(
            "snapshot {} of {} cannot restore {}:",
            id.short(),
            local_time(*time),
            count(*total, "path")
        ))?;
        paths
            .iter()
            .try_for_each(|(path, error)| session.ui.finding(format_args!("  {path}: {error}")))?;
        if *total > paths.len() as u64 {
            session.ui.finding(format_args!("  and {} more", total - paths.len() as u64))?;
        }
    }
    let json = |hit: &Affected| {
        let paths: Value =
            hit.paths.iter().map(|(path, error)| problem_json(path, error)).collect();
        json!({ "snapshot_id": hit.id.to_string(), "count": hit.count, "paths": paths })
    };
    Ok(affected.iter().map(json).collect())
}

pub fn perform(
    session: &Session,
    repository: &Repository,
    read: Option<Subset>,
) -> Result<(Value, Exit)> {
    let (ui, report) = (&session.ui, check(repository, read)?);
    report.damaged_files.iter().try_for_each(|error| ui.finding(error))?;
    let affected = present_affected(session, &report.affected)?;
    let depth = match read {
        Some(_) => {
            format!("read {} whole ({})", count(report.packs_read, "pack"), size(report.bytes_read))
        }
        None => "file data was not read (see --read-data)".to_owned(),
    };
    ui.report(format_args!(
        "checked {} and {}; {depth}",
        count(report.snapshots, "snapshot"),
        count(report.packs, "pack")
    ))?;
    session.metrics.gauge("check_damage", "1 if check found damage.", (!report.is_sound()).into());
    if report.is_sound() {
        ui.report("no damage found")?;
    } else {
        let (files, snapshots) = (
            count(report.damaged_files.len(), "file"),
            count(report.affected.len(), "readable snapshot"),
        );
        let remedy = if report.damaged_files.is_empty() {
            "back up again to store what the sources still have, and `seqbak forget` the snapshots that stay affected"
        } else {
            "run `seqbak repair`, then back up again"
        };
        ui.complain(&format!(
            "damage found: {files} damaged, and data missing from {snapshots}; {remedy}"
        ));
    }
    let json = json!({
        "ok": report.is_sound(),
        "snapshots": report.snapshots,
        "packs": report.packs,
        "packs_read": report.packs_read,
        "bytes_read": report.bytes_read,
        "damaged_files": report.damaged_files.iter().map(Error::to_string).collect::<Value>(),
        "affected": affected,
    });
    Ok((json, Exit::failed_if(!report.is_sound())))
}
