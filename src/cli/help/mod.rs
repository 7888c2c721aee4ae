//! Lays out `--help`: the commands in groups, and each command with its examples and with only the
//! common global options.

mod examples;
pub mod manual;

use std::fmt::Write as _;

use clap::Command;

use self::examples::{examples_of, name_below};

const GROUPS: [(&str, &[&str]); 7] = [
    ("Backing up", &["init", "backup", "run", "starter-profile", "status"]),
    (
        "Getting files back",
        &["snapshots", "restore", "browse", "ls", "find", "diff", "dump", "mount"],
    ),
    ("Space", &["stats", "du", "forget", "undo-forget", "prune", "rewrite"]),
    ("Keeping the repository safe", &["check", "repair", "parity", "serve", "key"]),
    ("Moving snapshots", &["import", "copy", "tag"]),
    ("Chunking", &["analyze", "tune", "chunks"]),
    ("Other", &["cat", "list", "cache", "unlock", "upgrade", "completions", "man", "version"]),
];

/// The global options that each command's own help shows.
const COMMON_OPTIONS: [&str; 6] = ["repo", "password_file", "profile", "json", "quiet", "verbose"];
const OTHER_OPTIONS: &str =
    "`seqbak --help` has more global options, such as --compression and --limit-upload.";

fn hide_rare_options(definition: Command) -> Command {
    definition.mut_args(|arg| {
        let is_rare = arg.is_global_set() && !COMMON_OPTIONS.contains(&arg.get_id().as_str());
        if is_rare { arg.hide(true) } else { arg }
    })
}

fn heading(command: &Command, text: &str) -> String {
    let style = command.get_styles().get_header();
    format!("{style}{text}:{style:#}")
}

/// Puts the examples for `name` after the command's own notes.
fn add_examples(command: Command, name: &str) -> Command {
    let mut text = command.get_after_help().map(|notes| format!("{notes}\n\n")).unwrap_or_default();
    text += &heading(&command, "Examples");
    for line in examples_of(name) {
        let _ = write!(text, "\n  {line}");
    }
    if !name.is_empty() {
        let _ = write!(text, "\n\n{OTHER_OPTIONS}");
    }
    command.after_help(text).mut_subcommands(|inner| {
        let name = name_below(name, &inner);
        add_examples(inner, &name)
    })
}

/// The definition that gives the help of each command.
pub fn for_commands(definition: Command) -> Command {
    add_examples(hide_rare_options(definition), "")
}

/// The definition that gives the help of `seqbak` itself.
pub fn overview(definition: Command) -> Command {
    let mut template = String::from("{about}\n\n{usage-heading} {usage}\n");
    let style = definition.get_styles().get_literal();
    for (title, names) in GROUPS {
        let _ = writeln!(template, "\n{}", heading(&definition, title));
        for command in names.iter().filter_map(|name| definition.find_subcommand(name)) {
            let about = command.get_about().unwrap_or_default();
            let _ = writeln!(template, "  {style}{:<16}{style:#} {about}", command.get_name());
        }
    }
    let _ =
        write!(template, "\n{}\n{{options}}{{after-help}}", heading(&definition, "Global options"));
    add_examples(definition, "").help_template(template)
}

#[test]
fn each_command_is_in_one_group() {
    let definition = <super::Cli as clap::CommandFactory>::command();
    let mut commands: Vec<&str> = definition.get_subcommands().map(Command::get_name).collect();
    let mut grouped: Vec<&str> = GROUPS.iter().flat_map(|(_, names)| *names).copied().collect();
    commands.sort();
    grouped.sort();
    assert_eq!(grouped, commands);
}
