//! `seqbak parity` shows or sets how much parity the repository keeps.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Coverage, Format, Parity, Reporter, set_parity};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::output::Ui;
use crate::cli::output::format::{count, size};
use crate::cli::session::Session;

/// A percentage, or `off`.
#[derive(Clone, Copy)]
pub struct ParitySetting(pub Option<Parity>);

pub fn parse_setting(text: &str) -> Result<ParitySetting, String> {
    Parity::parse(text).map(ParitySetting)
}

#[derive(Args)]
#[command(after_help = "\
With 2%, any 80 sectors of a 16 MiB pack can be lost. The config, the keys and the snapshots get \
second copies. Every host follows the setting. Setting it reads the packs that lack that parity; if \
it is interrupted, run it again.")]
pub struct ParityArgs {
    /// From 0.1% to 50%, or `off`, which reads all packs and then deletes the parity [default: only show it]
    #[arg(value_name = "N%|off", value_parser = parse_setting)]
    setting: Option<ParitySetting>,
}

#[derive(Serialize)]
struct ParityJson {
    parity_percent: Option<f64>,
    parity_bytes: u64,
    parity_written: usize,
    unprotected_files: usize,
    errors: usize,
}

/// Warns of files that lack their parity or their copy.
pub fn warn_of_unprotected(ui: &Ui, files: usize) {
    if files > 0 {
        let files = count(files, "file");
        ui.warn(&format!(
            "parity is lacking for {files}; `seqbak prune` or `seqbak repair` adds it"
        ));
    }
}

impl ParityArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let repository = session.open()?;
        let protected = match self.setting {
            Some(ParitySetting(parity)) => set_parity(&repository, parity)?,
            None => Default::default(),
        };
        let coverage = Coverage::of(&repository)?;
        let parity = repository.config().parity;
        if protected.files > 0 {
            ui.report(format_args!("wrote parity for {}", count(protected.files, "file")));
        }
        ui.report(match parity {
            Some(parity) => format!("parity is {parity}, and takes {}", size(coverage.bytes)),
            None => "parity is off".to_owned(),
        });
        if self.setting.is_some() && parity.is_some() && repository.config().format == Format::V1 {
            ui.note(
                "seqbak 1.0 can still use this repository, but writes no parity and mends nothing",
            );
        }
        ui.document(&ParityJson {
            parity_percent: parity.map(Parity::percent),
            parity_bytes: coverage.bytes,
            parity_written: protected.files,
            unprotected_files: coverage.unprotected_files(),
            errors: protected.damage.len(),
        });
        for error in &protected.damage {
            ui.complain(&format!("{error}; run `seqbak repair`"));
        }
        if protected.damage.is_empty() {
            warn_of_unprotected(ui, coverage.unprotected_files());
        }
        Ok(Exit::failed_if(!protected.damage.is_empty()))
    }
}
