//! Makes snapshots of what other tools have saved.

mod restic;
mod totals;

pub use restic::{ResticImport, ResticOutcome, ResticRepository, ResticSnapshot};
