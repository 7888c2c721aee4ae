//! The files that a client has begun and not finished.
//!
//! They are kept in memory until they are whole and have been checked. So the disk never holds a
//! byte that was refused, and a session that ends, however it does, leaves nothing behind.

use std::collections::HashMap;

use super::gate::largest_size;
use super::place::FilePlace;
use super::reply::{Answer, Description, EntryType, Status};
use crate::common::Time;
use crate::repo::LARGEST_PACK;

/// A backup uploads four packs at a time, of about 16 MiB each and never 64.
const MOST_BYTES: u64 = LARGEST_PACK;
const MOST_FILES: usize = 64;

/// The unfinished files of one session, by the names that the client has given them.
#[derive(Default)]
pub struct Uploads {
    files: HashMap<FilePlace, Vec<u8>>,
}

impl Uploads {
    pub fn begin(&mut self, file: &FilePlace) -> Answer<()> {
        if self.files.len() >= MOST_FILES {
            return Err(Status::denied("too many files are unfinished"));
        }
        if self.files.contains_key(file) {
            return Err(Status::denied("that file is being written already"));
        }
        self.files.insert(file.clone(), Vec::new());
        Ok(())
    }

    /// After a write that is refused the upload is gone, since it would have a gap.
    pub fn write(&mut self, file: &FilePlace, offset: u64, data: &[u8]) -> Answer<()> {
        let mut bytes = self.take(file).ok_or_else(|| Status::denied("that upload has failed"))?;
        let end = offset.saturating_add(data.len() as u64);
        let of_others: usize = self.files.values().map(Vec::len).sum();
        if end > largest_size(file.kind) || end > MOST_BYTES - of_others as u64 {
            return Err(Status::denied("the upload is too large"));
        }
        let range = offset as usize..end as usize;
        if bytes.len() < range.end {
            bytes.try_reserve(range.end - bytes.len()).map_err(std::io::Error::from)?;
            bytes.resize(range.end, 0);
        }
        bytes[range].copy_from_slice(data);
        self.files.insert(file.clone(), bytes);
        Ok(())
    }

    pub fn describe(&self, file: &FilePlace) -> Option<Description> {
        let size = self.files.get(file)?.len() as u64;
        Some(Description { entry_type: EntryType::File, size, modified: Time::now().seconds })
    }

    pub fn take(&mut self, file: &FilePlace) -> Option<Vec<u8>> {
        self.files.remove(file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::FileKind;

    #[test]
    fn unfinished_files_never_take_more_than_256_mib_together() {
        let mut uploads = Uploads::default();
        let mut fill = |name: &str, len: u64| {
            let file = FilePlace { kind: FileKind::Pack, name: name.to_owned() };
            uploads.begin(&file).and_then(|()| uploads.write(&file, len - 1, b"x")).is_ok()
        };
        assert!(!fill("huge", u64::MAX));
        assert!(fill("first", 200 << 20));
        assert!(!fill("second", (56 << 20) + 1));
        assert!(fill("third", 56 << 20));
        assert!(!fill("fourth", 1));
    }
}
