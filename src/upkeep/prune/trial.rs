//! Remembers, in the cache, what the last trial of rebasing gave.
//!
//! A trial reads up to its whole sample from the store, and a nightly prune would mostly learn what
//! it knew the night before. What is remembered can only put a rebase off, and costs no more than space.

use std::fs;

use serde::{Deserialize, Serialize};

use super::forgotten_bases::ForgottenTotals;
use crate::repo::Repository;

/// What was to be rebased, and what that would have written.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct RebaseTrial {
    bases_stored: u64,
    deltas_stored: u64,
    chunk_bytes: u64,
    bytes_written: u64,
}

fn is_within_a_quarter(then: u64, now: u64) -> bool {
    then.abs_diff(now) <= then / 4
}

impl RebaseTrial {
    pub fn new(totals: &ForgottenTotals, bytes_written: u64) -> Self {
        let ForgottenTotals { bases_stored, deltas_stored, chunk_bytes, .. } = *totals;
        Self { bases_stored, deltas_stored, chunk_bytes, bytes_written }
    }

    pub fn last(repository: &Repository) -> Option<Self> {
        let bytes = fs::read(repository.cache.as_ref()?.rebase_trial_path()).ok()?;
        serde_json::from_slice(&bytes).ok()
    }

    /// If that fails, the next prune makes its own trial.
    pub fn remember(self, repository: &Repository) {
        if let (Some(cache), Ok(bytes)) = (&repository.cache, serde_json::to_vec(&self)) {
            let _ = fs::write(cache.rebase_trial_path(), bytes);
        }
    }

    /// What rebasing would have freed.
    pub fn gain(self) -> u64 {
        self.bases_stored.saturating_add(self.deltas_stored).saturating_sub(self.bytes_written)
    }

    /// Whether it still shows that rebasing would free no more than is `allowed` to stay.
    pub fn still_rejects(self, now: &ForgottenTotals, allowed: u64) -> bool {
        let is_alike = is_within_a_quarter(self.bases_stored, now.bases_stored)
            && is_within_a_quarter(self.chunk_bytes, now.chunk_bytes);
        // Heirs take the place of the bases, so the gain comes from the growth of the deltas.
        let scale = now.bases_stored as f64 / self.bases_stored as f64;
        let likely_gain = now.stored().saturating_sub((self.bytes_written as f64 * scale) as u64);
        // A gain that was just too small must not be tried again every night.
        let worth_a_trial = allowed.max(self.gain().saturating_add(allowed / 2));
        is_alike && self.gain() <= allowed && likely_gain <= worth_a_trial
    }
}
