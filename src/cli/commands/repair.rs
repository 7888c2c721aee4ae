//! `seqbak repair` saves what is good in damaged files.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Error, RepairSummary, Reporter, repair, set_aside};
use serde::Serialize;

use super::check::{AffectedJson, print_affected};
use crate::cli::exit::Exit;
use crate::cli::output::Ui;
use crate::cli::output::format::count;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "It reads every pack. What parity can mend is put back as it was. Other damaged files move to the repository's `damaged` folder; nothing is deleted. The exit code is 1 if something is still missing."
)]
pub struct RepairArgs {
    /// Show what would be set aside, but change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Only move these snapshots or packs to the `damaged` folder, after saving what is good in them
    #[arg(long, value_name = "ID", num_args = 1..)]
    set_aside: Vec<String>,
}

#[derive(Serialize)]
struct RepairJson {
    packs_read: usize,
    set_aside: Vec<String>,
    mended: Vec<String>,
    parity_written: usize,
    frames_saved: usize,
    bases_saved: usize,
    files_put_back: usize,
    snapshots_lost: usize,
    left_in_place: Vec<String>,
    affected: AffectedJson,
    dry_run: bool,
}

impl RepairArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let repository = &session.open()?;
        let summary = if self.set_aside.is_empty() {
            repair(repository, self.dry_run).inspect_err(|error| advise(ui, error))?
        } else {
            set_aside(repository, &self.set_aside, self.dry_run)?
        };
        for cause in summary.mended.iter().chain(&summary.set_aside) {
            ui.finding(cause);
        }
        print_affected(ui, &summary.affected)?;
        ui.report(self.describe(&summary));

        let complaints = complaints(&summary);
        ui.document(&RepairJson {
            packs_read: summary.packs_read,
            set_aside: summary.set_aside.iter().map(Error::to_string).collect(),
            mended: summary.mended.iter().map(Error::to_string).collect(),
            parity_written: summary.parity_written,
            frames_saved: summary.frames_saved,
            bases_saved: summary.bases_saved,
            files_put_back: summary.files_put_back,
            snapshots_lost: summary.snapshots_lost,
            left_in_place: summary.left_in_place.iter().map(Error::to_string).collect(),
            affected: AffectedJson(summary.affected),
            dry_run: self.dry_run,
        });
        for complaint in &complaints {
            ui.complain(complaint);
        }
        Ok(Exit::failed_if(!complaints.is_empty()))
    }

    fn describe(&self, summary: &RepairSummary) -> String {
        let verb = |done: &'static str, planned| if self.dry_run { planned } else { done };
        if !self.set_aside.is_empty() {
            let files = count(summary.set_aside.len(), "file");
            return format!("{} {files} to the `damaged` folder", verb("moved", "would move"));
        }
        let mut actions = Vec::new();
        if !summary.mended.is_empty() {
            let files = count(summary.mended.len(), "file");
            actions.push(format!("{} {files}", verb("mended", "would mend")));
        }
        if summary.parity_written > 0 {
            let files = count(summary.parity_written, "file");
            actions.push(format!("{} parity for {files}", verb("wrote", "would write")));
        }
        if summary.frames_saved > 0 {
            let frames = count(summary.frames_saved, "good frame");
            actions.push(format!("{} {frames}", verb("saved", "would save")));
        }
        if summary.bases_saved > 0 {
            let bases = count(summary.bases_saved, "lost base");
            actions.push(format!("{} {bases} again", verb("stored", "would store")));
        }
        if !summary.set_aside.is_empty() {
            let files = count(summary.set_aside.len(), "damaged file");
            actions
                .push(format!("{} {files} to the `damaged` folder", verb("moved", "would move")));
        }
        if summary.files_put_back > 0 {
            let files = count(summary.files_put_back, "file");
            actions.push(format!("{} {files} from the cache", verb("put back", "would put back")));
        }
        if actions.is_empty() {
            let is_sound = summary.left_in_place.is_empty();
            actions
                .push(if is_sound { "no file needs repair" } else { "nothing was moved" }.into());
        }
        format!("read {}; {}", count(summary.packs_read, "pack"), actions.join(" and "))
    }
}

fn advise(ui: &Ui, error: &Error) {
    if matches!(error, Error::Unsupported(_)) {
        ui.warn(
            "if no later seqbak has written what is named below, use `repair --set-aside ID...`",
        );
    }
}

/// What is still wrong after the repair.
fn complaints(summary: &RepairSummary) -> Vec<String> {
    let mut complaints: Vec<String> = summary.left_in_place.iter().map(Error::to_string).collect();
    if !summary.affected.is_empty() {
        complaints.push(format!(
            "data is still missing from {}; the next backup stores again whatever the sources still have",
            count(summary.affected.snapshots.len(), "snapshot")
        ));
    }
    if summary.snapshots_lost > 0 {
        complaints.push(format!(
            "{} cannot be saved; if you have a good copy, put it back before the next prune frees its data",
            count(summary.snapshots_lost, "snapshot file")
        ));
    }
    complaints
}
