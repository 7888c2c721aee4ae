//! The file which marks a repository as one that untrusted hosts add to.

use crate::common::Time;

pub const APPEND_ONLY_MARKER: &str = "append-only";

/// The content of the marker. It has its own time, since copying the repository may re-date the file.
pub fn append_only_marker(since: Time) -> String {
    let since = Time { nanoseconds: 0, ..since };
    format!(
        "{since}\nSince then, `seqbak serve --append-only` has let clients add snapshots here.\n"
    )
}
