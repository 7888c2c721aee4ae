//! Small values and helpers that every layer uses: byte strings, paths, times, seeded noise and a
//! cache.

mod byte_string;
mod path;
mod random;
mod time;
mod weighted_cache;

pub use byte_string::{ByteString, Escaped, as_path, steers_terminal};
pub use path::{components, join_names, join_paths, path_and_parents, path_below, push_name};
pub use random::SplitMix;
pub use time::Time;
pub use weighted_cache::WeightedCache;
