//! A pool of threads for jobs that mostly wait, and whose results are needed in a fixed order.

use std::thread::Scope;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use super::parallel::spawn;
use crate::error::{Error, Result};

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in the order in which they are given. The threads end when this is dropped.
pub struct Workers {
    /// `None` if there is no thread.
    jobs: Option<Sender<Job>>,
}

/// The result of a job that may not have ended yet.
pub struct Pending<T>(Receiver<T>);

impl Workers {
    /// Starts `count` threads, or as many as the system allows.
    pub fn start<'scope>(scope: &'scope Scope<'scope, '_>, name: &str, count: usize) -> Self {
        let (sender, queue) = unbounded::<Job>();
        let mut jobs = None;
        for _ in 0..count {
            let queue = queue.clone();
            if spawn(scope, name, move || queue.into_iter().for_each(|job| job())).is_err() {
                break;
            }
            jobs = Some(sender.clone());
        }
        Self { jobs }
    }

    /// Gives `work` to a thread. If there is none, it is done at once.
    pub fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Pending<T> {
        let (when_done, result) = bounded(1);
        // Nobody waits for the result if the run has failed.
        let job = move || drop(when_done.send(work()));
        match &self.jobs {
            // If all threads have panicked, waiting for the result says so.
            Some(jobs) => drop(jobs.send(Box::new(job))),
            None => job(),
        }
        Pending(result)
    }
}

impl<T> Pending<T> {
    /// The result of work that the caller has done itself.
    pub fn ready(value: T) -> Self {
        let (when_done, result) = bounded(1);
        // The receiver is right here.
        let _ = when_done.send(value);
        Self(result)
    }

    pub fn wait(self) -> Result<T> {
        self.0.recv().map_err(|_| Error::system("a worker thread stopped"))
    }
}
