//! Finds and unlocks the restic repository to import, by flags and by restic's own variables.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Credential, Error, RepositoryOpener, ResticRepository};

use super::restic_location::{ResticLocation, places};
use crate::cli::environment::Environment;
use crate::cli::exit::usage;
use crate::cli::flags::read_location;
use crate::cli::password::{PasswordSource, ask_and_open, unavailable};
use crate::cli::session::{Session, SourceLocation};

#[derive(Args)]
pub struct ResticSourceArgs {
    /// restic's password [env: SEQBAK_FROM_PASSWORD_FILE, RESTIC_PASSWORD_FILE, or either without _FILE]
    #[arg(long, value_name = "FILE", conflicts_with = "from_tar")]
    from_password_file: Option<PathBuf>,
    /// A shell command that prints it [env: SEQBAK_FROM_PASSWORD_COMMAND, RESTIC_PASSWORD_COMMAND]
    #[arg(
        long,
        value_name = "COMMAND",
        conflicts_with_all = ["from_tar", "from_password_file"]
    )]
    from_password_command: Option<OsString>,
    /// restic's repository has the empty password
    #[arg(long, conflicts_with_all = ["from_tar", "from_password_file", "from_password_command"])]
    from_insecure_no_password: bool,
    /// Run this in place of ssh to reach restic's repository
    #[arg(long, value_name = "COMMAND", conflicts_with = "from_tar")]
    from_sftp_command: Option<String>,
}

fn location_from_variables(environment: &Environment) -> Result<OsString> {
    for prefix in ["RESTIC_FROM", "RESTIC"] {
        if let Some(location) = environment.get(&format!("{prefix}_REPOSITORY")) {
            return Ok(location);
        }
        if let Some(file) = environment.path(&format!("{prefix}_REPOSITORY_FILE")) {
            return read_location(&file);
        }
    }
    usage("name restic's repository after --from-restic, or in RESTIC_REPOSITORY")
}

impl ResticSourceArgs {
    /// The place of the restic repository at `location`, or at the one that restic's variables give.
    pub fn find(&self, session: &Session, location: Option<&OsStr>) -> Result<RepositoryOpener> {
        let location = match location {
            Some(location) => location.to_owned(),
            None => location_from_variables(&session.environment)?,
        };
        let mut absence = None;
        for ResticLocation { location, server } in places(&location).or_else(usage)? {
            let opener = session.opener_of_source(&SourceLocation {
                location: &location,
                sftp_command: self.from_sftp_command.as_deref(),
                server: server.as_ref(),
            })?;
            match ResticRepository::find(&opener) {
                Ok(()) => return Ok(opener),
                Err(error @ Error::NoRepository { .. }) => absence = absence.or(Some(error)),
                Err(error) => return Err(error.into()),
            }
        }
        Err(absence.unwrap_or_else(|| Error::system("the location names no place")).into())
    }

    fn source(&self, environment: &Environment) -> Option<PasswordSource> {
        let from_flags = PasswordSource::of(
            None,
            self.from_password_command.clone(),
            self.from_password_file.clone(),
        );
        let prefixes = ["SEQBAK_FROM", "RESTIC_FROM", "RESTIC"];
        let mut from_variables = prefixes
            .iter()
            .filter_map(|prefix| PasswordSource::from_environment(environment, prefix));
        from_flags.or_else(|| from_variables.find(|source| !source.is_key_file()))
    }

    pub fn unlock(
        &self,
        session: &Session,
        opener: &RepositoryOpener,
    ) -> Result<ResticRepository, Error> {
        if self.from_insecure_no_password {
            return ResticRepository::open(opener, b"");
        }
        if let Some(source) = self.source(&session.environment)
            && let Credential::Password(password) = source.read()?.credential
        {
            return ResticRepository::open(opener, &password);
        }
        let opened = ask_and_open(&opener.name, |typed| ResticRepository::open(opener, &typed))?;
        opened.ok_or_else(|| {
            unavailable(
                "no password was given; use --from-password-file, --from-password-command or \
                 RESTIC_PASSWORD",
            )
        })
    }
}
