//! Adding chunks to the repository: frame, compress, verify, seal, pack, upload, index.
//!
//! The caller's thread fills frames in the order of the source (`writer`). Workers compress them and
//! add them to the open pack, and uploaders store full packs (`pipeline`). Every queue between them
//! is bounded, and `pace` chooses the level that a slow link leaves time for.
//! `delta_encoder` and `matcher` make the deltas that a caller may add in the place of chunks.

pub(super) mod delta_encoder;
mod matcher;
pub(super) mod options;
mod pace;
mod pipeline;
pub(super) mod writer;
