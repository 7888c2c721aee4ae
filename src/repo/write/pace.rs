//! Chooses how hard to compress, from how long the store will be busy with what it has been given.
//!
//! Harder compression is free as long as the next pack is ready before the store runs dry. So the
//! level rises while packs wait for the link, and falls when the link would have to wait for them.

use std::time::{Duration, Instant};

use crate::repo::{Compression, PACK_BYTES};

/// One level that `auto` may use.
#[derive(Clone, Copy)]
pub(super) struct Effort {
    pub compression: Compression,
    /// About how many times as long as the first it takes to fill a pack with source code.
    cost: f64,
}

const EFFORTS: [Effort; 4] = [
    Effort { compression: Compression::Auto, cost: 1.0 },
    Effort { compression: Compression::Raised(5), cost: 3.5 },
    Effort { compression: Compression::Raised(9), cost: 7.5 },
    Effort { compression: Compression::Raised(12), cost: 13.0 },
];
/// The first pack is this small and each next one twice as large, so that the link shows its speed
/// before much has been compressed. Prune does not yet take such a pack for a small one.
const FIRST_PACK_BYTES: usize = PACK_BYTES / 4;
/// How much of the time that a frame took goes into the estimate for the next.
const WEIGHT_OF_LATEST_FRAME: f64 = 0.2;

/// How many bytes the store had sent at some time.
#[derive(Clone, Copy)]
pub(super) struct LinkReading {
    pub time: Instant,
    pub bytes_sent: u64,
}

/// What one writer has seen of its link and of its own speed.
pub(super) struct Pace {
    threads: usize,
    /// The size at which the open pack is handed over.
    pub pack_bytes: usize,
    /// The size of the packs that have been handed over, and are not yet stored.
    bytes_under_way: u64,
    /// From when the link last became busy, or last finished a pack.
    mark: LinkReading,
    /// How long it had been busy before the mark, and what it had sent in that time.
    busy_before: Duration,
    sent_before: u64,
    /// What one thread takes for a compressed byte at the least effort.
    seconds_per_byte: Option<f64>,
}

impl Pace {
    pub fn new(threads: usize, now: LinkReading) -> Self {
        Self {
            threads,
            pack_bytes: FIRST_PACK_BYTES,
            bytes_under_way: 0,
            mark: now,
            busy_before: Duration::ZERO,
            sent_before: 0,
            seconds_per_byte: None,
        }
    }

    pub fn note_handed_over(&mut self, len: usize, now: LinkReading) {
        if self.bytes_under_way == 0 {
            self.mark = now;
        }
        self.bytes_under_way += len as u64;
        self.pack_bytes = PACK_BYTES.min(2 * self.pack_bytes);
    }

    pub fn note_stored(&mut self, len: usize, now: LinkReading) {
        self.bytes_under_way -= len as u64;
        self.busy_before += now.time - self.mark.time;
        self.sent_before += now.bytes_sent - self.mark.bytes_sent;
        self.mark = now;
    }

    pub fn note_frame(&mut self, effort: Effort, took: Duration, compressed_len: usize) {
        let latest = took.as_secs_f64() / effort.cost / compressed_len as f64;
        let before = self.seconds_per_byte.unwrap_or(latest);
        self.seconds_per_byte = Some(before + WEIGHT_OF_LATEST_FRAME * (latest - before));
    }

    /// How long the link will take for what is under way, at its speed so far.
    fn seconds_until_dry(&self, now: LinkReading) -> f64 {
        let sent_since_mark = now.bytes_sent - self.mark.bytes_sent;
        let unsent = self.bytes_under_way.saturating_sub(sent_since_mark);
        let busy = self.busy_before + (now.time - self.mark.time);
        // Until its first bytes have left, a fast link must not pass for a dead one.
        let sent = (self.sent_before + sent_since_mark).max(64 << 10);
        unsent as f64 * busy.as_secs_f64() / sent as f64
    }

    /// The most effort with which a whole pack is filled before the link runs dry.
    pub fn effort(&self, now: LinkReading) -> Effort {
        let Some(seconds_per_byte) = self.seconds_per_byte else { return EFFORTS[0] };
        let least_to_fill = seconds_per_byte * self.pack_bytes as f64 / self.threads as f64;
        let until_dry = self.seconds_until_dry(now);
        let is_in_time = |effort: &Effort| effort.cost * least_to_fill < until_dry;
        EFFORTS.into_iter().rfind(is_in_time).unwrap_or(EFFORTS[0])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    #[test]
    fn the_level_follows_the_time_that_the_link_has_work_for() {
        let start = Instant::now();
        let at = |milliseconds: u64, sent: usize| LinkReading {
            time: start + Duration::from_millis(milliseconds),
            bytes_sent: sent as u64,
        };
        let mut pace = Pace::new(2, at(0, 0));
        // Two threads fill a pack of 8 MiB in 0.1 s, and a whole one in 0.2 s.
        pace.note_frame(EFFORTS[0], Duration::from_millis(25), MIB);
        assert_eq!(pace.effort(at(5000, 0)).compression, Compression::Auto);

        pace.note_handed_over(4 * MIB, at(5000, 0));
        assert_eq!(pace.effort(at(5010, MIB)).compression, Compression::Auto);
        assert_eq!(pace.effort(at(5500, MIB)).compression, Compression::Raised(12));
        assert_eq!(pace.effort(at(6200, 12 * MIB / 5)).compression, Compression::Raised(9));
        assert_eq!(pace.effort(at(6990, 4 * MIB)).compression, Compression::Auto);
        pace.note_stored(4 * MIB, at(7000, 4 * MIB));

        // The minute in which the link had nothing to do says nothing of its speed.
        pace.note_handed_over(MIB + MIB / 2, at(67_000, 4 * MIB));
        assert_eq!(pace.effort(at(67_000, 4 * MIB)).compression, Compression::Raised(5));
    }
}
