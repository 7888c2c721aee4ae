//! `seqbak version` prints the version, and the kernel that this CPU gets.

use anyhow::Result;
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::session::Session;

#[derive(Serialize)]
struct VersionJson {
    version: &'static str,
    arch: &'static str,
    kernel: &'static str,
}

pub fn run(session: &Session) -> Result<Exit> {
    let json = VersionJson {
        version: env!("CARGO_PKG_VERSION"),
        arch: std::env::consts::ARCH,
        kernel: session.context.kernel.name(),
    };
    if session.ui.json {
        session.ui.document(&json);
    } else {
        let VersionJson { version, arch, kernel } = json;
        session.ui.line(format_args!("seqbak {version} on {arch}, with the {kernel} kernel"))?;
    }
    Ok(Exit::Done)
}
