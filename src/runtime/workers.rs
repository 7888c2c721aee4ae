//! A pool of threads for jobs that mostly wait, and whose results are needed in a fixed order.

use std::thread::Scope;

use crossbeam_channel::{Sender, unbounded};

use super::parallel::spawn;
use super::{Pending, promise};

type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

/// Runs jobs in the order in which they are given. The threads end when this is dropped.
#[derive(Default)]
pub struct Workers<'a> {
    /// `None` if there is no thread.
    jobs: Option<Sender<Job<'a>>>,
}

impl<'a> Workers<'a> {
    /// Starts `count` threads, or as many as the system allows.
    pub fn start<'scope>(scope: &'scope Scope<'scope, '_>, name: &str, count: usize) -> Self
    where
        'a: 'scope,
    {
        let (sender, queue) = unbounded::<Job<'a>>();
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
    pub fn run<T: Send + 'a>(&self, work: impl FnOnce() -> T + Send + 'a) -> Pending<T> {
        let (when_done, result) = promise();
        let job = move || when_done.fulfil(work());
        match &self.jobs {
            // If all threads have panicked, waiting for the result says so.
            Some(jobs) => drop(jobs.send(Box::new(job))),
            None => job(),
        }
        result
    }
}
