//! Sizes, shares and durations in their usual spellings. An unknown unit is an error.

use std::time::Duration;

use jiff::Span;

/// Splits off a leading decimal number and the letters after it.
fn number_and_unit(text: &str) -> Option<(&str, String, &str)> {
    let (number, rest) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_alphabetic()).unwrap_or(rest.len()));
    number.parse::<f64>().ok().map(|_| (number, unit.to_lowercase(), rest.trim_start()))
}

/// `number` times `unit`, exactly, rounded down.
fn scale(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(unit.into())? / divisor).try_into().ok()
}

/// Parses a size in bytes. `16K` and `16KiB` are 16,384 bytes; `16KB` is 16,000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let Some((number, unit, "")) = number_and_unit(text.trim()) else {
        return Err(format!(
            "{text:?} is not a size; write it like 4096, 16K, 16KiB or \"1.5 GB\""
        ));
    };
    let prefixed = || {
        let power = "kmgtp".find(unit.chars().next()?)? as u32 + 1;
        match &unit[1..] {
            "" | "i" | "ib" => Some(1024u64.pow(power)),
            "b" => Some(1000u64.pow(power)),
            _ => None,
        }
    };
    let factor = if matches!(&*unit, "" | "b" | "byte" | "bytes") { Some(1) } else { prefixed() };
    let factor = factor.ok_or_else(|| {
        format!("unknown unit in {text:?}; use K, M, G, T (as KiB: 1024) or KB, MB, GB, TB (1000)")
    })?;
    if factor == 1 && number.contains('.') {
        return Err(format!("{text:?} is not a whole number of bytes; add a unit"));
    }
    scale(number, factor).ok_or_else(|| format!("{text:?} is too large"))
}

/// A size, or a share of some whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Amount {
    Bytes(u64),
    Percent(f64),
}

impl Amount {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.trim().strip_suffix('%').map(|number| number.trim().parse()) {
            Some(Ok(percent)) if (0.0..=100.0).contains(&percent) => Ok(Self::Percent(percent)),
            Some(_) => Err(format!("{text:?} is not a percentage from 0% to 100%")),
            None => parse_size(text).map(Self::Bytes),
        }
    }

    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (whole as f64 * percent / 100.0).ceil() as u64,
        }
    }
}

/// The (number, unit) terms of something like `1h 30m`.
fn terms(text: &str) -> Result<Vec<(&str, String)>, String> {
    let mut rest = text.trim();
    let mut terms = Vec::new();
    while terms.is_empty() || !rest.is_empty() {
        let (number, unit, after) = number_and_unit(rest)
            .ok_or_else(|| format!("{text:?} is not a duration; write it like 90s, 12h or 2w"))?;
        terms.push((number, unit));
        rest = after;
    }
    Ok(terms)
}

fn seconds_in(unit: &str) -> Option<u64> {
    match unit {
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60),
        "h" | "hr" | "hrs" | "hour" | "hours" => Some(3600),
        "d" | "day" | "days" => Some(86_400),
        "w" | "week" | "weeks" => Some(7 * 86_400),
        _ => None,
    }
}

/// A time to wait, in which `m` is minutes.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const CENTURY: u64 = 100 * 365 * 86_400 * 1000;
    let mut total: u64 = 0;
    for (number, unit) in terms(text)? {
        let milliseconds = if unit == "ms" || text.trim() == "0" {
            Some(1)
        } else {
            seconds_in(&unit).map(|seconds| seconds * 1000)
        };
        let milliseconds = milliseconds.ok_or_else(|| {
            format!("unknown or missing unit in {text:?}; use ms, s, m, h, d or w")
        })?;
        total = scale(number, milliseconds)
            .and_then(|term| total.checked_add(term))
            .filter(|&total| total <= CENTURY)
            .ok_or_else(|| format!("{text:?} is too long"))?;
    }
    Ok(Duration::from_millis(total))
}

/// A stretch of the calendar, in which `m` is months, as in restic's `--keep-within`.
pub fn parse_calendar_span(text: &str) -> Result<Span, String> {
    let mut years: i64 = 0;
    let mut months: i64 = 0;
    let mut days: i64 = 0;
    let mut seconds: i64 = 0;
    for (number, unit) in terms(text)? {
        let count: u32 = number
            .parse()
            .map_err(|_| format!("{text:?} needs whole numbers, as in 1y6m or 36h"))?;
        let (total, factor) = match (&*unit, seconds_in(&unit)) {
            ("y" | "yr" | "yrs" | "year" | "years", _) => (&mut years, 1),
            ("m" | "mo" | "month" | "months", _) => (&mut months, 1),
            (_, Some(length @ 86_400..)) => (&mut days, length / 86_400),
            (_, Some(length)) => (&mut seconds, length),
            _ => {
                return Err(format!(
                    "unknown or missing unit in {text:?}; use y, m (months), w, d, h or min"
                ));
            }
        };
        *total = total.saturating_add(i64::from(count) * factor as i64);
    }
    let span = || {
        let date = Span::new().try_years(years)?.try_months(months)?.try_days(days)?;
        date.try_hours(seconds / 3600)?.try_minutes(seconds / 60 % 60)?.try_seconds(seconds % 60)
    };
    span().map_err(|_| format!("{text:?} is too long"))
}
