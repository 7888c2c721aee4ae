//! `seqbak undo-forget` brings forgotten snapshots back.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Undone, undo_forget};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::output::format::{count, list, local_time};
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "A snapshot comes back under its id, and only if all its data is still there."
)]
pub struct UndoForgetArgs {
    /// The snapshots, as `snapshots --forgotten` lists them [default: those of the last forget]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// Show what would come back, but change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

#[derive(Serialize)]
struct UndoForgetJson {
    brought_back: Vec<String>,
    failed: Vec<String>,
    dry_run: bool,
}

impl UndoForgetArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let Undone { brought_back, failed } =
            undo_forget(&session.open()?, &self.snapshots, self.dry_run)?;
        for snapshot in &brought_back {
            let id = snapshot.id.short();
            let time = local_time(snapshot.time);
            ui.report(format_args!(
                "{id}  {time}  {}  {}",
                snapshot.hostname,
                list(snapshot.paths())
            ));
        }
        let verb = if self.dry_run { "would bring back" } else { "brought back" };
        ui.report(format_args!("{verb} {}", count(brought_back.len(), "snapshot")));
        for (_, error) in &failed {
            ui.complain(&format!("{error}; it stays forgotten"));
        }
        ui.document(&UndoForgetJson {
            brought_back: brought_back.iter().map(|snapshot| snapshot.id.to_string()).collect(),
            failed: failed.iter().map(|(id, _)| id.to_string()).collect(),
            dry_run: self.dry_run,
        });
        Ok(Exit::failed_if(!failed.is_empty()))
    }
}
