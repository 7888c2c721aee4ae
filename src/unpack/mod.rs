//! Compressed files, which do not deduplicate as they are.

mod kind;

pub use kind::{Compressed, is_stored_anew};
