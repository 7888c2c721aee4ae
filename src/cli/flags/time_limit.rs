//! The flags that end a backup before it has finished.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use seqbak::internal::Time;

use crate::cli::session::Session;
use crate::cli::values::{parse_max_duration, parse_time_of_day};

#[derive(Args, Default)]
pub struct TimeLimitArgs {
    /// Stop after this long, such as 6h, with a checkpoint and exit code 4; the next run goes on from there
    #[arg(long, value_name = "TIME", value_parser = parse_max_duration)]
    max_duration: Option<Duration>,
    /// The same at this local time of day, such as 07:00
    #[arg(long, value_name = "HH:MM", value_parser = parse_time_of_day)]
    stop_at: Option<civil::Time>,
}

/// The first moment after `start` at which the clocks of `zone` show `time`.
fn next_occurrence(time: civil::Time, start: Timestamp, zone: &TimeZone) -> Result<Timestamp> {
    let today = zone.to_datetime(start).date();
    let on = |day: civil::Date| zone.to_timestamp(day.to_datetime(time));
    let moment = on(today)?;
    Ok(if moment > start { moment } else { on(today.tomorrow()?)? })
}

impl TimeLimitArgs {
    /// When a backup that begins now is to stop.
    pub fn time_limit(&self, session: &Session) -> Result<Option<Time>> {
        let profile = &session.profile;
        let mut limits = Vec::new();
        if let Some(duration) = self.max_duration.or(profile.max_duration) {
            limits.push(Timestamp::now().checked_add(duration)?);
        }
        if let Some(time) = self.stop_at.or(profile.stop_at) {
            // A hook or an earlier profile that has run past that time must not gain it another day.
            limits.push(next_occurrence(time, session.started, &session.time_zone()?)?);
        }
        Ok(limits.into_iter().min().map(Time::from))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_of_day_is_the_next_one_even_when_the_clocks_change() {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        for (start, time, expected) in [
            ("2026-01-10T01:00Z", "07:00", "2026-01-10T06:00Z"),
            ("2026-01-10T21:00Z", "07:00", "2026-01-11T06:00Z"),
            ("2026-01-10T06:00Z", "07:00", "2026-01-11T06:00Z"),
            ("2026-03-28T21:00Z", "07:00", "2026-03-29T05:00Z"),
            // That night has no half past two.
            ("2026-03-28T21:00Z", "02:30", "2026-03-29T01:30Z"),
        ] {
            let time = parse_time_of_day(time).unwrap();
            let found = next_occurrence(time, start.parse().unwrap(), &zone).unwrap();
            assert_eq!(found, expected.parse().unwrap(), "{start} {time}");
        }
    }
}
