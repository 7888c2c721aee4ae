//! The library behind the `seqbak` backup tool.
//!
//! Its public API is [`chunker`]: vectorized SeqCDC content-defined chunking, usable on its own.
//! With `default-features = false`, only that module is built, and it has no dependencies.
//!
//! Programs drive backups through the `seqbak` command and its `--json` output.

#[warn(missing_docs)]
pub mod chunker;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internal;
// The chunker's tests need this much, even where the chunker is built alone.
#[cfg(all(test, not(feature = "cli")))]
#[path = "common/random.rs"]
mod random;

#[cfg(feature = "cli")]
mod analyze;
#[cfg(feature = "cli")]
mod backup;
#[cfg(feature = "cli")]
mod browse;
#[cfg(feature = "cli")]
mod common;
#[cfg(feature = "cli")]
mod copy;
#[cfg(feature = "cli")]
mod error;
#[cfg(feature = "cli")]
mod fs;
#[cfg(feature = "cli")]
mod import;
#[cfg(feature = "cli")]
mod ingest;
#[cfg(feature = "cli")]
mod parse;
#[cfg(feature = "cli")]
mod repo;
#[cfg(feature = "cli")]
mod restore;
#[cfg(feature = "cli")]
mod runtime;
#[cfg(feature = "cli")]
mod serve;
#[cfg(feature = "cli")]
mod snapshot;
#[cfg(feature = "cli")]
mod store;
#[cfg(feature = "cli")]
mod sys;
#[cfg(feature = "cli")]
mod transaction;
#[cfg(feature = "cli")]
mod unpack;
#[cfg(feature = "cli")]
mod upkeep;
#[cfg(feature = "cli")]
mod usage;
