//! Which snapshots a policy keeps, and why.

mod by_arrival;

use std::cmp::Reverse;
use std::fmt;

use jiff::tz::TimeZone;
use jiff::{Span, ZonedDateTime};

use super::{GroupKey, SnapshotFile, TagSet};
use crate::common::Time;
use crate::error::{Result, refused};
use crate::repo::Arrivals;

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

/// A snapshot that the rules count, and the time at which they do.
struct Dated<'a> {
    time: ZonedDateTime,
    verdict: &'a mut Verdict,
}

/// A snapshot, and then those that `rewrite` has saved beside it. Together they fill one slot.
struct Family<'a> {
    /// Never empty.
    members: Vec<Dated<'a>>,
    /// The position of the member with the earliest time, which is that of the family.
    earliest: usize,
}

impl Family<'_> {
    fn time(&self) -> &ZonedDateTime {
        &self.members[self.earliest].time
    }

    fn is_partial(&self) -> bool {
        self.members[0].verdict.snapshot.is_partial()
    }

    fn has_kept_head(&self) -> bool {
        self.members[0].verdict.is_kept()
    }

    fn keep_all(&mut self, reason: KeepReason) {
        for member in &mut self.members {
            member.verdict.reasons.push(reason);
        }
    }

    /// A forged snapshot can pose as the head, but it cannot arrive first.
    fn keep_head(&mut self, reason: KeepReason) {
        self.members[0].verdict.reasons.push(reason);
        if self.earliest != 0 {
            self.members[self.earliest].verdict.reasons.push(reason);
        }
    }
}

/// The time at which the rules count a snapshot, or else why it is kept without being counted.
fn counted_time(
    snapshot: &SnapshotFile,
    arrivals: Option<&Arrivals>,
    now: Time,
    zone: &TimeZone,
) -> Result<ZonedDateTime, KeepReason> {
    if snapshot.is_in_future(now) {
        return Err(KeepReason::InFuture);
    }
    let time = match arrivals {
        Some(arrivals) => by_arrival::counted_time(snapshot, arrivals, now)?,
        None => snapshot.time,
    };
    let time = time.timestamp().ok_or(KeepReason::OutsideCalendar)?;
    Ok(time.to_zoned_datetime(zone.clone()))
}

/// Gathers `dated`, which comes in the snapshots' own order from the newest, into families. They
/// come newest first too, by the time that counts.
fn into_families(dated: Vec<Dated<'_>>) -> Vec<Family<'_>> {
    let mut families: Vec<Family<'_>> = Vec::new();
    for next in dated {
        let is_beside =
            |newer: &Dated<'_>| next.verdict.snapshot.is_rewritten_beside(&newer.verdict.snapshot);
        match families.last_mut() {
            Some(family) if family.members.last().is_some_and(is_beside) => {
                if next.time < *family.time() {
                    family.earliest = family.members.len();
                }
                family.members.push(next);
            }
            _ => families.push(Family { members: vec![next], earliest: 0 }),
        }
    }
    families.sort_by_key(|family| Reverse(family.time().timestamp()));
    families
}

/// Which snapshot stands for a period.
#[derive(Clone, Copy)]
enum Pick {
    Newest,
    /// If that one is partial, the oldest complete one too, which is mostly its second try.
    Oldest,
}

/// Keeps one snapshot of each of the first `count` periods. `families` come newest first.
fn keep_one_per_period(
    families: &mut [Family<'_>],
    period: Period,
    count: u64,
    pick: Pick,
    reason: KeepReason,
) {
    let periods =
        families.chunk_by_mut(|newer, older| period.holds_both(newer.time(), older.time()));
    for in_period in periods.take(count.try_into().unwrap_or(usize::MAX)) {
        let oldest = in_period.len() - 1;
        match (period, pick) {
            (Period::Last, _) => in_period[0].keep_all(reason),
            (_, Pick::Newest) => in_period[0].keep_head(reason),
            (_, Pick::Oldest) => {
                in_period[oldest].keep_head(reason);
                let complete = in_period.iter().rposition(|family| !family.is_partial());
                if let Some(complete) = complete.filter(|&complete| complete != oldest) {
                    in_period[complete].keep_head(reason);
                }
            }
        }
    }
}

/// Keeps the newest complete snapshot if all newer ones are partial. `families` come newest first.
fn keep_newest_complete(families: &mut [Family<'_>]) {
    let newest_complete = families.iter().position(|family| !family.is_partial());
    if let Some(position) = newest_complete
        && position > 0
        && !families[position].has_kept_head()
    {
        families[position].keep_head(KeepReason::NewestComplete);
    }
}

/// How many of `families`, which come newest first, lie within `span` before the newest.
fn count_within(families: &[Family<'_>], span: Span) -> usize {
    match families.first().and_then(|newest| newest.time().checked_sub(span).ok()) {
        Some(cutoff) => families.iter().take_while(|family| *family.time() > cutoff).count(),
        None => families.len(),
    }
}

impl Policy {
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty() && self.within.is_empty() && self.tags.is_empty()
    }

    /// Judges one group, given oldest first. With `arrivals` it goes by the store's clock. A policy
    /// that would keep none of the snapshots that it counts is an error.
    pub fn apply(
        &self,
        key: &GroupKey,
        group: &[&SnapshotFile],
        arrivals: Option<&Arrivals>,
        now: Time,
        zone: &TimeZone,
    ) -> Result<Vec<Verdict>> {
        let mut verdicts: Vec<Verdict> = group.iter().copied().map(Verdict::undecided).collect();
        let mut dated = Vec::new();
        for verdict in verdicts.iter_mut().rev() {
            match counted_time(&verdict.snapshot, arrivals, now, zone) {
                Ok(time) => dated.push(Dated { time, verdict }),
                Err(reason) => verdict.reasons.push(reason),
            }
        }
        let mut families = into_families(dated);
        match arrivals {
            Some(_) => self.with_days_for_keep_last().apply_rules(&mut families, Pick::Oldest),
            None => self.apply_rules(&mut families, Pick::Newest),
        }

        let mut counted = families.iter().flat_map(|family| &family.members);
        if !families.is_empty() && !counted.any(|member| member.verdict.is_kept()) {
            return refused(format!(
                "this policy would remove every snapshot of {key}, so nothing was removed; check the \
                 --keep options, or forget snapshots by id"
            ));
        }
        if arrivals.is_some()
            && let Some(newest) = families.first_mut()
            && !newest.has_kept_head()
        {
            newest.keep_head(KeepReason::LastToArrive);
        }
        keep_newest_complete(&mut families);
        Ok(verdicts)
    }

    fn apply_rules(&self, families: &mut [Family<'_>], pick: Pick) {
        for &(period, count) in &self.counts {
            keep_one_per_period(families, period, count, pick, KeepReason::Count(period));
        }
        for &(period, span) in &self.within {
            let within = count_within(families, span);
            let reason = KeepReason::Within(period, span);
            keep_one_per_period(&mut families[..within], period, u64::MAX, pick, reason);
        }
        for Dated { verdict, .. } in families.iter_mut().flat_map(|family| &mut family.members) {
            if self.tags.iter().any(|tags| tags.matches(&verdict.snapshot)) {
                verdict.reasons.push(KeepReason::Tag);
            }
        }
    }
}
