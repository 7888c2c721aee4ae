//! A moment as file systems keep it, which may lie far outside any calendar.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// A moment, to the nanosecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    /// Since 1970, rounded down.
    pub seconds: i64,
    pub nanoseconds: u32,
}

const BILLION: i128 = 1_000_000_000;

impl Time {
    pub fn now() -> Self {
        Timestamp::now().into()
    }

    /// One nanosecond earlier.
    pub fn just_before(self) -> Self {
        match self.nanoseconds.checked_sub(1) {
            Some(nanoseconds) => Self { nanoseconds, ..self },
            None => Self { seconds: self.seconds.saturating_sub(1), nanoseconds: 999_999_999 },
        }
    }

    /// The moment this long after 1970. Its seconds must fit in 64 bits.
    pub fn from_nanoseconds(all: i128) -> Self {
        Self {
            seconds: all.div_euclid(BILLION) as i64,
            nanoseconds: all.rem_euclid(BILLION) as u32,
        }
    }

    pub fn as_nanoseconds(self) -> i128 {
        i128::from(self.seconds) * BILLION + i128::from(self.nanoseconds)
    }

    pub fn is_valid(self) -> bool {
        i128::from(self.nanoseconds) < BILLION
    }

    /// This moment in the calendar, or `None` outside the years 0 to 9999.
    pub fn timestamp(self) -> Option<Timestamp> {
        const YEAR_ZERO: i64 = -62_167_219_200 + 86_400;
        if self.seconds < YEAR_ZERO {
            return None;
        }
        Timestamp::new(self.seconds, i32::try_from(self.nanoseconds).ok()?).ok()
    }
}

impl From<Timestamp> for Time {
    fn from(timestamp: Timestamp) -> Self {
        Self::from_nanoseconds(timestamp.as_nanosecond())
    }
}

/// RFC 3339 in UTC, or `@seconds.nanoseconds` where that cannot express it.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.timestamp() {
            Some(timestamp) => timestamp.fmt(f),
            None => write!(f, "@{}.{:09}", self.seconds, self.nanoseconds),
        }
    }
}
