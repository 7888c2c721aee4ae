use anyhow::Result;
use clap::Args;
use seqbak::internal::{Error, Reporter, repair};
use serde_json::{Value, json};

use super::check::present_affected;
use crate::cli::exit::Exit;
use crate::cli::format::count;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "It reads every pack. Damaged files move to the repository's `damaged` folder; nothing is deleted."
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
            "affected": affected,
            "dry_run": self.dry_run,
        }))?;
        if !summary.affected.is_empty() {
            let snapshots = count(summary.affected.len(), "snapshot");
            ui.warn(&format!("data is still missing from {snapshots}; the next backup stores again whatever the sources still have"));
        }
        Ok(Exit::Done)
    }
}
