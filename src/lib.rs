//! The library behind the `seqbak` backup tool.

mod cancel;
mod store;

/// What the `seqbak` binary and its tests are built from. Not part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::cancel::*;
    pub use crate::store::*;
}
