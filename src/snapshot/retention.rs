//! Which snapshots a policy keeps, and why.

use std::collections::BTreeMap;

use jiff::tz::TimeZone;
use jiff::{Span, ZonedDateTime};

use super::{Saved, Snapshot, TagSet};
use crate::error::{Result, refused};
use crate::text::Text;
use crate::time::Time;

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
        ["last", "hourly", "daily", "weekly", "monthly", "yearly"][self as usize]
    }

    /// Equal for moments in the same period.
    fn slot(self, time: &ZonedDateTime, position: usize) -> (i64, i64) {
        let (year, week) = (i64::from(time.year()), time.date().iso_week_date());
        let day = year * 400 + i64::from(time.day_of_year());
        match self {
            Self::Last => (position as i64, 0),
            // With the offset, the hour that repeats when the clocks go back counts twice.
            Self::Hourly => (day * 24 + i64::from(time.hour()), time.offset().seconds().into()),
            Self::Daily => (day, 0),
            Self::Weekly => (week.year().into(), week.week().into()),
            Self::Monthly => (year, time.month().into()),
            Self::Yearly => (year, 0),
        }
    }
}

/// A snapshot stays if any rule keeps it.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// The newest snapshot of each of this many periods that have one.
    pub counts: Vec<(Period, u64)>,
    /// The newest snapshot of each period within this span before the newest snapshot.
    pub within: Vec<(Period, Span)>,
    pub tags: Vec<TagSet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupBy {
    pub host: bool,
    pub paths: bool,
    pub tags: bool,
}

impl Default for GroupBy {
    fn default() -> Self {
        Self { host: true, paths: true, tags: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupKey {
    pub host: Option<Text>,
    pub paths: Option<Vec<Text>>,
    pub tags: Option<Vec<Text>>,
}

impl std::fmt::Display for GroupKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let list =
            |items: &[Text]| items.iter().map(Text::to_string).collect::<Vec<_>>().join(", ");
        let parts = [
            self.host.as_ref().map(|host| format!("host {host}")),
            self.paths.as_ref().map(|paths| format!("paths {}", list(paths))),
            self.tags.as_ref().map(|tags| format!("tags [{}]", list(tags))),
        ];
        let parts: Vec<String> = parts.into_iter().flatten().collect();
        f.write_str(&if parts.is_empty() { "all snapshots".to_owned() } else { parts.join("; ") })
    }
}

impl GroupBy {
    pub fn key(self, snapshot: &Snapshot) -> GroupKey {
        let sorted = |mut items: Vec<Text>| {
            items.sort();
            items
        };
        GroupKey {
            host: self.host.then(|| snapshot.hostname.clone()),
            paths: self.paths.then(|| sorted(snapshot.paths().cloned().collect())),
            tags: self.tags.then(|| sorted(snapshot.tags.clone())),
        }
    }

    pub fn group<'a>(
        self,
        snapshots: impl IntoIterator<Item = &'a Saved>,
    ) -> BTreeMap<GroupKey, Vec<&'a Saved>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        snapshots
            .into_iter()
            .for_each(|saved| groups.entry(self.key(saved)).or_default().push(saved));
        groups
    }
}

#[derive(Clone, Debug)]
pub struct Verdict {
    pub saved: Saved,
    /// Why it stays. With none, it goes.
    pub reasons: Vec<String>,
}

impl Policy {
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty() && self.within.is_empty() && self.tags.is_empty()
    }

    /// Judges one group, given oldest first. A policy that would keep none of it is an error.
    pub fn apply(
        &self,
        key: &GroupKey,
        group: &[&Saved],
        now: Time,
        zone: &TimeZone,
    ) -> Result<Vec<Verdict>> {
        let mut verdicts: Vec<Verdict> = group
            .iter()
            .map(|&saved| Verdict { saved: saved.clone(), reasons: Vec::new() })
            .collect();
        // Newest first, and only those with a believable date.
        let mut dated: Vec<(ZonedDateTime, &mut Verdict)> = Vec::new();
        for verdict in verdicts.iter_mut().rev() {
            match verdict.saved.time.timestamp().filter(|_| !verdict.saved.is_in_future(now)) {
                Some(time) => dated.push((time.to_zoned_datetime(zone.clone()), verdict)),
                None if verdict.saved.is_in_future(now) => {
                    verdict.reasons.push("dated in the future".into())
                }
                None => verdict.reasons.push("dated outside the calendar".into()),
            }
        }
        let Some(newest) = dated.first().map(|(time, _)| time.clone()) else { return Ok(verdicts) };

        let counted = self
            .counts
            .iter()
            .map(|&(period, count)| (period, count, None, period.name().to_owned()));
        let timed = self.within.iter().map(|&(period, span)| {
            let name =
                if period == Period::Last { String::new() } else { format!("{} ", period.name()) };
            (period, u64::MAX, newest.checked_sub(span).ok(), format!("{name}within {span:#}"))
        });
        for (period, mut left, cutoff, reason) in counted.chain(timed) {
            let mut filled = None;
            for (position, (time, verdict)) in dated.iter_mut().enumerate() {
                let slot = Some(period.slot(time, position));
                if left > 0
                    && slot != filled
                    && cutoff.as_ref().is_none_or(|cutoff| *time > *cutoff)
                {
                    verdict.reasons.push(reason.clone());
                    (filled, left) = (slot, left - 1);
                }
            }
        }
        for (_, verdict) in &mut dated {
            if self.tags.iter().any(|tags| tags.matches(&verdict.saved)) {
                verdict.reasons.push("tag".into());
            }
        }
        if dated.iter().all(|(_, verdict)| verdict.reasons.is_empty()) {
            return refused(format!(
                "this policy would remove every snapshot of {key}, so nothing was removed; check the \
                 --keep options, or forget snapshots by id"
            ));
        }
        // If the newest snapshots are all partial, the last complete one may be the only copy of something.
        if let Some(at @ 1..) = dated.iter().position(|(_, verdict)| !verdict.saved.is_partial())
            && dated[at].1.reasons.is_empty()
        {
            dated[at].1.reasons.push("newest complete".into());
        }
        Ok(verdicts)
    }
}
