//! The names that a restore uses for files that are not yet, or no longer, in their place.

use std::io;

use crate::common::ByteString;
use crate::error::{Result, unless_damaged};
use crate::repo::{TreeReader, content_name};
use crate::snapshot::{Content, has_name_starting_with};

/// How all the names start that a restore uses for itself.
const OWN_PREFIX: &str = ".seqbak-";

fn own_name(seed: &[u8], ending: &str) -> ByteString {
    format!("{OWN_PREFIX}{}.{ending}", hex::encode(&content_name(seed)[..8])).as_str().into()
}

/// Chooses the names under which the entries of one folder are built.
///
/// They are the same in every run, so that the next restore clears away what a killed one left.
#[derive(Clone, Copy, Default)]
pub struct WorkingNames {
    /// Set where the snapshot itself holds such leftovers, whose names must not be used. A folder
    /// cannot hold a name that is derived from the id of its own content.
    salt: Option<[u8; 8]>,
}

impl WorkingNames {
    /// The names for the entries of the snapshot's `folder`.
    pub fn within(trees: &mut TreeReader<'_>, folder: &Content) -> Result<Self> {
        let has_clash = has_name_starting_with(trees, folder, OWN_PREFIX.as_bytes());
        let needs_salt = unless_damaged(has_clash)?.unwrap_or(true);
        if !needs_salt {
            return Ok(Self::default());
        }
        let ids: Vec<u8> =
            folder.extents.iter().flat_map(|extent| extent.id).flat_map(|id| id.0).collect();
        Ok(Self { salt: Some(content_name(&ids).as_chunks().0[0]) })
    }

    fn derive(self, name: &[u8], ending: &str) -> ByteString {
        match self.salt {
            Some(salt) => own_name(&[&salt[..], name].concat(), ending),
            None => own_name(name, ending),
        }
    }

    /// The name that `name` has until it is whole.
    pub fn temporary(self, name: &[u8]) -> ByteString {
        self.derive(name, "tmp")
    }

    /// The name that `name` has while a folder is still in its place.
    pub fn waiting(self, name: &[u8]) -> ByteString {
        self.derive(name, "new")
    }
}

/// A fresh name under which a file waits for deletion. It may be the last copy of that file, so
/// no later run must choose the same.
pub fn name_for_displaced() -> io::Result<ByteString> {
    let random = getrandom::u64().map_err(io::Error::other)?;
    Ok(own_name(&random.to_le_bytes(), "old"))
}
