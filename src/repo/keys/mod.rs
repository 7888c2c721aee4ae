//! The master key, the keys that wrap it, and all that is derived from it.

pub(super) mod change;
pub(super) mod crypto;
pub(super) mod key_file;
pub(super) mod label;
pub(super) mod wrapped;
