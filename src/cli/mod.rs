//! The command line: arguments, output and exit codes. The work itself is the library's.

mod child;
mod commands;
mod config;
mod environment;
mod exit;
mod flags;
mod help;
mod metrics;
mod output;
mod parse;
mod password;
mod piped;
mod relay;
mod restic_advice;
mod selector;
mod series;
mod session;
mod signals;
mod values;

use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, FromArgMatches, Parser};
use rustix::fs::Mode;

use commands::Command;
use environment::Environment;
use exit::Exit;
use flags::GlobalArgs;
use metrics::Metrics;
use output::{OutputPurpose, Ui};
use session::Session;

use seqbak::internal::{spare_address_space, use_built_in_name_services};

const AFTER_HELP: &str = "\
A SNAPSHOT is an id, a unique prefix of one, or `latest`. SNAPSHOT:sub/folder starts inside it.

Exit codes: 0 done; 1 failed, or damage found; 2 usage; 3 snapshot saved, but some sources were \
left out; 4 time limit reached, checkpoint saved; 10 no repository; 11 locked; 12 wrong or missing \
password or key file; 130 interrupted.";

/// Fast, deduplicating, encrypted backups
#[derive(Parser)]
#[command(name = "seqbak", version, after_help = AFTER_HELP, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: GlobalArgs,
}

/// Keeps the umask from taking rights away from ourselves. One such as 0277 would make every new
/// folder of the cache or of a restore unusable. What it denies to others stays denied.
fn spare_own_rights_from_umask() {
    let others = Mode::RWXG | Mode::RWXO;
    let umask = rustix::process::umask(others);
    rustix::process::umask(umask & others);
}

fn output_purpose(command: &Command) -> OutputPurpose {
    match command {
        Command::Init(_)
        | Command::Backup(_)
        | Command::Restore(_)
        | Command::Run(_)
        | Command::Tag(_)
        | Command::Copy(_)
        | Command::Import(_)
        | Command::Forget(_)
        | Command::UndoForget(_)
        | Command::Rewrite(_)
        | Command::Prune(_)
        | Command::Repair(_)
        | Command::Parity(_)
        | Command::Unlock(_)
        | Command::Upgrade(_) => OutputPurpose::Log,
        _ => OutputPurpose::Answer,
    }
}

/// The exit code of a command that has done its work, and would end with `exit` if all was printed.
fn close_output(ui: &Ui, exit: Exit) -> Exit {
    ui.close_output();
    let Some(loss) = ui.loss() else { return exit };
    ui.complain(loss);
    exit.or(Exit::Failed)
}

pub fn main() -> ExitCode {
    spare_own_rights_from_umask();
    // Only the binary's own crate is built with this feature, so the library cannot tell.
    if cfg!(target_feature = "crt-static") {
        use_built_in_name_services();
    }
    spare_address_space();
    let environment = Environment::take();
    let matches = parse::parse_or_exit(Cli::command);
    let Cli { command, mut global } =
        Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let purpose = output_purpose(&command);
    let ui = Arc::new(Ui::new(global.json, global.quiet, global.verbosity(), purpose));
    let metrics =
        Metrics::new(matches.subcommand_name().unwrap_or_default(), global.metrics_file.clone());

    global.profile = command.profile().or(global.profile);
    let needs = command.needs();
    let cancel = seqbak::internal::Cancel::default();
    let result = signals::watch(cancel.clone(), ui.clone(), metrics.clone())
        .and_then(|()| {
            Session::new(global, needs, environment, ui.clone(), cancel.clone(), metrics.clone())
        })
        .and_then(|session| command.run(&session, Cli::command));
    ui.end_progress();
    let result = result.map(|exit| close_output(&ui, exit));
    let mut exit = result.unwrap_or_else(|error| {
        let exit = if cancel.is_requested() { Exit::Interrupted } else { Exit::of(&error) };
        match exit {
            Exit::Done => {}
            Exit::Interrupted => ui.error("interrupted", exit),
            _ => ui.error(&exit::describe(&error), exit),
        }
        exit
    });
    if let Err(error) = metrics.write(exit) {
        exit = exit.or(Exit::Failed);
        ui.error(&exit::describe(&error), exit);
    }
    ExitCode::from(exit as u8)
}
