//! The operations that keep a repository healthy, and that tell how it is doing.

mod census;
mod check;
mod forget;
mod inspect;
mod prune;
mod repair;
mod stats;

pub use check::{Affected, CheckReport, Subset, check, incomplete};
pub use forget::{TagEdit, forget, plan_forget, retag};
pub use prune::{PruneOptions, PruneSummary, estimate_prune, prune};
pub use repair::{RepairSummary, repair};
pub use stats::{SnapshotStats, Stats, stats};
