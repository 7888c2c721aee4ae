//! Reading chunks out of packs.
//!
//! A chunk can only be had by fetching and decoding its whole frame, so it pays to know in advance
//! which chunks are wanted.
//!
//! - `window` reads a set of wanted chunks in the order of their frames, each frame once.
//! - `pieces` reads them in the caller's order, and `queue` makes whole chunks of those.
//! - `segments` rebuilds the parts of unpacked files, for both.
//! - `shelf` holds for both what is needed later.
//! - `tree_reader` reads tree chunks, whose ids are learnt only one from another.
//! - `copies` tells all readers which copy of a chunk to read, and what to do when that fails.
//! - `forgotten` tells a chunk that was pruned with its snapshot from one that is lost.
//! - `sweep` applies stored deltas in the order of their bases.
//! - `fetch` gets tables and frames from the store, and notes the damage that it meets.
//! - `inspect` and `reread` read whole files for `check` and `repair`.

pub(super) mod copies;
pub(super) mod fetch;
pub(super) mod forgotten;
pub(super) mod inspect;
pub(super) mod pieces;
pub(super) mod queue;
pub(super) mod reread;
pub(super) mod segments;
mod shelf;
pub(super) mod sweep;
pub(super) mod tree_reader;
pub(super) mod window;
