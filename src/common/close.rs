//! Closing a file that was written to.

use std::io;
use std::os::fd::OwnedFd;

use nix::errno::Errno;

/// Closes a file and returns the error that dropping it would hide. NFS and many FUSE file
/// systems report a failed write, such as a used-up quota, only here.
pub fn close(file: impl Into<OwnedFd>) -> io::Result<()> {
    match nix::unistd::close(file.into()) {
        Ok(()) => Ok(()),
        // The descriptor is gone, so nothing can tell whether the data arrived.
        Err(Errno::EINTR) => Err(io::Error::other("closing it was interrupted")),
        Err(errno) => Err(errno.into()),
    }
}
