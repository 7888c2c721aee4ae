//! Adding chunks to the repository: frame, compress, verify, seal, pack, upload, index.
//!
//! The caller's thread fills frames in the order of the source (`writer`). Workers compress them and
//! add them to the open pack, and uploaders store full packs (`pipeline`). Every queue between them
//! is bounded.

pub(super) mod dedup_guard;
pub(super) mod delta_encoder;
mod matcher;
mod pipeline;
pub(super) mod writer;
