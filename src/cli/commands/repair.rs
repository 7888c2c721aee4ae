use anyhow::Result;
use clap::Args;
use seqbak::internal::{Error, repair};
use serde_json::{Value, json};

use super::check::present_affected;
use crate::cli::exit::Exit;
use crate::cli::format::count;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "It reads every pack. Damaged files move to the repository's `damaged` folder; nothing is deleted. The exit code is 1 if something is still missing."
)]
pub struct RepairArgs {
    /// Show what would be set aside, but change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl RepairArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let (ui, summary) = (&session.ui, repair(&session.open()?, self.dry_run)?);
        let [save, move_] =
            if self.dry_run { ["would save", "would move"] } else { ["saved", "moved"] };
        summary.set_aside.iter().try_for_each(|cause| ui.finding(cause))?;
        let affected = present_affected(session, &summary.affected)?;
        let (packs, files) =
            (count(summary.packs_read, "pack"), count(summary.set_aside.len(), "damaged file"));
        ui.report(match summary.set_aside.len() {
            0 => format!("read {packs}; no file needs repair"),
            _ => format!(
                "read {packs}; {save} {} and {move_} {files} to the `damaged` folder",
                count(summary.frames_saved, "good frame")
            ),
        })?;
        ui.document(&json!({
            "packs_read": summary.packs_read,
            "set_aside": summary.set_aside.iter().map(Error::to_string).collect::<Value>(),
            "frames_saved": summary.frames_saved,
            "snapshots_lost": summary.snapshots_lost,
            "affected": affected,
            "dry_run": self.dry_run,
        }))?;
        if !summary.affected.is_empty() {
            let snapshots = count(summary.affected.len(), "snapshot");
            ui.complain(&format!("data is still missing from {snapshots}; the next backup stores again whatever the sources still have"));
        }
        if summary.snapshots_lost > 0 {
            let files = count(summary.snapshots_lost, "snapshot file");
            ui.complain(&format!("{files} cannot be saved; if you have a good copy, put it back before the next prune frees its data"));
        }
        Ok(Exit::failed_if(!summary.affected.is_empty() || summary.snapshots_lost > 0))
    }
}
