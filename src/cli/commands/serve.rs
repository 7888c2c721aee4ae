//! `seqbak serve` offers a repository over SFTP to a client that it does not trust.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{ArgGroup, Args};
use seqbak::internal::{Rights, parse_size, serve};

use crate::cli::exit::{Exit, usage};

#[derive(Args)]
#[command(
    group = ArgGroup::new("rights").required(true),
    after_help = "It speaks SFTP on standard input and output, and needs no password. Make it the forced command of a client's key, in authorized_keys on the server:\n\n  restrict,command=\"seqbak serve --append-only /srv/repo\" ssh-ed25519 AAAA...\n\nThe client then uses sftp://user@server/srv/repo. Run init, forget and prune on a trusted machine."
)]
pub struct ServeArgs {
    /// The folder of a repository
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Let the client back up, list and restore, but change nothing that is finished
    #[arg(long, group = "rights")]
    append_only: bool,
    /// Let the client only list and restore
    #[arg(long, group = "rights")]
    read_only: bool,
    /// Refuse files that would make the repository larger than this, such as 500G
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "read_only")]
    max_size: Option<u64>,
}

impl ServeArgs {
    pub fn run(&self) -> Result<Exit> {
        if io::stdin().is_terminal() {
            return usage(
                "`serve` is for sshd to run, as a forced command; see `seqbak serve --help`",
            );
        }
        let rights = if self.read_only {
            Rights::ReadOnly
        } else {
            Rights::AppendOnly { max_size: self.max_size }
        };
        // The standard library's own output would split each reply at its line feeds.
        let output = io::stdout().as_fd().try_clone_to_owned().context("cannot use the output")?;
        serve(&self.folder, rights, &mut io::stdin().lock(), &mut File::from(output))?;
        Ok(Exit::Done)
    }
}
