//! What differs by the store's clock, which is for a repository whose clients may be hostile.
//!
//! A client chooses a snapshot's date, and how many it sends. It cannot choose when they arrive. So
//! here the rules count arrivals, and a period is stood for by its first one. Old snapshots then go
//! only as fast as real time passes, whatever is added.

use super::{KeepReason, Period, Policy};
use crate::common::Time;
use crate::repo::Arrivals;
use crate::snapshot::SnapshotFile;

/// For this long an arrival has no effect on others. It is also how long a backup may take: a
/// snapshot has the date of its start.
const DAY_SECONDS: i64 = 86_400;
const CLOCK_DIFFERENCE_SECONDS: i64 = 15 * 60;

/// The time at which the rules count a snapshot, or else why it is kept without being counted.
pub(super) fn counted_time(
    snapshot: &SnapshotFile,
    arrivals: &Arrivals,
    now: Time,
) -> Result<Time, KeepReason> {
    if arrivals.is_trusted(snapshot.id) {
        return Ok(snapshot.time);
    }
    let arrival = arrivals.of(snapshot.id).ok_or(KeepReason::DateDiffersFromArrival)?;
    // It may be forged. But it may as well be genuine and have a new file, as after `tag`, and then
    // its arrival must not count against it.
    let delay = arrival.seconds.saturating_sub(snapshot.time.seconds);
    if !(-CLOCK_DIFFERENCE_SECONDS..=DAY_SECONDS).contains(&delay) {
        return Err(KeepReason::DateDiffersFromArrival);
    }
    if now.seconds.saturating_sub(arrival.seconds) < DAY_SECONDS {
        return Err(KeepReason::ArrivedLately);
    }
    Ok(arrival)
}

impl Policy {
    /// A client can send N snapshots in a moment, so `--keep-last N` keeps at least N days too.
    pub(super) fn with_days_for_keep_last(&self) -> Self {
        let is_last_or_daily = |period: Period| matches!(period, Period::Last | Period::Daily);
        let counts = self.counts.iter().filter(|(period, _)| is_last_or_daily(*period));
        let days = counts.map(|(_, count)| *count).max();
        let mut policy = self.clone();
        policy.counts.retain(|(period, _)| *period != Period::Daily);
        policy.counts.extend(days.map(|days| (Period::Daily, days)));
        policy
    }
}
