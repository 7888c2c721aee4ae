//! Reading chunks out of packs.
//!
//! A chunk can only be had by fetching and decoding its whole frame, so it pays to know in advance
//! which chunks are wanted.
//!
//! - `window` reads a set of wanted chunks, each frame once. All file data goes through it.
//! - `queue` puts windows in a row, for whoever needs the chunks in order.
//! - `tree_reader` reads tree chunks, whose ids are learnt only one from another.
//! - `copies` tells all three which copy of a chunk to read, and what to do when that fails.
//! - `forgotten` tells a chunk that was pruned with its snapshot from one that is lost.
//! - `bases` reads single bases, for those who make deltas, and keeps its `downloads`.
//! - `deltas` lists stored deltas in the order of their bases, and tries them out.
//! - `fetch` gets tables and frames from the store, and notes the damage that it meets.
//! - `inspect` and `reread` read whole files for `check` and `repair`.

pub(super) mod bases;
pub(super) mod copies;
pub(super) mod deltas;
mod downloads;
pub(super) mod fetch;
pub(super) mod forgotten;
pub(super) mod inspect;
pub(super) mod queue;
pub(super) mod reread;
pub(super) mod tree_reader;
pub(super) mod window;
