//! The system calls by which the local store changes a disk, behind a trait so that tests can cut
//! the power between any two of them.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::CWD;
use rustix::io::Errno;

use crate::sys::rename_unless_taken;

/// The calls that change a disk.
pub trait Disk: Send + Sync {
    fn make_folder(&self, path: &Path, mode: u32) -> io::Result<()>;
    fn write_new(&self, path: &Path, data: &[u8], mode: u32) -> io::Result<File>;
    fn sync_file(&self, path: &Path, file: &File) -> io::Result<()>;
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path, replace: bool) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
}

/// The disk of this machine.
pub struct RealDisk;

impl Disk for RealDisk {
    fn make_folder(&self, path: &Path, mode: u32) -> io::Result<()> {
        DirBuilder::new().mode(mode).create(path)
    }

    fn write_new(&self, path: &Path, data: &[u8], mode: u32) -> io::Result<File> {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
        file.write_all(data)?;
        Ok(file)
    }

    fn sync_file(&self, _: &Path, file: &File) -> io::Result<()> {
        file.sync_all()
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        match rustix::fs::fsync(File::open(path)?) {
            // Some network file systems cannot sync a folder; their renames are synchronous.
            Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
            // The folder is open, so it is not missing: this is how some FUSE file systems decline.
            Err(Errno::NOENT) => Err(Errno::NOTSUP.into()),
            result => Ok(result?),
        }
    }

    fn rename(&self, from: &Path, to: &Path, replace: bool) -> io::Result<()> {
        if replace {
            return fs::rename(from, to);
        }
        rename_unless_taken(CWD, from.as_os_str().as_bytes(), to.as_os_str().as_bytes())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }
}
