//! `seqbak upgrade` moves a repository to a later format.

use anyhow::Result;
use clap::Args;
use seqbak::internal::Format;
use serde::Serialize;

use super::init::parse_format;
use crate::cli::exit::Exit;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "Format 2 lets later backups store only the bytes that changed, and shuts out seqbak 1.0. Format 3 allows `--unpack`, and shuts out 1.1 too, so update a server that runs `seqbak serve` first. No data is rewritten. There is no way back but to copy the snapshots into a repository made with `init --format N`."
)]
pub struct UpgradeArgs {
    /// The format to go to
    #[arg(long, value_name = "2|3", default_value = "2", value_parser = parse_format)]
    format: Format,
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
        let before = if self.dry_run {
            repository.config().format
        } else {
            repository.upgrade(self.format)?
        };
        let from = before.number();
        let to = self.format.max(before).number();

        let ui = &session.ui;
        if from == to {
            ui.report(format_args!("the repository already has format {to}"));
        } else {
            let verb = if self.dry_run { "would upgrade" } else { "upgraded" };
            let shut_out = if self.format.has_unpacked_files() { "1.0 and 1.1" } else { "1.0" };
            ui.report(format_args!(
                "{verb} the repository from format {from} to format {to}, which seqbak {shut_out} cannot open"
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
