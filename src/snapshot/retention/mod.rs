//! Which snapshots a policy keeps, and why.

mod by_arrival;

use std::fmt;

use jiff::tz::TimeZone;
use jiff::{Span, ZonedDateTime};

use super::{GroupKey, SnapshotFile, TagSet};
use crate::common::Time;
use crate::error::{Result, refused};

/// A length of time in which a rule keeps one snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    /// Each snapshot is a period of its own.
    Last,
    Hourly,
    Daily,
    Weekly,
    Monthly,
    Yearly,
}

impl Period {
    fn name(self) -> &'static str {
        match self {
            Self::Last => "last",
            Self::Hourly => "hourly",
            Self::Daily => "daily",
            Self::Weekly => "weekly",
            Self::Monthly => "monthly",
            Self::Yearly => "yearly",
        }
    }

    /// Whether two moments lie in the same period.
    fn holds_both(self, one: &ZonedDateTime, other: &ZonedDateTime) -> bool {
        let week = |time: &ZonedDateTime| {
            let date = time.date().iso_week_date();
            (date.year(), date.week())
        };
        let same_year = one.year() == other.year();
        let same_day = one.date() == other.date();
        match self {
            Self::Last => false,
            // With the offset, the hour that repeats when the clocks go back counts twice.
            Self::Hourly => {
                same_day && one.hour() == other.hour() && one.offset() == other.offset()
            }
            Self::Daily => same_day,
            Self::Weekly => week(one) == week(other),
            Self::Monthly => same_year && one.month() == other.month(),
            Self::Yearly => same_year,
        }
    }
}

/// The rules that say which snapshots to keep. A snapshot stays if any rule keeps it.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// The newest snapshot of each of this many periods that have one.
    pub counts: Vec<(Period, u64)>,
    /// The newest snapshot of each period within this span before the newest snapshot.
    pub within: Vec<(Period, Span)>,
    pub tags: Vec<TagSet>,
}

/// Why a snapshot is kept.
#[derive(Clone, Copy, Debug)]
pub enum KeepReason {
    /// It is the newest of its period, for a rule such as `--keep-daily`.
    Count(Period),
    /// The same for a rule such as `--keep-within-daily`.
    Within(Period, Span),
    Tag,
    /// All newer snapshots are partial, so it may be the only copy of something.
    NewestComplete,
    InFuture,
    OutsideCalendar,
    /// This and the next two are only for retention by the store's clock.
    ArrivedLately,
    /// Of those that the rules count.
    LastToArrive,
    DateDiffersFromArrival,
}

impl fmt::Display for KeepReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(period) => f.write_str(period.name()),
            Self::Within(Period::Last, span) => write!(f, "within {span:#}"),
            Self::Within(period, span) => write!(f, "{} within {span:#}", period.name()),
            Self::Tag => f.write_str("tag"),
            Self::NewestComplete => f.write_str("newest complete"),
            Self::InFuture => f.write_str("dated in the future"),
            Self::OutsideCalendar => f.write_str("dated outside the calendar"),
            Self::ArrivedLately => f.write_str("arrived within a day"),
            Self::LastToArrive => f.write_str("newest before those"),
            Self::DateDiffersFromArrival => f.write_str("not dated as it arrived"),
        }
    }
}

/// What a policy has decided for one snapshot.
#[derive(Clone, Debug)]
pub struct Verdict {
    pub snapshot: SnapshotFile,
    /// Why it stays. With none, it goes.
    pub reasons: Vec<KeepReason>,
}

impl Verdict {
    fn undecided(snapshot: &SnapshotFile) -> Self {
        Self { snapshot: snapshot.clone(), reasons: Vec::new() }
    }

    pub fn is_kept(&self) -> bool {
        !self.reasons.is_empty()
    }
}

/// The verdict on a snapshot whose date is believable.
struct Dated<'a> {
    time: ZonedDateTime,
    verdict: &'a mut Verdict,
}

