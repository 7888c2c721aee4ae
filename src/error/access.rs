//! Why a repository cannot be used: it is not there, the password fails, or it is locked. Each of
//! the three has an exit code of its own.

use super::{Error, Problem, StoreError};

/// What was found in place of a repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    Nothing,
    OtherFiles,
    /// Nothing, though this user has found a repository there before.
    Vanished,
    /// Not even the folder that would hold it.
    NoParentFolder,
    /// Nothing in the folder that `serve` was given.
    NotServed,
    /// A restic repository.
    Restic,
    /// No restic repository, where one was to be imported.
    NoRestic,
}

impl Absence {
    pub fn describe(self, location: &str) -> String {
        let none = format!("there is no repository at {location}");
        let mount = "mount its disk, or start a new one with `seqbak init`";
        match self {
            Self::Nothing => {
                format!("{none}; check the location, or create one with `seqbak init`")
            }
            Self::OtherFiles => format!(
                "{location} is not a seqbak repository: it holds other files; check the location"
            ),
            Self::Vanished => format!("{none}, and there was one before; {mount}"),
            Self::NotServed => {
                format!("{none}; clients cannot create one, so run `seqbak init` on the server")
            }
            Self::Restic => format!(
                "{location} is restic's repository; give seqbak one of its own, and fill that with \
                 `seqbak import --from-restic`"
            ),
            Self::NoRestic => format!("there is no restic repository at {location}"),
            Self::NoParentFolder => format!("{none}, and its parent folder is missing; {mount}"),
        }
    }
}

/// Why there is no password or key file that opens the repository.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PasswordError {
    /// The `noun` says whether it was a password or a key file.
    #[error("wrong {noun}: it opens no key of this repository")]
    Wrong { noun: &'static str },
    /// It opens none of the readable keys, and this one is damaged.
    #[error("wrong {noun}, unless it is for this key: {key}")]
    WrongOrDamagedKey {
        noun: &'static str,
        #[source]
        key: Box<Error>,
    },
    #[error("this repository has no password; open it with --key-file")]
    OnlyKeyFiles,
    #[error(
        "this repository has no key for a key file; open it with its password (--password-file), \
         and run `seqbak key add --new-key-file`"
    )]
    OnlyPasswords,
    #[error("{0}; it starts or ends with white space, which is dropped from a password file")]
    HasSpaces(#[source] Box<PasswordError>),
    #[error("the password is empty")]
    Empty,
    #[error(
        "{location} is encrypted, and no password was given; use --password-file, \
         --password-command or SEQBAK_PASSWORD, or --key-file"
    )]
    Missing { location: String },
    #[error(
        "a {noun} was given, but {location} is not encrypted; if that is as it should be, give no \
         {noun}, and otherwise someone may have replaced the repository"
    )]
    NotEncrypted { noun: &'static str, location: String },
    /// The file, command, variable or prompt gave no password.
    #[error(transparent)]
    Unavailable(Problem),
}

impl PasswordError {
    /// Whether another password might do.
    pub fn may_be_mistyped(&self) -> bool {
        matches!(
            self,
            Self::Wrong { .. } | Self::WrongOrDamagedKey { .. } | Self::HasSpaces(_) | Self::Empty
        )
    }
}

/// How another process is in the way. A `holder` is a description of a lease and its process.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LockError {
    #[error("the repository is locked: {holder}; try later, or wait with --retry-lock")]
    Held { holder: String },
    #[error(
        "the repository is locked: {holder}. That lease has expired, but this run {source}; run \
         `seqbak unlock` with the right to delete"
    )]
    CannotClear { holder: String, source: StoreError },
    #[error(
        "prune cannot delete yet: {holder}; try later, or wait with --retry-lock. The next prune goes \
         on from here"
    )]
    StillRunning { holder: String },
    #[error("this run lost its lease, perhaps while it was suspended or offline; run it again")]
    Lost,
    #[error(
        "this run lost its lease, and its snapshot {snapshot} stayed behind ({source}) and may lack \
         data; run `seqbak check`"
    )]
    LostWhileCommitting { snapshot: String, source: Box<Error> },
    #[error("prune lost its lease while it was deleting; run `seqbak check`")]
    LostWhileDeleting,
    #[error("process {pid} took a lease while this run had none; run it again when that has ended")]
    RivalAppeared { pid: u32 },
    #[error("a snapshot appeared during the prune, so it deleted nothing more; run it again")]
    SnapshotAppeared,
    #[error(
        "another process changed the index while prune was planning, so it deleted nothing more; \
         run it again"
    )]
    IndexChanged,
    #[error("the packs changed while prune was planning, so it deleted nothing more; run it again")]
    PacksChanged,
    #[error("the profile {profile:?} is still running, so this run did nothing")]
    ProfileRunning { profile: String },
}
