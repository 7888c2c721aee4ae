//! How much parity a repository keeps.

use std::fmt;
use std::ops::RangeInclusive;

use crate::parse::Amount;

const WHOLE: u32 = 10_000;
const ALLOWED: RangeInclusive<u32> = 10..=5_000;
/// A small pack gets more than its share. It is often the one that holds a snapshot's folders.
const LEAST_SHARDS: usize = 4;

/// The size of a pack's parity against its own, in hundredths of a percent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parity(u32);

impl Parity {
    pub fn from_hundredths(hundredths: u32) -> Option<Self> {
        ALLOWED.contains(&hundredths).then_some(Self(hundredths))
    }

    pub fn hundredths(self) -> u32 {
        self.0
    }

    pub fn percent(self) -> f64 {
        f64::from(self.0) / 100.0
    }

    /// Parses a percentage, or `off`.
    pub fn parse(text: &str) -> Result<Option<Self>, String> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(None);
        }
        let parity = match Amount::parse(text) {
            Ok(Amount::Percent(percent)) => Self::from_hundredths((percent * 100.0).round() as u32),
            _ => None,
        };
        match parity {
            Some(parity) => Ok(Some(parity)),
            None => Err(format!(
                "{text:?} is neither `off` nor a percentage from 0.1% to 50%, such as 2%"
            )),
        }
    }

    /// About the parity that goes with so many bytes of packs.
    pub fn of(self, bytes: u64) -> u64 {
        bytes / u64::from(WHOLE) * u64::from(self.0)
    }

    pub(super) fn shards_for(self, data_shards: usize) -> usize {
        let share = (data_shards * self.0 as usize).div_ceil(WHOLE as usize);
        share.max(LEAST_SHARDS.min(data_shards))
    }
}

impl fmt::Display for Parity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", self.percent())
    }
}
