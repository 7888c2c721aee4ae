//! The library behind the `seqbak` backup tool.
//!
//! Its public API is [`chunker`]: vectorized SeqCDC content-defined chunking, usable on its own.
//! Programs drive backups through the `seqbak` command and its `--json` output.

#[warn(missing_docs)]
pub mod chunker;

mod analyze;
mod backup;
mod browse;
mod cancel;
mod close;
mod context;
mod copy;
mod error;
mod fs;
mod ingest;
mod parallel;
mod random;
mod repo;
mod reporter;
mod restore;
mod snapshot;
mod store;
mod stream;
mod text;
mod time;
mod typed;
mod upkeep;

/// What the `seqbak` binary, its tests and its fuzz targets are built from. This is not public API:
/// any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use crate::analyze::*;
    pub use crate::backup::*;
    pub use crate::browse::*;
    pub use crate::cancel::*;
    pub use crate::close::close;
    pub use crate::context::*;
    pub use crate::copy::*;
    pub use crate::error::{Absence, Error, LockError, PasswordError, Problem};
    pub use crate::fs::{ExcludePatterns, Exclusions, Marker, SourcePath, absolute};
    pub use crate::parallel::cannot_start_thread;
    pub use crate::random::*;
    pub use crate::repo::*;
    pub use crate::reporter::*;
    pub use crate::restore::*;
    pub use crate::snapshot::*;
    pub use crate::store::*;
    pub use crate::stream::*;
    pub use crate::text::*;
    pub use crate::time::*;
    pub use crate::typed::*;
    pub use crate::upkeep::*;
}
