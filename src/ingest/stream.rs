//! Input that can be read only once.

use std::io::{self, Read};
use std::os::fd::BorrowedFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::error::Result;
use crate::runtime::Cancel;

/// Data that can be read only once, such as standard input or the output of a command.
pub trait Stream: Send {
    /// Called once the repository is ready for the data.
    fn open(&mut self) -> Result<BorrowedFd<'_>>;
    /// Called at the end of the data. An error says that it was not whole, and nothing is saved.
    fn finish(&mut self) -> Result<()>;
}

/// Reads a stream, but gives up waiting for it once the rest of the pipeline has failed.
pub struct CancellableRead<'a> {
    pub stream: BorrowedFd<'a>,
    pub cancel: &'a Cancel,
}

impl Read for CancellableRead<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let patience = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
        while poll(&mut [PollFd::from_borrowed_fd(self.stream, PollFlags::IN)], Some(&patience))?
            == 0
        {
            if self.cancel.is_requested() {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
        }
        Ok(rustix::io::read(self.stream, buffer)?)
    }
}
