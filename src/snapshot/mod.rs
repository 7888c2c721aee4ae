//! Snapshots and their trees: how they are stored, read, chosen and retained.

mod beside_prune;
mod build;
mod checkpoint;
mod content;
mod earlier;
mod entry;
mod file;
mod file_content;
mod file_systems;
mod fold;
mod folder;
mod forgotten;
mod group;
mod omissions;
mod open_tree;
mod owners;
mod patterns;
mod read_ahead;
mod retention;
mod select;
mod series;
mod unpacked;
mod walk;

pub use beside_prune::{may_be_due_to_prune, read_beside_prune};
pub use build::{FolderBuilder, ListBuilder};
pub use checkpoint::{
    Checkpoint, CheckpointFile, Checkpoints, Operation, Position, UnfinishedFile,
};
pub use content::Extents;
pub use earlier::{EarlierFiles, NewSnapshot};
pub use entry::{
    Body, Content, Entry, Extent, Flags, LARGEST_XATTRS, LinkGroup, MAX_DEPTH, Node, Xattr,
    check_name, sort_xattrs,
};
pub use file::{
    GUESSED_PLACES, LONGEST_LISTED_PATH, Omission, REWRITE_TAG, Snapshot, SnapshotFile, Source,
    Totals,
};
pub use file_content::{FileContent, Span, Spans};
pub use file_systems::{FileSystem, FileSystems};
pub use fold::{EntryCounts, FinishedFolders, Fold, FolderKey};
pub use folder::{FolderReader, find_child, find_path, has_name_starting_with, lookup_path};
pub use forgotten::{ForgottenRecords, ForgottenSnapshot, ForgottenSnapshots};
pub use group::{GroupBy, GroupKey};
pub use omissions::Omissions;
pub use open_tree::{Counts, FileHead, OpenTree, out_of_step};
pub use owners::{Names, OwnerIds, OwnerNames};
pub use read_ahead::{FilePart, FileReader, FileSource, OneFile, ReadAhead, Upcoming};
pub use retention::{KeepReason, Period, Policy, Verdict};
pub use select::{Filter, History, Named, TagSet};
pub use series::{PathRule, Series, Signature, profile_extension};
pub use unpacked::{LARGEST_RECIPE, LARGEST_SEGMENT, Segment, Segments, SegmentsBuilder, Unpacked};
pub use walk::{Walk, WalkEvent};
