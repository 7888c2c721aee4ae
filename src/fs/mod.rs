//! The file systems that are backed up and restored to. They are reached through folder handles
//! without following links, so a path may be of any length and cannot be led astray.

mod apply;
mod compare;
mod exclude;
mod mounts;
mod scan;
mod sources;
mod stack;
mod status;
mod xattr;

pub use apply::{Shortfall, Shortfalls, open_up};
pub use compare::{holds_chunk, same_content};
pub use exclude::{EntryPaths, ExcludePatterns, Exclusions, Marker};
pub use mounts::{is_mount_point, starts_file_system};
pub use scan::{Scanned, Scanner};
pub use sources::{SourcePath, Sources, absolute};
pub use stack::FolderStack;
pub use status::{Identity, Name, Status, list_folder, open_device, open_file};
pub use xattr::Handle;
