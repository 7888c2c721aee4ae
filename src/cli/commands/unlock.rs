use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::cli::exit::Exit;
use crate::cli::format::count;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "Rarely needed: every run clears dead leases by itself. A live lease is never removed."
)]
pub struct UnlockArgs {}

impl UnlockArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let (ui, outcome) = (&session.ui, session.open()?.unlock()?);
        ui.report(format_args!("removed {}", count(outcome.removed, "dead lease")))?;
        outcome
            .held
            .iter()
            .try_for_each(|holder| ui.report(format_args!("still held: {holder}")))?;
        ui.document(&json!({ "removed": outcome.removed, "held": outcome.held }))?;
        Ok(Exit::Done)
    }
}
