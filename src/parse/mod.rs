//! What people type: text files from any editor, sizes, durations and patterns.

mod lines;
mod patterns;
mod units;

pub use lines::{decode_text, numbered_lines, read_limited, read_text};
pub use patterns::{Match, Pattern, Patterns, Reading, fold_case};
pub use units::{Amount, parse_calendar_span, parse_duration, parse_size};
