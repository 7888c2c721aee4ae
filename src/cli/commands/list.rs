//! `seqbak list` prints the names of a repository's files of one kind.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Escaped, FileKind, is_own_file, is_temporary};

use crate::cli::exit::Exit;
use crate::cli::session::Session;

fn parse_kind(text: &str) -> Result<FileKind, &'static str> {
    match text {
        "snapshots" => Ok(FileKind::Snapshot),
        "checkpoints" => Ok(FileKind::Checkpoint),
        "packs" => Ok(FileKind::Pack),
        "keys" => Ok(FileKind::Key),
        "locks" => Ok(FileKind::Lock),
        "index" | "blobs" => {
            Err("the index is only a cache here; `seqbak stats` counts the chunks")
        }
        _ => Err("expected snapshots, checkpoints, packs, keys or locks"),
    }
}

#[derive(Args)]
pub struct ListArgs {
    /// The kind of file
    #[arg(value_name = "snapshots|checkpoints|packs|keys|locks", value_parser = parse_kind)]
    kind: FileKind,
}

impl ListArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let mut files = session.open()?.list(self.kind)?;
        files.retain(|file| is_own_file(self.kind, &file.name) && !is_temporary(&file.name));
        files.sort();
        session.ui.listing(|listing| {
            for file in &files {
                listing.row(|| Escaped(file.name.as_bytes()).to_string(), || &file.name)?;
            }
            Ok(())
        })?;
        Ok(Exit::Done)
    }
}
