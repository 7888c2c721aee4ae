//! Takes compressed files apart into their plain content, which deduplicates, and a *recipe* that
//! gives the very same bytes back.
//!
//! A file is divided into *segments*, each of which can be rebuilt by itself. `split` finds the deflate
//! streams in their `containers`, and decodes them into tokens. `draft` has the `matcher` predict those
//! tokens, so that the `recipe` needs only the ones that it gets wrong.

mod containers;
mod deflate;
mod draft;
mod gunzip;
mod kind;
mod lookahead;
mod matcher;
mod predict;
mod recipe;
mod split;
#[cfg(test)]
mod tests;
mod worth;

pub use deflate::WINDOW;
pub use draft::{Draft, UnpackedSegment};
pub use gunzip::Gunzip;
pub use kind::{Compressed, is_stored_anew};
pub use recipe::SegmentRecipe;
pub use split::Splitter;
pub use worth::{HEAD_LEN, Scout, is_worth_unpacking};
