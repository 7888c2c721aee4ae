//! Retention by the store's clock, for a repository whose clients may be hostile.
//!
//! A client chooses a snapshot's date, and how many it sends. It cannot choose when they arrive. So
//! here the rules count arrivals, and a period is stood for by its first one. Old snapshots then go
//! only as fast as real time passes, whatever is added.

use std::cmp::Reverse;

use jiff::tz::TimeZone;

use super::{Dated, KeepReason, Period, Pick, Policy, Verdict, keep_newest_complete};
use crate::common::Time;
use crate::repo::Arrivals;
use crate::snapshot::SnapshotFile;

/// For this long an arrival has no effect on others. It is also how long a backup may take: a
/// snapshot has the date of its start.
const DAY_SECONDS: i64 = 86_400;
const CLOCK_DIFFERENCE_SECONDS: i64 = 15 * 60;

/// The time at which the rules count a snapshot, or else why it is kept without being counted.
fn counted_time(
    snapshot: &SnapshotFile,
    arrivals: &Arrivals,
    now: Time,
) -> Result<Time, KeepReason> {
    if arrivals.is_trusted(snapshot.id) {
        return if snapshot.is_in_future(now) {
            Err(KeepReason::InFuture)
        } else {
            Ok(snapshot.time)
        };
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
    /// Judges one group, given oldest first. It never removes all of it.
    pub fn apply_by_arrival(
        &self,
        group: &[&SnapshotFile],
        arrivals: &Arrivals,
        now: Time,
        zone: &TimeZone,
    ) -> Vec<Verdict> {
        let mut verdicts: Vec<Verdict> = group.iter().copied().map(Verdict::undecided).collect();
        let mut dated = Vec::new();
        for verdict in verdicts.iter_mut().rev() {
            let time = counted_time(&verdict.snapshot, arrivals, now)
                .and_then(|time| time.timestamp().ok_or(KeepReason::OutsideCalendar));
            match time {
                Ok(time) => {
                    dated.push(Dated { time: time.to_zoned_datetime(zone.clone()), verdict })
                }
                Err(reason) => verdict.reasons.push(reason),
            }
        }
        dated.sort_by_key(|each| Reverse(each.time.timestamp()));

        self.with_days_for_keep_last().apply_rules(&mut dated, Pick::Oldest);
        if let Some(Dated { verdict, .. }) = dated.first_mut()
            && !verdict.is_kept()
        {
            verdict.reasons.push(KeepReason::LastToArrive);
        }
        keep_newest_complete(&mut dated);
        verdicts
    }

    /// A client can send N snapshots in a moment, so `--keep-last N` keeps at least N days too.
    fn with_days_for_keep_last(&self) -> Self {
        let is_last_or_daily = |period: Period| matches!(period, Period::Last | Period::Daily);
        let counts = self.counts.iter().filter(|(period, _)| is_last_or_daily(*period));
        let days = counts.map(|(_, count)| *count).max();
        let mut policy = self.clone();
        policy.counts.retain(|(period, _)| *period != Period::Daily);
        policy.counts.extend(days.map(|days| (Period::Daily, days)));
        policy
    }
}
