//! `seqbak mount` shows the snapshots as a file system.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Error, Escaped, Reporter, Shown, mount};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::series::limit_latest;
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "The folder shows snapshots/<time>, ids/<id>, hosts/<host>, tags/<tag> and latest. Ctrl-C unmounts it."
)]
pub struct MountArgs {
    /// An existing folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Let other users in, as far as the files' modes and ACLs allow
    #[arg(long)]
    allow_other: bool,
    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
struct MountJson {
    unmounted: bool,
}

impl MountArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        // The file system's thread may use it until the process ends.
        let repository = Box::leak(Box::new(session.open()?));
        let ready = || {
            session.ui.note(&format!(
                "the snapshots are at {}; Ctrl-C unmounts them",
                Escaped::path(&self.folder)
            ))
        };
        let listed = self.filter.filter();
        let latest = limit_latest(session.chosen.as_ref(), listed.clone());
        let shown = Shown { listed, latest };
        let exit = match mount(repository, shown, &self.folder, self.allow_other, ready) {
            Err(Error::Interrupted) => Exit::Interrupted,
            result => result.map(|()| Exit::Done)?,
        };
        session.ui.note("unmounted");
        session.ui.document(&MountJson { unmounted: true });
        Ok(exit)
    }
}
