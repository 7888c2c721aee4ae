//! The groups of flags that several commands share.

mod chunker;
mod exclude;
mod filter;
mod global;
mod input;

pub use chunker::{ChunkerArgs, preset_name};
pub use exclude::ExcludeArgs;
pub use filter::FilterArgs;
pub use global::GlobalArgs;
pub use input::{InputArgs, Wanted};
