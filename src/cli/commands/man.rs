//! `seqbak man` writes the man pages, for those who have only the binary.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use seqbak::internal::Escaped;
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::help::manual;
use crate::cli::output::format::count;
use crate::cli::session::Session;

#[derive(Args)]
pub struct ManArgs {
    /// Where to make the folders man1 and man5, such as /usr/local/share/man
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

#[derive(Serialize)]
struct ManJson {
    pages: usize,
}

impl ManArgs {
    pub fn run(&self, session: &Session, definition: clap::Command) -> Result<Exit> {
        let pages = manual::pages(definition)?;
        for (name, text) in &pages {
            let section = name.rsplit('.').next().unwrap_or_default();
            let folder = self.folder.join(format!("man{section}"));
            let path = folder.join(name);
            let written = fs::create_dir_all(&folder).and_then(|()| fs::write(&path, text));
            written.with_context(|| format!("cannot write {}", Escaped::path(&path)))?;
        }
        let place = Escaped::path(&self.folder);
        session.ui.report(format_args!("wrote {} below {place}", count(pages.len(), "page")));
        session.ui.document(&ManJson { pages: pages.len() });
        Ok(Exit::Done)
    }
}
