//! One file for each command.

mod analyze;
mod backup;
mod browse;
mod cache;
mod cat;
mod check;
mod chunks;
mod completions;
mod copy;
mod diff;
mod du;
mod dump;
mod find;
mod forget;
mod import;
mod init;
mod key;
mod list;
mod ls;
mod man;
mod mount;
mod parity;
mod prune;
mod repair;
mod restore;
mod rewrite;
mod run;
mod serve;
mod snapshots;
mod starter_profile;
mod stats;
mod status;
mod tag;
mod tune;
mod undo_forget;
mod unlock;
mod upgrade;
mod version;

use anyhow::Result;
use clap::Subcommand;

use super::exit::Exit;
use super::session::{Needs, Session};

#[derive(Subcommand)]
pub enum Command {
    /// Create a repository
    Init(init::InitArgs),
    /// Save files and folders as a new snapshot
    Backup(Box<backup::BackupArgs>),
    /// Write a snapshot's files to a folder
    Restore(restore::RestoreArgs),
    /// Run a profile's backup, retention, prune and check
    Run(run::RunArgs),
    /// List the snapshots
    Snapshots(snapshots::SnapshotsArgs),
    /// Show how old the last complete snapshot of each job is
    Status(status::StatusArgs),
    /// Show what deduplication, deltas and compression have saved
    Stats(stats::StatsArgs),
    /// Show what takes the space in a snapshot, and what it added
    Du(du::DuArgs),
    /// Walk through snapshots on a full screen, and restore what you mark
    Browse(browse::BrowseArgs),
    /// List the files in a snapshot
    Ls(ls::LsArgs),
    /// Find files across snapshots, and show when each changed
    Find(find::FindArgs),
    /// Compare two snapshots, or a snapshot and the disk
    Diff(diff::DiffArgs),
    /// Write a file, or a folder as a tar archive, to standard output
    Dump(dump::DumpArgs),
    /// Show the snapshots as a read-only file system
    Mount(mount::MountArgs),
    /// Change the tags of snapshots
    Tag(tag::TagArgs),
    /// Copy snapshots from another repository into this one
    Copy(copy::CopyArgs),
    /// Import restic's snapshots, or a tar archive
    Import(import::ImportArgs),
    /// Remove snapshots, by id or by a retention policy
    Forget(Box<forget::ForgetArgs>),
    /// Bring forgotten snapshots back
    UndoForget(undo_forget::UndoForgetArgs),
    /// Take files and folders out of snapshots
    Rewrite(Box<rewrite::RewriteArgs>),
    /// Free the space that no snapshot uses
    Prune(prune::PruneArgs),
    /// Look for damage, and name what it affects
    Check(check::CheckArgs),
    /// Save what is good in damaged files, and set them aside
    Repair(repair::RepairArgs),
    /// Show or set how much parity guards the repository against bit rot
    Parity(parity::ParityArgs),
    /// Offer a repository over SFTP, so that its clients cannot destroy it
    Serve(serve::ServeArgs),
    /// Remove the leases of processes that have died
    Unlock(unlock::UnlockArgs),
    /// Move the repository to the newest format
    Upgrade(upgrade::UpgradeArgs),
    /// List, add, remove and change passwords and key files
    Key(key::KeyArgs),
    /// Print the offset, length and BLAKE3 of each chunk of a file
    Chunks(chunks::ChunksArgs),
    /// Show what deduplication would save on some data
    Analyze(analyze::AnalyzeArgs),
    /// Find chunker parameters for a chunk size
    Tune(tune::TuneArgs),
    /// Print a completion script for a shell
    Completions(completions::CompletionsArgs),
    /// Write the man pages into a folder
    Man(man::ManArgs),
    /// Print a config file to start from
    StarterProfile,
    /// Print a repository's settings as JSON
    Cat(cat::CatArgs),
    /// Print the ids of the snapshots, packs, keys or locks
    List(list::ListArgs),
    /// List this user's caches, or remove old ones
    Cache(cache::CacheArgs),
    /// Print the version
    Version,
}

impl Command {
    pub fn needs(&self) -> Needs {
        match self {
            Self::Chunks(_) | Self::Analyze(_) | Self::Tune(_) | Self::Completions(_) => {
                Needs::Nothing
            }
            Self::Serve(_) | Self::Man(_) | Self::StarterProfile | Self::Version => Needs::Nothing,
            // It chooses its profiles itself.
            Self::Status(_) => Needs::Nothing,
            Self::Run(args) if args.all || args.names.len() > 1 => Needs::Nothing,
            Self::Run(_) => Needs::Profile,
            _ => Needs::Repository,
        }
    }

    /// A profile that is named as an argument.
    pub fn profile(&self) -> Option<String> {
        if let Self::Run(args) = self { args.names.first().cloned() } else { None }
    }

    /// Runs the command. `definition` gives that of the whole command line, for the completions and man pages.
    pub fn run(&self, session: &Session, definition: fn() -> clap::Command) -> Result<Exit> {
        if session.args.cleanup_cache {
            cache::clean_up(session);
        }
        match self {
            Self::Init(args) => args.run(session),
            Self::Backup(args) => args.run(session),
            Self::Restore(args) => args.run(session),
            Self::Run(args) => args.run(session),
            Self::Snapshots(args) => args.run(session),
            Self::Status(args) => args.run(session),
            Self::Stats(args) => args.run(session),
            Self::Du(args) => args.run(session),
            Self::Browse(args) => args.run(session),
            Self::Ls(args) => args.run(session),
            Self::Find(args) => args.run(session),
            Self::Diff(args) => args.run(session),
            Self::Dump(args) => args.run(session),
            Self::Mount(args) => args.run(session),
            Self::Tag(args) => args.run(session),
            Self::Copy(args) => args.run(session),
            Self::Import(args) => args.run(session),
            Self::Forget(args) => args.run(session),
            Self::UndoForget(args) => args.run(session),
            Self::Rewrite(args) => args.run(session),
            Self::Prune(args) => args.run(session),
            Self::Check(args) => args.run(session),
            Self::Repair(args) => args.run(session),
            Self::Parity(args) => args.run(session),
            Self::Serve(args) => args.run(),
            Self::Unlock(args) => args.run(session),
            Self::Upgrade(args) => args.run(session),
            Self::Key(args) => args.run(session),
            Self::Chunks(args) => args.run(session),
            Self::Analyze(args) => args.run(session),
            Self::Tune(args) => args.run(session),
            Self::Completions(args) => args.run(session, definition()),
            Self::Man(args) => args.run(session, definition()),
            Self::StarterProfile => starter_profile::run(session),
            Self::Cat(args) => args.run(session),
            Self::List(args) => args.run(session),
            Self::Cache(args) => args.run(session),
            Self::Version => version::run(session),
        }
    }
}
