//! Parses the command line. If it is wrong or asks for help, the process ends here.

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};
use clap::{ArgMatches, Command};

use super::help;
use super::restic_advice::our_way;

/// The first argument that is the name of a command. It is a guess, for messages.
fn command_name<'a>(definition: &Command, arguments: &'a [OsString]) -> &'a str {
    let mut words = arguments.iter().skip(1).filter_map(|word| word.to_str());
    words.find(|word| definition.find_subcommand(word).is_some()).unwrap_or_default()
}

/// The error to show in place of clap's, if the unknown word is one of restic's.
fn restic_error(error: &clap::Error, command: &str) -> Option<clap::Error> {
    let word = match error.kind() {
        ErrorKind::UnknownArgument => error.get(ContextKind::InvalidArg)?.to_string(),
        ErrorKind::InvalidSubcommand => error.get(ContextKind::InvalidSubcommand)?.to_string(),
        // restic takes `--flag=true`.
        ErrorKind::TooManyValues => {
            let flag = error.get(ContextKind::InvalidArg)?;
            let value = error.get(ContextKind::InvalidValue)?.to_string();
            let message = format!("{flag} takes no value; write it alone, or leave it out\n");
            return matches!(&value[..], "true" | "false")
                .then(|| clap::Error::raw(error.kind(), message));
        }
        _ => return None,
    };
    let way = our_way(command, &word)?;
    let typed = format!("{command} {word}");
    let message = format!("seqbak lacks restic's `{}`: {way}\n", typed.trim_start());
    Some(clap::Error::raw(ErrorKind::UnknownArgument, message))
}

pub fn parse_or_exit(definition: fn() -> Command) -> ArgMatches {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let error = match definition().try_get_matches_from(&arguments) {
        Ok(matches) => return matches,
        Err(error) => error,
    };
    let command = command_name(&definition(), &arguments);
    let is_bare_ls_h = command == "ls"
        && error.kind() == ErrorKind::MissingRequiredArgument
        && arguments.iter().any(|word| word == "-h");
    if is_bare_ls_h {
        return help::for_commands(definition()).get_matches_from(["seqbak", "ls", "--help"]);
    }
    match error.kind() {
        // Laying the help out is left until now, since most runs need none.
        ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            let about = definition().get_about().unwrap_or_default().to_string();
            let is_overview = error.render().to_string().starts_with(&about);
            let with_help = if is_overview { help::overview } else { help::for_commands };
            with_help(definition()).get_matches_from(&arguments)
        }
        _ => restic_error(&error, command).unwrap_or(error).exit(),
    }
}
