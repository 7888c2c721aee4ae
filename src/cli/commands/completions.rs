use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_complete::Shell;
use serde_json::json;

use crate::cli::Cli;
use crate::cli::exit::Exit;
use crate::cli::session::Session;

#[derive(Args)]
pub struct CompletionsArgs {
    /// The shell to write it for
    shell: Shell,
}

impl CompletionsArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "seqbak", &mut script);
        let script = String::from_utf8(script)?;
        if session.ui.json {
            session.ui.document(&json!({ "script": script }))
        } else {
            session.ui.line(script.trim_end())
        }?;
        Ok(Exit::Done)
    }
}
