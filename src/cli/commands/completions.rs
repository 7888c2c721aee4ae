//! `seqbak completions` prints a completion script for a shell.

use anyhow::Result;
use clap::Args;
use clap_complete::Shell;
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::session::Session;

#[derive(Args)]
pub struct CompletionsArgs {
    /// The shell to write it for
    shell: Shell,
}

#[derive(Serialize)]
struct CompletionsJson {
    script: String,
}

impl CompletionsArgs {
    pub fn run(&self, session: &Session, mut definition: clap::Command) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut definition, "seqbak", &mut script);
        let script = String::from_utf8(script)?;
        if session.ui.json {
            session.ui.document(&CompletionsJson { script });
        } else {
            session.ui.line(script.trim_end())?;
        }
        Ok(Exit::Done)
    }
}
