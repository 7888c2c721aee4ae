//! Looking into snapshots without restoring them.

mod diff;
mod dump;
mod find;
mod mount;
mod tar;
mod versions;

pub use diff::{ChangeKind, Difference, diff, diff_live};
pub use dump::{DumpError, dump_file, dump_gunzipped};
pub use find::{SearchResult, Version, find};
pub use mount::{Shown, mount};
pub use tar::dump_tar;
pub use versions::{PathVersion, versions_of};
