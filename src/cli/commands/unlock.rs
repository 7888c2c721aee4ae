//! `seqbak unlock` removes dead leases.

use anyhow::Result;
use clap::Args;
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::output::format::count;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "Rarely needed: every run clears dead leases by itself. A live lease is never removed."
)]
pub struct UnlockArgs {}

#[derive(Serialize)]
struct UnlockJson {
    removed: usize,
    held: Vec<String>,
}

impl UnlockArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let outcome = session.open()?.unlock()?;
        ui.report(format_args!("removed {}", count(outcome.removed, "dead lease")));
        for holder in &outcome.held {
            ui.report(format_args!("still held: {holder}"));
        }
        ui.document(&UnlockJson { removed: outcome.removed, held: outcome.held });
        Ok(Exit::Done)
    }
}
