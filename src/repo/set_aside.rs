//! The names of the files in the `damaged` folder, which tell what each of them was.

use super::{PackId, Repository};
use crate::common::Time;
use crate::error::Result;
use crate::store::FileKind;

/// A file in the `damaged` folder.
pub struct SetAsideFile {
    pub name: String,
    /// Its kind and its id before it was set aside. `None` for a file that `repair` has not named.
    pub origin: Option<(FileKind, [u8; 32])>,
}

impl SetAsideFile {
    /// The name has the time, since a file that was put back may be set aside again.
    pub fn new_name(kind: FileKind, id: &[u8; 32]) -> String {
        format!("{}-{}-{}", kind.folder(), hex::encode(id), Time::now().as_nanoseconds())
    }

    pub fn was(&self, kind: FileKind, id: &[u8; 32]) -> bool {
        self.origin == Some((kind, *id))
    }
}

fn origin_in(name: &str) -> Option<(FileKind, [u8; 32])> {
    let mut parts = name.split('-');
    let folder = parts.next()?;
    let kind = FileKind::ALL.into_iter().find(|kind| kind.folder() == folder)?;
    Some((kind, PackId::parse(parts.next()?)?.0))
}

impl Repository {
    pub fn files_set_aside(&self) -> Result<Vec<SetAsideFile>> {
        let listed = self.store.list(FileKind::Damaged)?.into_iter();
        Ok(listed
            .map(|file| SetAsideFile { origin: origin_in(&file.name), name: file.name })
            .collect())
    }
}
