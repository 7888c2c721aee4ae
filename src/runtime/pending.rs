//! A value that one thread makes and another waits for.

use crossbeam_channel::{Receiver, Sender, bounded};

use super::parallel::worker_stopped;
use crate::error::Result;

/// The end that makes the value.
pub struct Promise<T>(Sender<T>);

/// The end that waits for it.
pub struct Pending<T>(Receiver<T>);

pub fn promise<T>() -> (Promise<T>, Pending<T>) {
    let (sender, receiver) = bounded(1);
    (Promise(sender), Pending(receiver))
}

impl<T> Promise<T> {
    /// Hands the value over. If nobody waits for it any more, it is dropped.
    pub fn fulfil(self, value: T) {
        let _ = self.0.send(value);
    }
}

impl<T> Pending<T> {
    /// The result of work that the caller has done itself.
    pub fn ready(value: T) -> Self {
        let (promise, pending) = promise();
        promise.fulfil(value);
        pending
    }

    /// Fails if the promise was dropped, or the value has been taken already.
    pub fn wait(&self) -> Result<T> {
        self.0.recv().map_err(|_| worker_stopped())
    }
}
