//! `seqbak check` looks for damage.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Affected, CheckReport, Error, Repository, Rotation, Subset, Time, check};
use serde::ser::{Error as _, SerializeSeq};
use serde::{Serialize, Serializer};

use super::parity::warn_of_unprotected;
use crate::cli::exit::Exit;
use crate::cli::output::Ui;
use crate::cli::output::format::{age, count, local_time, size};
use crate::cli::output::json::ProblemJson;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "Without options it reads keys, snapshots, pack tables and trees, and sees that every chunk is listed. It always reads the packs in which any command has met damage."
)]
pub struct CheckArgs {
    /// Also read every pack, and check every chunk against its id
    #[arg(long)]
    read_data: bool,
    /// Read only some packs: part n/t of them, or a percentage or size of those unread the longest
    #[arg(long, value_name = "n/t|N%|SIZE", value_parser = Subset::parse, conflicts_with = "read_data")]
    read_data_subset: Option<Subset>,
}

impl CheckArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let subset = if self.read_data { Some(Subset::ALL) } else { self.read_data_subset };
        let (json, exit) = perform(session, &session.open()?, subset)?;
        session.ui.document(&json);
        Ok(exit)
    }
}

/// The affected snapshots as JSON. It reads one snapshot's paths at a time.
pub struct AffectedJson(pub Affected);

impl Serialize for AffectedJson {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut array = serializer.serialize_seq(None)?;
        for snapshot in &self.0.snapshots {
            let paths = self.0.paths(snapshot).map_err(S::Error::custom)?;
            array.serialize_element(&AffectedSnapshotJson {
                snapshot_id: snapshot.id.to_string(),
                count: snapshot.count,
                paths: paths
                    .iter()
                    .map(|each| ProblemJson::new(&each.path, &each.reason))
                    .collect(),
            })?;
        }
        array.end()
    }
}

#[derive(Serialize)]
struct AffectedSnapshotJson {
    snapshot_id: String,
    count: u64,
    paths: Vec<ProblemJson>,
}

#[derive(Serialize)]
pub struct CheckJson {
    ok: bool,
    snapshots: usize,
    packs: usize,
    packs_read: usize,
    bytes_read: u64,
    oldest_read: Option<String>,
    packs_never_read: Option<usize>,
    damaged_files: Vec<String>,
    mendable_files: Vec<String>,
    unprotected_files: usize,
    affected: AffectedJson,
}

/// Prints the affected paths, even with `-q`.
pub fn print_affected(ui: &Ui, affected: &Affected) -> Result<()> {
    if ui.json {
        return Ok(());
    }
    for snapshot in &affected.snapshots {
        let mut lines = vec![format!(
            "snapshot {} of {} cannot restore {}:",
            snapshot.id.short(),
            local_time(snapshot.time),
            count(snapshot.count, "path")
        )];
        let paths = affected.paths(snapshot)?;
        lines.extend(paths.iter().map(|each| format!("  {}: {}", each.path, each.reason)));
        let unlisted = snapshot.count - paths.len() as u64;
        if unlisted > 0 {
            lines.push(format!("  and {unlisted} more"));
        }
        ui.finding(lines.join("\n"));
    }
    Ok(())
}

/// How bad the damage is, and what to do about it.
fn describe_damage(report: &CheckReport) -> String {
    let mendable = count(report.mendable_files.len(), "file");
    if report.damaged_files.is_empty() && report.affected.is_empty() {
        return format!("{mendable} can be mended, and nothing is lost; run `seqbak repair`");
    }
    let files = count(report.damaged_files.len(), "file");
    let snapshots = count(report.affected.snapshots.len(), "readable snapshot");
    let lost = format!("{files} damaged, and data missing from {snapshots}");
    if !report.mendable_files.is_empty() {
        format!("{lost}; another {mendable} can be mended; run `seqbak repair`, then back up again")
    } else if !report.damaged_files.is_empty() || report.may_rebuild_packs {
        format!("{lost}; run `seqbak repair`, then back up again")
    } else {
        format!(
            "{lost}; back up again to store what the sources still have, and take what stays lost \
             out with `seqbak rewrite`, or `seqbak forget` its snapshots"
        )
    }
}

/// Says how far behind the checks are, unless this one has read everything.
fn report_rotation(session: &Session, report: &CheckReport, rotation: Rotation) {
    let Rotation { oldest_read, packs_never_read } = rotation;
    let Some(oldest_read) = oldest_read else { return };
    session.metrics.gauge(
        "check_oldest_read_timestamp_seconds",
        "When check last read the pack that it has left alone the longest.",
        oldest_read.seconds.max(0) as u64,
    );
    session.metrics.gauge(
        "check_packs_never_read",
        "Packs that check has not read yet.",
        packs_never_read as u64,
    );
    if report.packs_read >= report.packs {
        return;
    }
    let oldest = age(Time::now().seconds.abs_diff(oldest_read.seconds));
    let never_read = match packs_never_read {
        0 => "every pack has been read".to_owned(),
        1 => "1 pack has never been read".to_owned(),
        packs => format!("{packs} packs have never been read"),
    };
    session.ui.report(format_args!("{never_read}; the oldest check of a pack is {oldest} old"));
}

/// Checks the repository and prints the findings. Returns the document, which the caller prints.
pub fn perform(
    session: &Session,
    repository: &Repository,
    read: Option<Subset>,
) -> Result<(CheckJson, Exit)> {
    let ui = &session.ui;
    let report = check(repository, read)?;
    for error in &report.damaged_files {
        ui.finding(error);
    }
    for error in &report.mendable_files {
        ui.finding(format_args!("mendable: {error}"));
    }
    print_affected(ui, &report.affected)?;
    let depth = match read {
        Some(_) => {
            format!("read {} whole ({})", count(report.packs_read, "pack"), size(report.bytes_read))
        }
        None if report.packs_read > 0 => {
            format!("read only {} in which damage had been seen", count(report.packs_read, "pack"))
        }
        None => "file data was not read (see --read-data)".to_owned(),
    };
    ui.report(format_args!(
        "checked {} and {}; {depth}",
        count(report.snapshots, "snapshot"),
        count(report.packs, "pack")
    ));
    if let Some(rotation) = report.rotation {
        report_rotation(session, &report, rotation);
    }
    session.metrics.gauge("check_damage", "1 if check found damage.", (!report.is_sound()).into());
    warn_of_unprotected(ui, report.unprotected_files);
    if report.is_sound() {
        ui.report("no damage found");
    } else {
        ui.complain(&format!("damage found: {}", describe_damage(&report)));
    }
    let exit = Exit::failed_if(!report.is_sound());
    let json = CheckJson {
        ok: report.is_sound(),
        snapshots: report.snapshots,
        packs: report.packs,
        packs_read: report.packs_read,
        bytes_read: report.bytes_read,
        oldest_read: report.rotation.and_then(|it| it.oldest_read).map(|time| time.to_string()),
        packs_never_read: report.rotation.map(|rotation| rotation.packs_never_read),
        damaged_files: report.damaged_files.iter().map(Error::to_string).collect(),
        mendable_files: report.mendable_files.iter().map(Error::to_string).collect(),
        unprotected_files: report.unprotected_files,
        affected: AffectedJson(report.affected),
    };
    Ok((json, exit))
}
