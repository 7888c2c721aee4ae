//! Input that can be read only once.

use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::error::Result;
use crate::runtime::Cancel;

/// Data that can be read only once, such as standard input or the output of a command.
pub trait Stream: Send {
    /// Called once the repository is ready for the data.
    fn open(&mut self) -> Result<BorrowedFd<'_>>;
    /// Called at the end of the data. An error says that it was not whole, and nothing is saved.
    fn finish(&mut self) -> Result<()>;
    /// How long after its opening the data must have ended.
    fn time_limit(&self) -> Option<Duration> {
        None
    }
}

/// Reads a stream, but gives up waiting for it at its time limit, or once the rest of the pipeline
/// has failed.
pub struct CancellableRead<'a> {
    stream: BorrowedFd<'a>,
    cancel: &'a Cancel,
    deadline: Option<Instant>,
}

impl<'a> CancellableRead<'a> {
    pub fn open(stream: &'a mut dyn Stream, cancel: &'a Cancel) -> Result<Self> {
        let deadline = stream.time_limit().and_then(|limit| Instant::now().checked_add(limit));
        Ok(Self { stream: stream.open()?, cancel, deadline })
    }
}

impl Read for CancellableRead<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let patience = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        loop {
            if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
                let message = "the command took too long, and a process of it is still running";
                return Err(io::Error::new(io::ErrorKind::TimedOut, message));
            }
            let mut readable = [PollFd::from_borrowed_fd(self.stream, PollFlags::IN)];
            if poll(&mut readable, Some(&patience))? > 0 {
                return Ok(rustix::io::read(self.stream, buffer)?);
            }
            if self.cancel.is_requested() {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }
    }
}
