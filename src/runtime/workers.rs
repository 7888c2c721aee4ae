//! A pool of threads for jobs that mostly wait, and whose results are needed in a fixed order.

use std::thread::{Builder, JoinHandle, Scope};

use crossbeam_channel::{Receiver, Sender, unbounded};

use super::parallel::spawn;
use super::{Pending, promise};

type Job<'a> = Box<dyn FnOnce() + Send + 'a>;

fn serve(queue: Receiver<Job<'_>>) {
    for job in queue {
        job();
    }
}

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
            if spawn(scope, name, move || serve(queue)).is_err() {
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

/// The same for an owner that has no scope. Dropping it waits until the jobs are done.
pub struct OwnedWorkers {
    workers: Workers<'static>,
    threads: Vec<JoinHandle<()>>,
}

impl OwnedWorkers {
    /// Starts `count` threads, or as many as the system allows.
    pub fn start(name: &str, count: usize) -> Self {
        let (sender, queue) = unbounded::<Job<'static>>();
        let start_thread = |_| {
            let queue = queue.clone();
            Builder::new().name(name.into()).spawn(move || serve(queue)).ok()
        };
        let threads: Vec<JoinHandle<()>> = (0..count).map_while(start_thread).collect();
        let jobs = if threads.is_empty() { None } else { Some(sender) };
        Self { workers: Workers { jobs }, threads }
    }

    pub fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Pending<T> {
        self.workers.run(work)
    }
}

impl Drop for OwnedWorkers {
    fn drop(&mut self) {
        self.workers.jobs = None;
        for thread in self.threads.drain(..) {
            // Whoever has waited for the job of a thread that panicked has had an error.
            let _ = thread.join();
        }
    }
}
