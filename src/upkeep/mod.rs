//! The operations that keep a repository healthy, and that tell how it is doing.

mod affected;
mod check;
mod dry_run_store;
mod forget;
mod parity;
mod prune;
mod repair;
mod rewrite;
mod space;
mod stats;
mod status;
mod subset;
mod usage;

pub use affected::{
    Affected, AffectedPath, AffectedSnapshot, MOST_PASSES, SoundnessCheck, is_whole_despite_damage,
    keeps_finding_damage, relies_on_new_damage, sound_snapshots,
};
pub use check::{CheckReport, Rotation, check};
pub use forget::{TagEdit, forget, plan_forget, retag};
pub use parity::{Coverage, set_parity};
pub use prune::{PruneOptions, PruneSummary, estimate_prune, prune};
pub use repair::{RepairSummary, repair, set_aside};
pub use rewrite::{RemovedPath, RewriteOptions, RewriteRules, RewriteSummary, Rewritten, rewrite};
pub use space::{Order, Row, Sizes, SpaceUsage};
pub use stats::{SnapshotStats, Stats, stats};
pub use status::{Growth, LastComplete, last_complete};
pub use subset::Subset;
