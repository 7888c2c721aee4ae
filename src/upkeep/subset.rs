//! Chooses the packs that a check reads whole.

use crate::common::{SplitMix, Time};
use crate::parse::Amount;
use crate::repo::{PackId, ReadLog};

/// Which packs to read whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subset {
    /// The n-th of t parts, from 1. The parts are disjoint and cover all packs.
    Part(u64, u64),
    /// About this much, of those that have gone unread the longest.
    LongestUnread(Amount),
}

impl Subset {
    pub const ALL: Self = Self::Part(1, 1);

    pub fn parse(text: &str) -> Result<Self, String> {
        let Some((part, parts)) = text.split_once('/') else {
            return match Amount::parse(text)? {
                _ if text.trim().bytes().all(|byte| byte.is_ascii_digit()) => {
                    Err(format!("{text:?} is ambiguous; write it like 2/7, 5% or 10G"))
                }
                amount if amount.of(1) == 0 => Err("a subset of nothing checks nothing".into()),
                amount => Ok(Self::LongestUnread(amount)),
            };
        };
        match (part.trim().parse(), parts.trim().parse()) {
            (Ok(part @ 1..), Ok(parts)) if part <= parts => Ok(Self::Part(part, parts)),
            _ => Err(format!("{text:?} is not a part; write n/t, with n from 1 to t")),
        }
    }

    pub(super) fn choose(self, mut packs: Vec<(PackId, u64)>, log: &ReadLog) -> Vec<(PackId, u64)> {
        match self {
            Self::Part(part, parts) => packs.retain(|(id, _)| id.prefix() % parts == part - 1),
            Self::LongestUnread(amount) => {
                // Chance breaks ties, so that even checks without a cache read different packs.
                let seed = Time::now().as_nanoseconds() as u64;
                let lot = |id: &PackId| SplitMix(seed ^ id.prefix()).next_u64();
                packs.sort_by_cached_key(|(id, _)| (log.waiting_since(*id), lot(id)));
                let mut left = amount.of(packs.iter().map(|(_, size)| size).sum());
                packs.retain(|(_, size)| {
                    let wanted = left > 0;
                    left = left.saturating_sub(*size);
                    wanted
                });
            }
        }
        packs
    }
}
