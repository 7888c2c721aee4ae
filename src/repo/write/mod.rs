//! Adding chunks to the repository.

pub(super) mod reliance;
pub(super) mod writer;
