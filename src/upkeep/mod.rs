//! The operations that keep a repository healthy, and that tell how it is doing.

mod affected;
mod check;
mod forget;
mod parity;
mod prune;
mod rebuilds;
mod repair;
mod rewrite;
mod space;
mod stats;
mod status;
mod subset;
mod undo;

pub use affected::{Affected, AffectedPath, AffectedSnapshot};
pub use check::{CheckReport, Rotation, check};
pub use forget::{Retained, Retention, TagEdit, forget, forget_by_policy, retag};
pub use parity::{Coverage, set_parity};
pub use prune::{PruneOptions, PruneSummary, estimate_prune, prune};
pub use repair::{RepairSummary, repair, set_aside};
pub use rewrite::{
    Originals, RehearsedRewrite, RemovedPath, RewriteOptions, RewriteRules, RewriteSummary,
    Rewritten, rehearse_rewrite, rewrite,
};
pub use space::{AnewFinder, Order, Row, Sizes, SpaceUsage};
pub use stats::{SnapshotStats, Stats, stats};
pub use status::{Growth, LastComplete, last_complete};
pub use subset::Subset;
pub use undo::{Undone, undo_forget};
