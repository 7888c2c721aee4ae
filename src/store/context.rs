//! What all requests to one store share: rate limits, time-outs and the request to stop.

use std::collections::HashSet;
use std::fmt::Display;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::limiter::RateLimiter;
use super::{StoreError, StoreErrorKind, StoreOptions, StoreResult};
use crate::error::Cancelled;
use crate::runtime::Cancel;
use crate::runtime::parallel::lock;

const STALL_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_FOR: Duration = Duration::from_secs(300);

/// A server that has never answered is more likely mistyped than busy. The wait outlasts the five
/// seconds that a resolver gives a dead name server.
const FIRST_STALL_TIMEOUT: Duration = Duration::from_secs(8);
const FIRST_RETRY_FOR: Duration = Duration::from_secs(2);

/// How long an operation may go on after a request to stop. A lease can still be released in it.
const TIME_TO_STOP: Duration = Duration::from_secs(2);

/// How often a waiting thread looks at the clock and the request to stop.
pub const TICK: Duration = Duration::from_millis(50);

/// The limits and the state that all requests to one store share.
pub struct StoreContext {
    pub upload: RateLimiter,
    pub download: RateLimiter,
    pub cancel: Cancel,
    options: StoreOptions,
    answered: AtomicBool,
    warned: Mutex<HashSet<String>>,
}

impl StoreContext {
    pub fn new(options: &StoreOptions) -> StoreResult<Self> {
        let zero = |what| StoreError::new(StoreErrorKind::Other, format!("{what} must be above 0"));
        let limiter = |limit: Option<u64>, what, counter| match limit {
            Some(0) => Err(zero(what)),
            _ => Ok(RateLimiter::new(limit.and_then(NonZeroU64::new), counter)),
        };
        if options.stall_timeout == Some(Duration::ZERO) {
            return Err(zero("the stall time-out"));
        }
        Ok(Self {
            upload: limiter(options.limit_upload, "the upload limit", options.bytes_sent.clone())?,
            download: limiter(
                options.limit_download,
                "the download limit",
                options.bytes_received.clone(),
            )?,
            cancel: options.cancel.clone(),
            options: options.clone(),
            answered: AtomicBool::new(false),
            warned: Mutex::default(),
        })
    }

    pub fn root_certificates(&self) -> &[PathBuf] {
        &self.options.root_certificates
    }

    pub fn aws_variables(&self) -> &[(String, String)] {
        &self.options.aws
    }

    pub fn is_limited(&self) -> bool {
        self.upload.is_limited() || self.download.is_limited()
    }

    pub fn note_answer(&self) {
        self.answered.store(true, Ordering::Relaxed);
    }

    pub fn has_answered(&self) -> bool {
        self.answered.load(Ordering::Relaxed)
    }

    /// The time-out for a server that is known to be there, or for a person at a prompt.
    pub fn full_stall_timeout(&self) -> Duration {
        self.options.stall_timeout.unwrap_or(STALL_TIMEOUT)
    }

    pub fn stall_timeout(&self) -> Duration {
        let default = if self.has_answered() { STALL_TIMEOUT } else { FIRST_STALL_TIMEOUT };
        self.options.stall_timeout.unwrap_or(default)
    }

    pub fn retry_for(&self) -> Duration {
        let wanted = self.options.retry_for.unwrap_or(RETRY_FOR);
        if self.has_answered() { wanted } else { wanted.min(FIRST_RETRY_FOR) }
    }

    pub fn warn(&self, message: &str) {
        if let Some(warn) = &self.options.warn {
            warn(message);
        }
    }

    /// Warns of something that every write would find again.
    pub fn warn_once(&self, message: &str) {
        let is_new = lock(&self.warned).insert(message.to_owned());
        if is_new {
            self.warn(message);
        }
    }
}

/// One operation's view of the request to stop.
pub struct StopTimer {
    context: Arc<StoreContext>,
    noticed: OnceLock<Instant>,
}

impl StopTimer {
    pub fn new(context: &Arc<StoreContext>) -> Self {
        Self { context: context.clone(), noticed: OnceLock::new() }
    }

    pub fn check(&self) -> Result<(), Cancelled> {
        let over = self.context.cancel.is_requested()
            && self.noticed.get_or_init(Instant::now).elapsed() > TIME_TO_STOP;
        if over { Err(Cancelled) } else { Ok(()) }
    }

    /// Blocks until `limiter` lets `bytes` pass.
    pub fn pass(&self, limiter: &RateLimiter, mut bytes: usize) -> Result<(), Cancelled> {
        while bytes > 0 {
            self.check()?;
            let slice = limiter.slice(bytes);
            std::thread::sleep(limiter.book(slice));
            bytes -= slice;
        }
        Ok(())
    }
}

pub fn stalled(timeout: Duration) -> StoreError {
    StoreError::new(StoreErrorKind::Transient, format!("the server stalled for {timeout:?}"))
}

/// The warning for a store that has no `fsync`.
pub fn cannot_sync(place: impl Display) -> String {
    format!("{place} cannot sync files: a power cut there can lose recent writes")
}

/// Makes a server's words fit for one line of a terminal.
pub fn printable(text: &str) -> String {
    let words = text.split(|c: char| c.is_control() || c == ' ').filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ").chars().take(2000).collect()
}
