//! The dry run of a rewrite.

use super::{Originals, RewriteOptions, RewriteSummary, rewrite};
use crate::error::{Error, Result};
use crate::repo::{Repository, SnapshotId};
use crate::snapshot::{SnapshotFile, may_be_due_to_prune, read_beside_prune};
use crate::upkeep::{PruneOptions, PruneSummary, estimate_prune};

/// What a rewrite would do.
pub struct RehearsedRewrite {
    pub summary: RewriteSummary,
    /// What `prune --max-unused 0` would then do without the originals. `None` if there are none.
    pub forecast: Option<Result<PruneSummary>>,
}

impl RehearsedRewrite {
    fn has_met_damage(&self) -> bool {
        self.summary.failed.iter().any(|(_, error)| error.is_damage())
            || self.summary.rewritten.iter().any(|each| !each.is_sound)
            || matches!(&self.forecast, Some(Err(error)) if may_be_due_to_prune(error))
    }
}

/// Rewrites the `originals` in a store that only pretends to change.
pub fn rehearse_rewrite(
    repository: &Repository,
    options: &RewriteOptions,
    originals: &Originals,
) -> Result<RehearsedRewrite> {
    let rehearse = |snapshots: Vec<SnapshotFile>| {
        let pretended = repository.for_dry_run();
        let chosen = Originals { snapshots, checkpoints: originals.checkpoints.clone() };
        let summary = rewrite::<Error>(&pretended, options, || Ok(chosen))?;
        let mut originals: Vec<SnapshotId> =
            summary.rewritten.iter().map(|each| each.old_id).collect();
        originals.extend(&summary.checkpoints);
        let thorough = PruneOptions::leaving_nothing_unused();
        let forecast =
            (!originals.is_empty()).then(|| estimate_prune(&pretended, thorough, &originals));
        Ok(RehearsedRewrite { summary, forecast })
    };
    read_beside_prune(
        repository,
        |remaining| rehearse(remaining.of(&originals.snapshots)),
        RehearsedRewrite::has_met_damage,
    )
}
