//! The file systems that are backed up and restored to. They are reached through folder handles
//! without following links, so a path may be of any length and cannot be led astray.

mod accounts;
pub mod acl;
pub mod chattr;
mod compare;
mod concurrency;
mod exclude;
mod file_system;
mod freeze;
mod metadata;
mod open;
mod scan;
mod sources;
mod stack;
mod waits;
mod zeros;

pub use accounts::{OwnerMap, group_id, look_up_names, user_id, user_name};
pub use compare::{Differences, holds_chunk, same_content};
pub use concurrency::ReadConcurrency;
pub use exclude::{EntryPaths, ExcludePatterns, Exclusions, Marker, restic_reading};
pub use freeze::{Frozen, FsSnapshot};
pub use metadata::{Attribute, MetadataSetter, NotSet, Strays, lends_rights, open_up};
pub use open::{ListedName, list_folder, list_folder_up_to, open_device, open_file};
pub use scan::{EntryLocation, ItemHandle, ScanEvent, ScannedItem, Scanner};
pub use sources::{SourcePath, Sources, absolute, real_path_once_made};
pub use stack::{FolderHandle, FolderStack, StackedFolder, open_without_links};
pub use waits::WaitWatch;
pub use zeros::{NonZeroPages, clear_run};
