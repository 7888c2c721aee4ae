//! The library behind the `seqbak` backup tool.
//!
//! Its public API is [`chunker`]: vectorized SeqCDC content-defined chunking, usable on its own.
//! Programs drive backups through the `seqbak` command and its `--json` output.

#[warn(missing_docs)]
pub mod chunker;
#[doc(hidden)]
pub mod internal;

mod analyze;
mod backup;
mod browse;
mod common;
mod copy;
mod error;
mod fs;
mod ingest;
mod parse;
mod repo;
mod restore;
mod runtime;
mod snapshot;
mod store;
mod upkeep;
