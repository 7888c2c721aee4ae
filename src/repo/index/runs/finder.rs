//! Looks a prefix up in all runs.

use rusqlite::Connection;

use super::filter::{self, Block};
use super::run::{MISSING, Run};
use crate::repo::index::db::IndexResult;
use crate::runtime::memory;

struct KnownRun {
    run: Run,
    /// Empty if it is not loaded.
    filter: Vec<Block>,
}

/// This process's view of the runs. Another process may merge them at any time.
#[derive(Default)]
pub struct Finder {
    runs: Vec<KnownRun>,
    is_current: bool,
}

impl Finder {
    /// Has the list of runs read again before the next look-up.
    pub fn invalidate(&mut self) {
        self.is_current = false;
    }

    /// The frames that hold, or held, a chunk whose id starts with `prefix`.
    pub fn frames(&mut self, db: &Connection, prefix: u64) -> IndexResult<Vec<u32>> {
        if self.is_current
            && let Some(frames) = self.try_frames(db, prefix)?
        {
            return Ok(frames);
        }
        let transaction = db.unchecked_transaction()?;
        self.reload(&transaction)?;
        self.try_frames(&transaction, prefix)?.ok_or(MISSING)
    }

    /// Asks the known runs. Returns `None` if another process has merged a run away.
    fn try_frames(&self, db: &Connection, prefix: u64) -> IndexResult<Option<Vec<u32>>> {
        let mut frames = Vec::new();
        for KnownRun { run, filter } in &self.runs {
            if !filter.is_empty() && !filter::may_contain(filter, prefix) {
                continue;
            }
            let Some(keys) = run.read_bucket(db, run.bucket_of(prefix))? else { return Ok(None) };
            frames.extend(keys.iter().filter(|key| key.prefix == prefix).map(|key| key.frame));
        }
        Ok(Some(frames))
    }

    /// Reads the list of runs, and loads their filters, the smallest first, as far as memory allows.
    fn reload(&mut self, db: &Connection) -> IndexResult<()> {
        let runs = Run::all(db)?;
        let mut loaded = std::mem::take(&mut self.runs);
        loaded.retain(|known| runs.contains(&known.run));
        let mut budget = memory::INDEX_FILTERS as u64;
        for run in runs.into_iter().rev() {
            let position = loaded.iter().position(|known| known.run == run);
            let known = position.map(|position| loaded.swap_remove(position));
            let mut filter = Vec::new();
            if run.filter_bytes() <= budget {
                budget -= run.filter_bytes();
                filter = match known {
                    Some(known) => known.filter,
                    None => run.load_filter(db)?,
                };
            }
            self.runs.push(KnownRun { run, filter });
        }
        self.is_current = true;
        Ok(())
    }
}
