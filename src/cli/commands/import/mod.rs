//! `seqbak import` makes snapshots of what another tool has saved.

mod restic;
mod restic_location;
mod restic_source;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{ArgGroup, Args};
use seqbak::internal::{Deltas, Reporter, SnapshotFile, WriteOptions};
use serde::Serialize;

use self::restic::{ComparisonJson, FromRestic};
use self::restic_source::ResticPasswordArgs;
use crate::cli::allocator::release_large_blocks;
use crate::cli::exit::Exit;
use crate::cli::flags::filter_of;
use crate::cli::output::Ui;
use crate::cli::output::format::count;
use crate::cli::output::json::ProblemJson;
use crate::cli::session::Session;
use crate::cli::values::parse_deltas;

#[derive(Args)]
#[command(group = ArgGroup::new("from").required(true))]
#[command(
    after_help = "restic's repository is only read. Run the command again to go on after an interruption, or to import what is new. The exit code is 3 if something had to be left out of a snapshot."
)]
pub struct ImportArgs {
    /// restic's snapshots to import [default: all that match]
    #[arg(value_name = "SNAPSHOT", requires = "from_restic")]
    snapshots: Vec<String>,
    /// The restic repository, as restic names it [env: RESTIC_REPOSITORY, RESTIC_REPOSITORY_FILE]
    #[arg(long, value_name = "REPO", group = "from")]
    from_restic: Option<Option<OsString>>,
    #[command(flatten)]
    password: ResticPasswordArgs,
    /// Only restic's snapshots of this host (repeatable)
    #[arg(short = 'H', long)]
    host: Vec<String>,
    /// Only those with all these tags (repeat for alternatives)
    #[arg(long, value_name = "TAG[,TAG]")]
    tag: Vec<String>,
    /// Only those that have this source (repeatable)
    #[arg(long, requires = "from_restic")]
    path: Vec<PathBuf>,
    /// When to store only the changed bytes of a chunk; on a remote store, auto does where that pays [default: auto]
    #[arg(long, value_name = "auto|always|never", value_parser = parse_deltas)]
    deltas: Option<Deltas>,
}

#[derive(Default, Serialize)]
struct ImportJson {
    imported: Vec<ImportedJson>,
    already_there: usize,
    partial: usize,
    bytes_stored: u64,
    errors: usize,
    #[serde(flatten)]
    comparison: Option<ComparisonJson>,
}

#[derive(Serialize)]
struct ImportedJson {
    from_id: Option<String>,
    id: String,
    omissions: Vec<ProblemJson>,
}

impl ImportedJson {
    fn new(from_id: Option<String>, snapshot: &SnapshotFile) -> Self {
        let omissions = ProblemJson::of_omissions(&snapshot.omissions);
        Self { from_id, id: snapshot.id.to_string(), omissions }
    }
}

impl ImportJson {
    fn note_if_partial(&mut self, ui: &Ui, snapshot: &SnapshotFile) {
        if snapshot.is_partial() {
            self.partial += 1;
            let id = snapshot.id.short();
            let lacking = count(snapshot.totals.omitted, "path");
            ui.warn(&format!("snapshot {id} lacks {lacking}; `seqbak snapshots {id}` lists them"));
        }
    }

    /// Prints the document, and gives the exit code.
    fn finish(&self, ui: &Ui) -> Result<Exit> {
        ui.document(self)?;
        if self.errors > 0 {
            ui.complain(&format!("{} could not be imported", count(self.errors, "snapshot")));
            return Ok(Exit::Failed);
        }
        Ok(if self.partial > 0 { Exit::Partial } else { Exit::Done })
    }
}

impl ImportArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        release_large_blocks();
        let write = WriteOptions {
            compression: session.compression(),
            deltas: self.deltas.or(session.profile.deltas).unwrap_or_default(),
            ..WriteOptions::default()
        };
        self.import_restic(session, write)
    }

    fn import_restic(&self, session: &Session, write: WriteOptions) -> Result<Exit> {
        // Both places are found before either password is asked for.
        let location = self.from_restic.as_ref().and_then(Option::as_deref);
        let source_opener = restic_source::find(session, location)?;
        let target_opener = session.opener()?;
        let found = target_opener.find()?;
        let source =
            self.password.unlock(session, &source_opener).context("restic's repository")?;
        let target = session.unlock(found, &target_opener.name)?.repository;
        let import = FromRestic { ui: &session.ui, source: &source, target: &target, write };
        import.run(&self.snapshots, &filter_of(&self.host, &self.tag, &self.path))
    }
}
