//! The file systems that are backed up and restored to. They are reached through folder handles
//! without following links, so a path may be of any length and cannot be led astray.

mod compare;
mod exclude;
mod metadata;
mod mounts;
mod scan;
mod sources;
mod stack;
mod status;
mod xattr;

pub use compare::{holds_chunk, same_content};
pub use exclude::{EntryPaths, ExcludePatterns, Exclusions, Marker};
pub use metadata::{Attribute, MetadataSetter, NotSet, Strays, open_up};
pub use mounts::{is_mount_point, starts_file_system};
pub use scan::{EntryLocation, ScanEvent, ScannedItem, Scanner};
pub use sources::{SourcePath, Sources, absolute, real_path_once_made};
pub use stack::FolderStack;
pub use status::{Identity, ListedName, Status, list_folder, open_device, open_file};
pub use xattr::Handle;
