//! `--max-size`: keeps the repository below a size, however many sessions add to it at once.
//!
//! The sessions share a running total in a file, which they lock while they add something. Prunes
//! and other writers do not keep that total, so each session counts the repository once itself.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::reply::{Answer, Status};
use crate::store::sftp_protocol::{REFUSAL_PREFIX, status};
use crate::store::{FileKind, LocalStore, Store};

const TOTAL_NAME: &str = "served-size";
/// What even an empty file is charged, so that a client cannot use up the inodes.
const LEAST_CHARGE: u64 = 4096;

/// One session's view of the limit.
pub struct Quota {
    top: PathBuf,
    max_size: u64,
    has_counted: bool,
}

impl Quota {
    pub fn new(top: &Path, max_size: u64) -> Self {
        Self { top: top.to_owned(), max_size, has_counted: false }
    }

    /// Runs `add`, which stores a file of this size, if there is room for it.
    pub fn spend<T>(&mut self, size: u64, add: impl FnOnce() -> T) -> Answer<T> {
        let charge = size.max(LEAST_CHARGE);
        let total_file = self.lock_total()?;
        let has_room = |total: &u64| total.saturating_add(charge) <= self.max_size;
        let total = match read_total(&total_file) {
            Some(total) if self.has_counted && has_room(&total) => total,
            _ => self.count()?,
        };
        if !has_room(&total) {
            let limit = self.max_size;
            let message = format!(
                "{REFUSAL_PREFIX}the repository has reached its --max-size of {limit} bytes; raise \
                 that, or on a trusted machine run forget and prune, and look into the folder `damaged`"
            );
            return Err(Status::new(status::NO_SPACE, message));
        }
        total_file.write_all_at(&(total + charge).to_le_bytes(), 0)?;
        self.has_counted = true;
        Ok(add())
    }

    /// The lock lasts until the file is closed.
    fn lock_total(&self) -> io::Result<File> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o660)
            .custom_flags(OFlags::NOFOLLOW.bits() as i32)
            .open(self.top.join(TOTAL_NAME))?;
        file.lock()?;
        Ok(file)
    }

    fn count(&self) -> io::Result<u64> {
        let store = LocalStore::new(&self.top);
        let mut total = 0;
        for kind in FileKind::ALL {
            let files = store.list(kind).map_err(io::Error::other)?;
            total += files.iter().map(|file| file.size.max(LEAST_CHARGE)).sum::<u64>();
        }
        Ok(total)
    }
}

fn read_total(file: &File) -> Option<u64> {
    let mut bytes = [0; 8];
    file.read_exact_at(&mut bytes, 0).ok()?;
    Some(u64::from_le_bytes(bytes))
}
