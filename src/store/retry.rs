//! Tries an operation again while its failure is transient.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::context::StoreContext;
use super::{Bytes, FileKind, ListedFile, Store, StoreErrorKind, StoreResult};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// A store whose transient failures are tried again, with growing pauses.
pub struct Retrying<S> {
    inner: S,
    context: Arc<StoreContext>,
}

impl<S: Store> Retrying<S> {
    pub fn new(inner: S, context: Arc<StoreContext>) -> Self {
        Self { inner, context }
    }

    /// Runs an operation until it succeeds, fails for good, or its time is up. `operation` is told
    /// whether an earlier try failed, and so may have taken effect unseen.
    fn retry<T>(&self, operation: impl Fn(bool) -> StoreResult<T>) -> StoreResult<T> {
        let mut since = Instant::now();
        let mut pause = FIRST_PAUSE;
        let mut tries = 0u64;
        loop {
            let error = match operation(tries > 0) {
                Err(error) if error.kind == StoreErrorKind::Transient => error,
                result => return result,
            };
            tries += 1;
            self.context.cancel.check()?;
            if tries == 1 && self.context.has_answered() {
                // A pack on a slow link can take longer than all its retries are allowed.
                since = Instant::now();
            }
            let left = self.context.retry_for().saturating_sub(since.elapsed());
            if left.is_zero() {
                let count = if tries > 1 { format!(" (tried {tries} times)") } else { "".into() };
                return Err(error.reworded(format!("{error}{count}")));
            }
            let wait = jittered(pause).min(left);
            self.context.warn(&format!("{error}; trying again in {:.1}s", wait.as_secs_f64()));
            self.context.cancel.sleep(wait)?;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}

/// Between half of `pause` and all of it, so that threads that failed together part ways.
fn jittered(pause: Duration) -> Duration {
    let random = getrandom::u32().unwrap_or(u32::MAX);
    pause.mul_f64(0.5 + 0.5 * f64::from(random) / f64::from(u32::MAX))
}

impl<S: Store> Store for Retrying<S> {
    fn create(&self) -> StoreResult<()> {
        self.retry(|_| self.inner.create())
    }

    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.retry(|again| match self.inner.put(kind, name, data.clone()) {
            Err(error) if again && error.kind == StoreErrorKind::Exists => {
                let ours = self.inner.get(kind, name, 0, data.len() as u64 + 1)? == data;
                if ours { self.inner.settle() } else { Err(error) }
            }
            result => result,
        })
    }

    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.retry(|_| self.inner.replace(kind, name, data.clone()))
    }

    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        self.retry(|_| self.inner.get(kind, name, offset, len))
    }

    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        self.retry(|_| self.inner.list(kind))
    }

    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()> {
        self.retry(|_| self.inner.delete(kind, name))
    }

    fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> StoreResult<()> {
        self.retry(|again| match self.inner.set_aside(kind, name, new_name) {
            Err(error) if again && error.kind == StoreErrorKind::NotFound => {
                let damaged = self.inner.list(FileKind::Damaged)?;
                let moved = damaged.iter().any(|file| file.name == new_name);
                if moved { self.inner.settle() } else { Err(error) }
            }
            result => result,
        })
    }

    fn lacks_folder(&self, kind: FileKind) -> StoreResult<bool> {
        self.retry(|_| self.inner.lacks_folder(kind))
    }

    fn settle(&self) -> StoreResult<()> {
        self.retry(|_| self.inner.settle())
    }

    fn bytes_sent(&self) -> Option<u64> {
        Some(self.context.upload.bytes_booked())
    }

    fn route(&self) -> Option<String> {
        self.inner.route()
    }

    fn local_path(&self) -> Option<&Path> {
        self.inner.local_path()
    }
}
