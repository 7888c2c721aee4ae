//! Holds each small file against its second copy.

use crate::error::{Error, Result};
use crate::repo::{Repository, SmallFile};
use crate::runtime::parallel;
use crate::store::{FileKind, StoreErrorKind};

/// One of the two places of a small file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Original,
    Copy,
}

/// A small file that is good in one place, and not in the other.
pub struct SmallFileFault {
    pub file: SmallFile,
    pub bad_side: Side,
    pub cause: Error,
}

/// A file that merely has no copy yet is no fault, and one that is bad in both places is lost.
pub fn audit_small_files(repository: &Repository) -> Result<Vec<SmallFileFault>> {
    if repository.config().parity.is_none() {
        return Ok(Vec::new());
    }
    let files = repository.small_files().all()?;
    let faults = parallel::map(repository.readers(), &files, |&file| audit(repository, file))?;
    Ok(faults.into_iter().flatten().collect())
}

fn audit(repository: &Repository, file: SmallFile) -> Result<Option<SmallFileFault>> {
    repository.context.cancel.check()?;
    let original = repository.read_original(file);
    let copy = repository.read_copy(file);
    let (bad_side, error) = match (original, copy) {
        (Err(error), _) | (_, Err(error)) if !error.is_damage() => return Err(error),
        (Ok(original), Ok(copy)) if original != copy => {
            (Side::Copy, Error::damaged("it differs from the file that it is a copy of"))
        }
        (Err(error), Ok(_)) => (Side::Original, error),
        (Ok(_), Err(error)) if !error.is_store(StoreErrorKind::NotFound) => (Side::Copy, error),
        _ => return Ok(None),
    };
    let path = match bad_side {
        Side::Original => file.kind().path(&file.name()),
        Side::Copy => FileKind::Copy.path(&file.copy_name()),
    };
    let cause = if error.is_store(StoreErrorKind::NotFound) {
        Error::damaged(format!("{path} is missing"))
    } else {
        error.within(path)
    };
    Ok(Some(SmallFileFault { file, bad_side, cause }))
}
