//! Finds names of the snapshot that are one name on the target, as `FILE` and `file` are on exFAT.
//!
//! The sign of such a target is a name that can be looked up, though its folder lists it in another
//! spelling. That is harmless, unless the snapshot also has a second name for the same file.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use foldhash::{HashMap, HashSet};

use super::RestoredFolder;
use crate::common::ByteString;
use crate::fs::list_folder;
use crate::parse::fold_case;
use crate::repo::TreeReader;
use crate::restore::target::{FolderNumber, Target, open_for_reading};
use crate::snapshot::find_child;
use crate::sys::Status;

/// What is known of how an existing folder of the target spells its names.
#[derive(Default)]
pub(super) struct Spellings {
    /// Sorted. It is read when first needed, and again when a name is missing from it.
    listed: Vec<ByteString>,
    /// The listed names by their folded case. It is built when a name is first missing.
    by_folded: HashMap<Vec<u8>, ByteString>,
    /// The listed names that a name of the snapshot in another spelling stands for.
    claimed: HashSet<ByteString>,
}

impl Spellings {
    /// The spelling in which `folder` lists the file that `name` leads to.
    fn listed_as(
        &mut self,
        folder: BorrowedFd<'_>,
        name: &ByteString,
        status: &Status,
    ) -> io::Result<ByteString> {
        if self.listed.binary_search(name).is_ok() {
            return Ok(name.clone());
        }
        let folded = fold_case(name);
        let is_known = self.by_folded.contains_key(&folded);
        if !is_known {
            let listing = list_folder(open_for_reading(folder)?.as_fd())?;
            self.listed = listing.into_iter().map(|name| name.text).collect();
            if self.listed.binary_search(name).is_ok() {
                return Ok(name.clone());
            }
            self.by_folded =
                self.listed.iter().map(|name| (fold_case(name), name.clone())).collect();
        }
        // Some file systems also take the two Unicode forms of an accent for the same.
        let is_same_file = |other: &&ByteString| {
            Status::at(folder, other).is_ok_and(|it| it.identity == status.identity)
        };
        let listed = self.by_folded.get(&folded).or_else(|| self.listed.iter().find(is_same_file));
        Ok(listed.cloned().unwrap_or(ByteString(folded)))
    }
}

impl RestoredFolder {
    /// What has this name in the target now, where this folder has the number `folder`. It is an
    /// error if that is what another name of the snapshot stands for.
    pub(super) fn existing(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        folder: FolderNumber,
        name: &ByteString,
    ) -> io::Result<Option<Status>> {
        let Some(status) = target.existing(folder, name)? else { return Ok(None) };
        let listed = match self.spellings.listed_as(target.enter(folder)?, name, &status) {
            Ok(listed) if listed != *name => listed,
            // A folder may be open for writing, and yet not for listing.
            Ok(_) | Err(_) => return Ok(Some(status)),
        };
        let is_free =
            find_child(trees, &self.content, &listed).is_ok_and(|sibling| sibling.is_none());
        if is_free && self.spellings.claimed.insert(listed.clone()) {
            return Ok(Some(status));
        }
        Err(io::Error::other(format!(
            "its name is taken by {listed}, which stands for another entry of the snapshot; the \
             target ignores case"
        )))
    }
}
