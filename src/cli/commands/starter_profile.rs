//! `seqbak starter-profile` prints a config file to start from.

use anyhow::Result;
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::session::Session;

const CONFIG: &str = include_str!("starter_profile.toml");

#[derive(Serialize)]
struct StarterProfileJson {
    config: &'static str,
}

pub fn run(session: &Session) -> Result<Exit> {
    if session.ui.json {
        session.ui.document(&StarterProfileJson { config: CONFIG });
    } else {
        session.ui.line(CONFIG.trim_end())?;
    }
    Ok(Exit::Done)
}
