//! Finds what the snapshots and checkpoints need that have appeared since the plan.

use std::time::Duration;

use foldhash::HashMap;

use super::in_use::{Baseline, mark_used_chunks};
use super::plan::Plan;
use super::roots::{RootFiles, Roots, list_root_files};
use crate::error::Result;
use crate::repo::{Pack, PackId, Repository};
use crate::usage::{Marks, Scrutiny, UsageScan};

/// The roots that a plan was not made for.
pub(super) struct Latecomers {
    /// The plan's roots, and those that have been walked since.
    known: RootFiles,
    marks: HashMap<PackId, Marks>,
}

impl Latecomers {
    pub fn new(plan: &Plan) -> Self {
        Self { known: plan.root_files.clone(), marks: HashMap::default() }
    }

    pub fn has_missed_any(&self, repository: &Repository) -> Result<bool> {
        Ok(!list_root_files(repository)?.is_subset(&self.known))
    }

    /// Walks the roots that have appeared since the last time.
    pub fn catch_up(&mut self, repository: &Repository) -> Result<()> {
        if !self.has_missed_any(repository)? {
            return Ok(());
        }
        // What is forgotten during a prune stays until the next one.
        let mut roots = Roots::load(repository, Duration::MAX, &[])?;
        roots.retain_new(&self.known);
        let baseline = Baseline::new(repository, repository.refresh()?)?;
        let marks = baseline.confirm(repository, mark(repository, &roots, &baseline))?;
        // A copy that is now relied on may be from a run that died before its sync.
        repository.settle()?;

        for (pack, new) in marks {
            let all = self.marks.entry(pack).or_default();
            all.needed.add_all(&new.needed);
            all.named.add_all(&new.named);
        }
        self.known.append(&mut roots.files);
        Ok(())
    }

    /// The chunks of a pack that they need and that the `plan` has not copied, if there are any.
    pub fn needs_in(&self, pack: &Pack, plan: &Plan) -> Option<Marks> {
        let late = self.marks.get(&pack.id)?;
        let mut needs = Marks { needed: late.needed.clone(), named: late.named.clone(), stored: 0 };
        if let Some(planned) = plan.marks.get(&pack.id) {
            needs.needed.remove_all(&planned.needed);
            needs.named.remove_all(&planned.needed);
        }
        (needs.needed.count > 0).then_some(needs)
    }
}

fn mark(
    repository: &Repository,
    roots: &Roots,
    baseline: &Baseline,
) -> Result<HashMap<PackId, Marks>> {
    let mut usage = UsageScan::new(repository, Scrutiny::ReadDuplicates)?;
    // This prune's own copies have been verified on their way.
    let written = repository.written_packs();
    for pack in baseline.packs.iter().filter(|pack| written.contains(&pack.id)) {
        usage.trust(pack);
    }
    mark_used_chunks(&mut usage, roots)?;
    Ok(usage.into_marker().marks)
}
