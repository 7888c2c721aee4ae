//! What the `seqbak` binary, its tests and its fuzz targets are built from. This is not public API:
//! any release may change it.

pub use crate::analyze::{Analysis, Candidate, Tuning, analyze, fixed_size, tune};
pub use crate::backup::{BackupOptions, BackupSummary, Dump, Input, backup};
pub use crate::browse::{
    ChangeKind, Difference, DumpError, PathVersion, SearchResult, Shown, Version, diff, diff_live,
    dump_file, dump_gunzipped, dump_tar, find, mount, versions_of,
};
pub use crate::common::{
    ByteString, Escaped, SplitMix, Time, as_path, components, join_names, join_paths,
    steers_terminal,
};
pub use crate::copy::{Copied, copy};
pub use crate::error::{Absence, Error, LockError, PasswordError, Problem};
pub use crate::fs::{
    ExcludePatterns, Exclusions, FsSnapshot, Marker, OwnerMap, SourcePath, absolute,
    restic_reading, user_name,
};
pub use crate::import::{
    ResticImport, ResticOutcome, ResticRepository, ResticSnapshot, TarOptions, TarSummary,
    decompressor_for, import_tar, restic_entries, tar_entries,
};
pub use crate::ingest::{StoredAnew, Stream, UnpackPatterns};
pub use crate::parse::{
    Amount, Pattern, Patterns, Reading, decode_text, numbered_lines, parse_calendar_span,
    parse_duration, parse_size, read_limited, read_text,
};
pub use crate::repo::{
    Access, Arrivals, ChunkEntry, ChunkId, ChunkKind, Clock, Compression, Config, Credential,
    Delta, Deltas, Format, FrameContents, FrameDecoder, FrameEncoder, FrameEntry, FrameKey,
    FrameRange, HashKind, InitOptions, KeyId, KeyLabel, Keys, LARGEST_PACK, Lease, ListedCache,
    PackHeader, PackId, PackKind, Parity, ParityFile, Password, Probe, Purpose, ReplacedKeys,
    Repository, RepositoryOpener, SALT_LEN, SnapshotId, Table, TreeReader, Unlocked,
    UnopenedRepository, WrappedKey, WriteOptions, content_name, create_key_file, follow_recipe,
    host_name, list_caches, make_private_folder, read_key_file, record, stored_len, sync_key_file,
};
pub use crate::restore::{
    DeletionScope, FailedPath, Overwrite, RestoreOptions, RestoreSummary, Selection,
    protect_after_stuck_restore, restore, restore_to_device,
};
pub use crate::runtime::parallel::{cannot_start_thread, join, lock, spawn};
pub use crate::runtime::{Cancel, Context, ItemAction, Phase, Reporter};
pub use crate::serve::{Rights, serve};
pub use crate::snapshot::{
    Body, Checkpoint, CheckpointFile, Checkpoints, Content, Entry, Extent, FileContent, Filter,
    ForgottenRecords, ForgottenSnapshot, ForgottenSnapshots, GroupBy, GroupKey, History,
    KeepReason, MAX_DEPTH, Named, Node, Omission, Operation, PathRule, Period, Policy, REWRITE_TAG,
    Segment, Series, Signature, Snapshot, SnapshotFile, TagSet, Unpacked, Verdict, Walk, WalkEvent,
    check_name, find_path,
};
pub use crate::store::{
    Bytes, Disk, FileKind, ListedFile, LocalStore, Location, PingUrl, RealDisk, Store, StoreError,
    StoreErrorKind, StoreOptions, StoreResult, is_own_file, is_temporary,
};
pub use crate::sys::process::ignores_signal;
pub use crate::sys::{
    close, is_on_proc, release_large_blocks, spare_address_space, use_built_in_name_services,
};
pub use crate::unpack::{Compressed, SegmentRecipe, Splitter};
pub use crate::upkeep::{
    Affected, AffectedPath, AffectedSnapshot, AnewFinder, CheckReport, Coverage, Growth,
    LastComplete, Order, Originals, PruneOptions, PruneSummary, RehearsedRewrite, RemovedPath,
    RepairSummary, Retained, Retention, RewriteOptions, RewriteRules, RewriteSummary, Rewritten,
    Rotation, Row, Sizes, SnapshotStats, SpaceUsage, Stats, Subset, TagEdit, Undone, check,
    estimate_prune, forget, forget_by_policy, last_complete, prune, rehearse_rewrite, repair,
    retag, rewrite, set_aside, set_parity, stats, undo_forget,
};
