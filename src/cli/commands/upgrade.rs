//! `seqbak upgrade` moves a repository to the newest format.

use anyhow::Result;
use clap::Args;
use seqbak::internal::Format;
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "Format 2 lets later backups store only the bytes that changed. No data is rewritten. seqbak 1.0 cannot open the repository afterwards, and there is no way back but to copy its snapshots into one made with `init --format 1`."
)]
pub struct UpgradeArgs {
    /// Show what would happen, but change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

#[derive(Serialize)]
struct UpgradeJson {
    from_format_version: u32,
    format_version: u32,
    dry_run: bool,
}

impl UpgradeArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let repository = session.open()?;
        let before =
            if self.dry_run { repository.config().format } else { repository.upgrade()? };
        let from = before.number();
        let to = Format::NEWEST.number();

        let ui = &session.ui;
        if from == to {
            ui.report(format_args!("the repository already has format {to}, which is the newest"));
        } else {
            let verb = if self.dry_run { "would upgrade" } else { "upgraded" };
            ui.report(format_args!(
                "{verb} the repository from format {from} to format {to}, which seqbak 1.0 cannot open"
            ));
        }
        ui.document(&UpgradeJson {
            from_format_version: from,
            format_version: to,
            dry_run: self.dry_run,
        });
        Ok(Exit::Done)
    }
}
