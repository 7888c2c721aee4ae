//! The memory budgets, side by side. Each is the most bytes that one cache or queue may hold.
//! docs/architecture.md has their sum for each command, and `tests.rs` adds them up.

#[cfg(test)]
mod tests;

const MIB: usize = 1 << 20;

// The index of each open repository.

/// The Bloom filters of all runs. A run whose filter does not fit is asked in SQLite.
pub const INDEX_FILTERS: usize = 48 * MIB;
/// The ids of the frames that were looked up last.
pub const RECENT_IDS: usize = 15 * MIB;
pub const SQLITE_PAGES: usize = 8 * MIB;

// The decoded frames of one `TreeReader`.

/// For a reader that walks whole snapshots.
pub const TREE_FRAMES: usize = 40 * MIB;
/// For each of two readers that are open together.
pub const SHARED_TREE_FRAMES: usize = 12 * MIB;
/// For the making of deltas, which reads the lists of one file at a time.
pub const DELTA_LIST_FRAMES: usize = 8 * MIB;
/// For each thread of a restore that verifies files.
pub const VERIFY_LIST_FRAMES: usize = 4 * MIB;

// Storing.

/// The small files that are under way, for each thread that reads.
pub const SMALL_FILES_PER_THREAD: usize = MIB;
/// The blocks of a large file that are under way.
pub const LARGE_FILE_BLOCKS: usize = 6 * MIB;
/// The file data in the pipeline, for each thread that hashes, the producer and the assembler.
pub const BATCHES_PER_THREAD: usize = 3 * MIB / 2;
/// How many more batches wait for their turn while their bases are being read.
pub const FORESEEN_BATCHES: usize = 3;
/// The bases that are at hand, and those that have been read ahead.
pub const BASES: usize = 48 * MIB;
/// The same for a remote store, whose latency calls for reading further ahead.
pub const REMOTE_BASES: usize = 84 * MIB;
/// The bases of the new deltas that are verified together. There is a group for each thread, and two
/// more. Each keeps a batch in memory too.
pub const BASES_OF_A_GROUP: usize = 3 * MIB / 2;
/// The anchors by which a lost position in a file's earlier version is found again.
pub const ANCHORS: usize = 6 * MIB;
/// One batch of restic's blobs is fed while the next is read.
pub const RESTIC_BATCH: usize = 16 * MIB;
pub const RESTIC_TREE_PAGES: usize = 16 * MIB;

/// How many segments of unpacked files are under way, beyond one for each thread. Each takes about
/// 4 MiB, and at most 20.
pub const SPARE_SEGMENTS: usize = 2;

// Reading.

/// The list of the deltas that a window reads in one pass: those of about 3 GB of chunks.
pub const WINDOW_PLAN: usize = 24 * MIB;
/// Those deltas, and the bases that are held for them. The rest go to a scratch file.
pub const WINDOW_SHELF: usize = 16 * MIB;
/// The list of what a `PieceReader` is going to want, which then reaches about 2.5 GB ahead.
pub const ITINERARY: usize = 16 * MIB;
/// Its list of the pieces that it keeps although they were not expected.
pub const UNFORESEEN_PIECES: usize = 4 * MIB;
/// The entries and holes that a `ReadAhead` has looked at, and not yet handed out.
pub const UPCOMING_FILES: usize = 8 * MIB;
/// The list of one batch of a restore: some 250,000 small files, or 24 GB of large ones.
pub const RESTORE_BATCH: usize = 100 * MIB;
/// The chunks that a mount has read for small or scattered requests.
pub const MOUNT_CHUNKS: usize = 32 * MIB;
/// The same for the segments of unpacked files.
pub const MOUNT_SEGMENTS: usize = 12 * MIB;

// The file data in one `ChunkQueue`.

pub const DUMP_QUEUE: usize = 80 * MIB;
/// For each file that is read in order from a mount.
pub const MOUNT_QUEUE: usize = 40 * MIB;
/// It is low since the target's pipeline needs memory too.
pub const COPY_QUEUE: usize = 26 * MIB;
/// For the segments of a window. They are read after its chunks, in the place of its plan and shelf.
pub const SEGMENT_QUEUE: usize = 40 * MIB;
pub const REPAIR_QUEUE: usize = 32 * MIB;
/// Enough to read the first chunk of a file.
pub const START_QUEUE: usize = MIB;

// A sweep of deltas.

/// Where its deltas and the bases that wait are: about 300,000 of those bases, or 4 GB.
pub const SWEEP_LISTS: usize = 32 * MIB;
/// The deltas that have been sorted, and have not yet gone to the scratch file.
pub const UNSHELVED_DELTAS: usize = 16 * MIB;
pub const SWEEP_PIECES: usize = 32 * MIB;
/// The chunks that are made from their deltas at once, with their bases.
pub const SWEEP_BATCH: usize = 4 * MIB;

// Upkeep.

/// The whole chunks that take the place of forgotten bases.
pub const HEIRS: usize = 16 * MIB;
/// The compressed lists of affected paths. Beyond it they move to a temporary file.
pub const AFFECTED_PATHS: usize = 16 * MIB;
