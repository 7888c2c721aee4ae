//! Makes snapshots of what other tools have saved.

mod restic;
mod tar;
mod totals;

pub use restic::{ResticImport, ResticOutcome, ResticRepository, ResticSnapshot, restic_entries};
pub use tar::{TarOptions, TarSummary, decompressor_for, import_tar, tar_entries};
