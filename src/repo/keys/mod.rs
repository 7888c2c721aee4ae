//! The master key, the key files that wrap it, and all that is derived from it.

pub(super) mod crypto;
pub(super) mod wrapped;
