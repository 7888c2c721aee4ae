//! The groups of flags that several commands share.

mod chunker;
mod exclude;
mod filter;
mod global;
mod input;
mod location_file;
mod read_once;
mod selection;
mod storing;
mod time_limit;
mod unpack;

pub use chunker::{ChunkerArgs, preset_name};
pub use exclude::ExcludeArgs;
pub use filter::{FilterArgs, filter_of};
pub use global::GlobalArgs;
pub use input::{InputArgs, Wanted};
pub use location_file::read_location;
pub use read_once::ReadOnce;
pub use selection::SelectionArgs;
pub use storing::StoringArgs;
pub use time_limit::TimeLimitArgs;
pub use unpack::UnpackArgs;
