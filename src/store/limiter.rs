//! A rate limit that threads share.

use std::num::NonZeroU64;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// Sleeps overshoot; letting a thread catch up by this much keeps the rate near its limit.
const CATCH_UP: Duration = Duration::from_millis(20);
const SLICES_PER_SECOND: u64 = 50;

/// A limit on bytes per second. Threads book one short slice at a time, so they take turns, and a
/// lease never waits behind a whole pack.
#[derive(Debug)]
pub struct RateLimiter {
    bytes_per_second: Option<NonZeroU64>,
    booked_until: Mutex<Instant>,
    bytes_booked: Arc<AtomicU64>,
}

impl RateLimiter {
    /// It adds all that is booked to `bytes_booked`.
    pub fn new(bytes_per_second: Option<NonZeroU64>, bytes_booked: Arc<AtomicU64>) -> Self {
        Self { bytes_per_second, booked_until: Mutex::new(Instant::now()), bytes_booked }
    }

    pub fn is_limited(&self) -> bool {
        self.bytes_per_second.is_some()
    }

    pub fn bytes_booked(&self) -> u64 {
        self.bytes_booked.load(Ordering::Relaxed)
    }

    /// How many bytes to book at once: at least 1, and otherwise no more than `most`.
    pub fn slice(&self, most: usize) -> usize {
        let slice = self.bytes_per_second.map_or(u64::MAX, |rate| rate.get() / SLICES_PER_SECOND);
        usize::try_from(slice).unwrap_or(most).min(most).max(1)
    }

    /// Books `bytes`, and returns how long to wait before moving them.
    pub fn book(&self, bytes: usize) -> Duration {
        self.bytes_booked.fetch_add(bytes as u64, Ordering::Relaxed);
        let Some(rate) = self.bytes_per_second else { return Duration::ZERO };
        let mut until = self.booked_until.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        let start = (*until).max(now.checked_sub(CATCH_UP).unwrap_or(now));
        *until = start + Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
        until.saturating_duration_since(now)
    }
}
