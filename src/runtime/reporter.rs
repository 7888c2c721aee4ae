//! How operations tell of their work. The library never prints.

/// A stretch of work whose progress is counted in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    BackingUp,
    StoringLastPacks,
    Restoring,
    Copying,
    Importing,
    ReadingPacks,
    Rebuilding,
    Rebasing,
    Repacking,
    WritingParity,
    /// Its bytes are those of the files in the snapshots, however often each is gone through.
    Measuring,
    /// Its bytes are those of the files in the snapshots too.
    Rewriting,
    /// It counts snapshots in the place of bytes.
    Searching,
    Analyzing,
    Ranking,
}

/// What was done with one path, or what a dry run would do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemAction {
    New,
    Changed,
    Unmodified,
    Restored,
    WouldRestore,
    Deleted,
    WouldDelete,
    /// Left out of a rewritten snapshot.
    Excluded,
}

/// Receives progress and messages, from any thread.
pub trait Reporter: Send + Sync {
    /// Starts a phase, with no work expected or done yet.
    fn phase(&self, _phase: Phase) {}
    /// Adds to the amount of work in this phase.
    fn expect(&self, _bytes: u64) {}
    /// Adds to the amount of work that is done.
    fn advance(&self, _bytes: u64) {}
    /// Tells which path a backup has come to.
    fn working_on(&self, _path: &[u8]) {}
    /// Counts a path that could not be saved whole. A warning says why.
    fn count_error(&self) {}
    /// Adds to the bytes that are on their way to the store.
    fn expect_upload(&self, _bytes: u64) {}
    /// Adds to those of them that have arrived.
    fn finish_upload(&self, _bytes: u64) {}
    /// Whether it is worth a separate pass to learn the amount of work.
    fn shows_progress(&self) -> bool {
        false
    }
    /// Whether it is worth building a path for [`Reporter::item`].
    fn lists_items(&self) -> bool {
        false
    }
    /// Tells what was done with one path.
    fn item(&self, _action: ItemAction, _path: &[u8]) {}
    /// Tells of something that needs no action, such as an index that was rebuilt.
    fn note(&self, _message: &str) {}
    /// Tells of something that the user should look into.
    fn warn(&self, _message: &str) {}
}

/// A reporter that drops everything.
pub struct Silent;

impl Reporter for Silent {}
