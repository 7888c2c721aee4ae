//! `seqbak import` makes snapshots of what another tool has saved.

mod archive;
mod restic;
mod restic_location;
mod restic_source;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{ArgGroup, Args};
use seqbak::internal::{
    Reporter, SnapshotFile, SourcePath, TarOptions, TarSummary, Time, WriteOptions, import_tar,
    join_names, release_large_blocks,
};
use serde::Serialize;

use self::restic::{ComparisonJson, FromRestic};
use self::restic_source::ResticSourceArgs;
use crate::cli::exit::{Exit, usage};
use crate::cli::flags::StoringArgs;
use crate::cli::flags::filter_of;
use crate::cli::output::Ui;
use crate::cli::output::format::{count, size};
use crate::cli::output::json::ProblemJson;
use crate::cli::session::Session;
use crate::cli::values::{parse_time, tags};

#[derive(Args)]
#[command(group = ArgGroup::new("from").required(true))]
#[command(
    after_help = "restic's repository is only read. Run the command again to go on after an interruption, or to import what is new. The exit code is 3 if something had to be left out of a snapshot."
)]
pub struct ImportArgs {
    /// restic's snapshots to import [default: all that match]
    #[arg(value_name = "SNAPSHOT", conflicts_with = "from_tar")]
    snapshots: Vec<String>,
    /// The restic repository, as restic names it [env: RESTIC_REPOSITORY, RESTIC_REPOSITORY_FILE]
    #[arg(long, value_name = "REPO", group = "from")]
    from_restic: Option<Option<OsString>>,
    #[command(flatten)]
    restic: ResticSourceArgs,
    /// A tar archive, plain or compressed with gzip, xz, zstd, bzip2, lz4, lzip, lzop or compress; - is a plain one on standard input
    #[arg(long, value_name = "FILE", group = "from")]
    from_tar: Option<PathBuf>,
    /// The time to record for an archive, such as "2026-03-01 02:30:00" [default: now]
    #[arg(long, value_parser = parse_time, conflicts_with = "from_restic")]
    time: Option<Time>,
    /// Put an archive's members below this folder of the snapshot
    #[arg(long, value_name = "PATH", conflicts_with = "from_restic")]
    as_path: Option<PathBuf>,
    /// Only restic's snapshots of this host (repeatable); for an archive, the host to record
    #[arg(short = 'H', long)]
    host: Vec<String>,
    /// Only those with all these tags (repeat for alternatives); for an archive, the tags to give it
    #[arg(long, value_name = "TAG[,TAG]")]
    tag: Vec<String>,
    /// Only those that have this source (repeatable)
    #[arg(long, conflicts_with = "from_tar")]
    path: Vec<PathBuf>,
    #[command(flatten)]
    storing: StoringArgs,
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
    fn finish(&self, ui: &Ui) -> Exit {
        ui.document(self);
        if self.errors > 0 {
            ui.complain(&format!("{} could not be imported", count(self.errors, "snapshot")));
            return Exit::Failed;
        }
        if self.partial > 0 { Exit::Partial } else { Exit::Done }
    }
}

impl ImportArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        release_large_blocks();
        let write = self.storing.write_options(session);
        match &self.from_tar {
            Some(archive) => self.import_archive(session, archive, write),
            None => self.import_restic(session, write),
        }
    }

    fn import_archive(&self, session: &Session, path: &Path, write: WriteOptions) -> Result<Exit> {
        let hostname = match &self.host[..] {
            [] => session.profile.host_name(),
            [host] if host.is_empty() => session.profile.host_name(),
            [host] => host.as_str().into(),
            _ => return usage("an archive can have only one --host"),
        };
        let top = SourcePath::new(Path::new("/"), self.as_path.as_deref())?.record.path;
        let name = path.file_name().filter(|name| *name != archive::STANDARD_INPUT);
        let options = TarOptions {
            hostname,
            username: session.environment.user_name(),
            tags: tags(&self.tag),
            time: self.time,
            top,
            listed_as: join_names([name.map_or(&b"stdin"[..], OsStr::as_encoded_bytes)]),
            write,
        };
        let mut stream = archive::open(path)?;
        let TarSummary { snapshot, bytes_stored } =
            import_tar(&session.open()?, &mut *stream, &options)?;

        let ui = &session.ui;
        ui.report(format_args!(
            "imported {} ({}) as snapshot {}; added {}",
            count(snapshot.totals.files, "file"),
            size(snapshot.totals.bytes),
            snapshot.id.short(),
            size(bytes_stored)
        ));
        let imported = vec![ImportedJson::new(None, &snapshot)];
        let mut json = ImportJson { imported, bytes_stored, ..ImportJson::default() };
        json.note_if_partial(ui, &snapshot);
        Ok(json.finish(ui))
    }

    fn import_restic(&self, session: &Session, write: WriteOptions) -> Result<Exit> {
        // Both places are found before either password is asked for.
        let location = self.from_restic.as_ref().and_then(Option::as_deref);
        let source_opener = self.restic.find(session, location)?;
        let target_opener = session.opener()?;
        let found = target_opener.find()?;
        let source = self.restic.unlock(session, &source_opener).context("restic's repository")?;
        let target = session.unlock(found, &target_opener.name)?.repository;
        let import = FromRestic { ui: &session.ui, source: &source, target: &target, write };
        import.run(&self.snapshots, &filter_of(&self.host, &self.tag, &self.path))
    }
}