/// Which snapshot stands for a period.
#[derive(Clone, Copy)]
enum Pick {
    Newest,
    Oldest,
}

/// Keeps one snapshot of each of the first `count` periods. `dated` comes newest first.
fn keep_one_per_period(
    dated: &mut [Dated<'_>],
    period: Period,
    count: u64,
    pick: Pick,
    reason: KeepReason,
) {
    let count_as_one = |newer: &Dated<'_>, older: &Dated<'_>| {
        period.holds_both(&newer.time, &older.time)
            || older.verdict.snapshot.is_rewritten_beside(&newer.verdict.snapshot)
    };
    for in_period in dated.chunk_by_mut(count_as_one).take(count.try_into().unwrap_or(usize::MAX)) {
        let picked = match (period, pick) {
            (Period::Last, _) => 0..in_period.len(),
            (_, Pick::Newest) => 0..1,
            (_, Pick::Oldest) => in_period.len() - 1..in_period.len(),
        };
        in_period[picked].iter_mut().for_each(|each| each.verdict.reasons.push(reason));
    }
}

/// Keeps the newest complete snapshot if all newer ones are partial. `dated` comes newest first.
fn keep_newest_complete(dated: &mut [Dated<'_>]) {
    let newest_complete = dated.iter().position(|each| !each.verdict.snapshot.is_partial());
    if let Some(position) = newest_complete
        && position > 0
        && !dated[position].verdict.is_kept()
    {
        dated[position].verdict.reasons.push(KeepReason::NewestComplete);
    }
}

/// How many of `dated`, which comes newest first, lie within `span` before the newest.
fn count_within(dated: &[Dated<'_>], span: Span) -> usize {
    match dated.first().and_then(|newest| newest.time.checked_sub(span).ok()) {
        Some(cutoff) => dated.iter().take_while(|each| each.time > cutoff).count(),
        None => dated.len(),
    }
}

impl Policy {
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty() && self.within.is_empty() && self.tags.is_empty()
    }

    /// Judges one group, given oldest first. A policy that would keep none of it is an error.
    pub fn apply(
        &self,
        key: &GroupKey,
        group: &[&SnapshotFile],
        now: Time,
        zone: &TimeZone,
    ) -> Result<Vec<Verdict>> {
        let mut verdicts: Vec<Verdict> = group.iter().copied().map(Verdict::undecided).collect();
        let mut dated = Vec::new();
        for verdict in verdicts.iter_mut().rev() {
            if verdict.snapshot.is_in_future(now) {
                verdict.reasons.push(KeepReason::InFuture);
            } else if let Some(time) = verdict.snapshot.time.timestamp() {
                dated.push(Dated { time: time.to_zoned_datetime(zone.clone()), verdict });
            } else {
                verdict.reasons.push(KeepReason::OutsideCalendar);
            }
        }

        self.apply_rules(&mut dated, Pick::Newest);
        if !dated.is_empty() && !dated.iter().any(|each| each.verdict.is_kept()) {
            return refused(format!(
                "this policy would remove every snapshot of {key}, so nothing was removed; check the \
                 --keep options, or forget snapshots by id"
            ));
        }
        keep_newest_complete(&mut dated);
        Ok(verdicts)
    }

    fn apply_rules(&self, dated: &mut [Dated<'_>], pick: Pick) {
        for &(period, count) in &self.counts {
            keep_one_per_period(dated, period, count, pick, KeepReason::Count(period));
        }
        for &(period, span) in &self.within {
            let within = count_within(dated, span);
            let reason = KeepReason::Within(period, span);
            keep_one_per_period(&mut dated[..within], period, u64::MAX, pick, reason);
        }
        for Dated { verdict, .. } in dated {
            if self.tags.iter().any(|tags| tags.matches(&verdict.snapshot)) {
                verdict.reasons.push(KeepReason::Tag);
            }
        }
    }
}
