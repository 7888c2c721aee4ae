//! Small tools for work on several threads.

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{Builder, Scope, ScopedJoinHandle};

use crate::error::{Error, Problem, Result};
use crate::sys::is_address_space_limited;

/// A panic elsewhere already ends the run, so a poisoned lock needs no handling of its own.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts a thread, which `top -H` and `perf` show by its `name`. Unlike `Scope::spawn`, this does
/// not panic when a limit on tasks is reached.
pub fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>> {
    Builder::new().name(name.into()).spawn_scoped(scope, work).map_err(cannot_start_thread)
}

pub fn cannot_start_thread(error: std::io::Error) -> Error {
    let limit = if is_address_space_limited() { "memory (ulimit -v) or on tasks" } else { "tasks" };
    let message =
        format!("cannot start a thread: {error}; raise the limit on {limit}, or lower --threads");
    Error::System(Problem::caused_by(message, error))
}

/// The error of a thread that finds the other end of its channel gone.
pub fn worker_stopped() -> Error {
    Error::system("a worker thread stopped")
}

pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// The first error of a group of threads.
#[derive(Default)]
pub struct FirstError(OnceLock<Error>);

impl FirstError {
    /// Passes on a value, and keeps an error if it is the first.
    pub fn note<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.0.get_or_init(|| error)).ok()
    }

    /// Fails if any thread has failed.
    pub fn check(&self) -> Result<()> {
        match self.0.get() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }
}

/// Runs `work` on every item until one fails. Each thread has a `state` of its own.
pub fn for_each<I: Send, S>(
    threads: usize,
    items: impl Iterator<Item = I> + Send,
    state: impl Fn() -> Result<S> + Sync,
    work: impl Fn(&mut S, I) -> Result<()> + Sync,
) -> Result<()> {
    let threads = threads.min(items.size_hint().1.unwrap_or(usize::MAX));
    let items = Mutex::new(items);
    let failure = FirstError::default();
    let next = || lock(&items).next();
    let drain = || -> Result<()> {
        let mut state = state()?;
        while let Some(item) = next() {
            failure.check()?;
            work(&mut state, item)?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let mut has_helper = false;
        if threads > 1 {
            for _ in 0..threads {
                // Fewer threads do the same work.
                has_helper |= spawn(scope, "worker", || failure.note(drain())).is_ok();
            }
        }
        // Otherwise the caller only waits, so that a profile tells its work from the workers'.
        if !has_helper {
            failure.note(drain());
        }
    });
    failure.check()
}

/// Runs `work` on every item, and returns the results in the items' order.
pub fn map<I: Sync, T: Send>(
    threads: usize,
    items: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let mut results: Vec<Option<T>> = items.iter().map(|_| None).collect();
    let slots = items.iter().zip(&mut results);
    for_each(
        threads,
        slots,
        || Ok(()),
        |(), (item, slot)| work(item).map(|value| *slot = Some(value)),
    )?;
    Ok(results.into_iter().flatten().collect())
}

/// Spare buffers. Fresh ones cost a page fault for every 4 KiB.
#[derive(Default)]
pub struct BufferPool(Mutex<Vec<Vec<u8>>>);

impl BufferPool {
    /// The buffer keeps its old length and content.
    pub fn take(&self) -> Vec<u8> {
        lock(&self.0).pop().unwrap_or_default()
    }

    pub fn take_empty(&self, capacity: usize) -> Vec<u8> {
        let mut buffer = self.take();
        buffer.clear();
        buffer.reserve_exact(capacity);
        buffer
    }

    pub fn give(&self, buffer: Vec<u8>) {
        lock(&self.0).push(buffer);
    }
}
