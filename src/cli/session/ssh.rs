//! Which SFTP command reaches a location.
//!
//! Such a command names its server itself, and only the URL's path is used. Given to a URL of
//! another server, it would read and write the wrong one, and nothing would show it.

use anyhow::Result;
use seqbak::internal::{Location, Reporter};

use super::Session;
use crate::cli::exit::usage;

fn is_sftp(location: &Location) -> bool {
    matches!(location, Location::Sftp(_))
}

/// Whether both are reached by SFTP, and no one command can reach both.
fn need_two_commands(one: &Location, other: &Location) -> bool {
    is_sftp(one) && is_sftp(other) && !one.shares_account_with(other)
}

/// The program and the arguments of a command line. `name` is the flag that it was given by.
fn split(command: &str, name: &str) -> Result<Vec<String>> {
    match shlex::split(command) {
        Some(words) if !words.is_empty() => Ok(words),
        _ => usage(format!("{name} is empty, or has an unclosed quote")),
    }
}

impl Session {
    /// The command for the repository that the run is about.
    pub(super) fn sftp_command(&self, location: &Location) -> Result<Option<Vec<String>>> {
        match &self.args.sftp_command {
            Some(command) => split(command, "--sftp-command").map(Some),
            None => self.sftp_command_of_profile(location),
        }
    }

    /// The command for the repository that `copy` or `import` reads. `own` is its own flag.
    pub(super) fn sftp_command_of_source(
        &self,
        source: &Location,
        own: Option<&str>,
    ) -> Result<Option<Vec<String>>> {
        if let Some(command) = own {
            return split(command, "--from-sftp-command").map(Some);
        }
        if !is_sftp(source) {
            return Ok(None);
        }
        let target = self.location()?;
        if !need_two_commands(source, &target) {
            return self.sftp_command(source);
        }
        if self.profile_location().as_ref().is_some_and(is_sftp) {
            return self.sftp_command_of_profile(source);
        }
        if self.profile.sftp_command.is_some() && self.args.sftp_command.is_none() {
            return usage(format!(
                "the profile's sftp-command cannot reach both {source} and {target}, and the \
                 profile does not say which it is for; give the profile its repository, or use \
                 --sftp-command for the target and --from-sftp-command for the source"
            ));
        }
        Ok(None)
    }

    /// The profile's command, unless the profile's repository shows that it is for another server.
    fn sftp_command_of_profile(&self, location: &Location) -> Result<Option<Vec<String>>> {
        let Some(command) = &self.profile.sftp_command else { return Ok(None) };
        if let Some(own) = self.profile_location()
            && need_two_commands(&own, location)
        {
            self.ui.note(&format!(
                "the profile's sftp-command is for {own}, so {location} is reached with ssh"
            ));
            return Ok(None);
        }
        split(command, "the profile's sftp-command").map(Some)
    }

    /// Refuses `--sftp-command` if an earlier profile of this run is on another server.
    pub(super) fn keep_sftp_command_to_one_server(&self) -> Result<()> {
        if self.args.sftp_command.is_none() {
            return Ok(());
        }
        // A location that is missing or wrong is reported when it is opened.
        let Some(location) = self.location().ok().filter(is_sftp) else { return Ok(()) };
        let first = self.first_sftp_location.get_or_init(|| location.clone());
        if need_two_commands(first, &location) {
            return usage(format!(
                "--sftp-command cannot reach both {first} and {location}; give each profile an \
                 sftp-command of its own"
            ));
        }
        Ok(())
    }
}
