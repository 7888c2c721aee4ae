//! The snapshots that one profile makes, night after night.

use std::collections::BTreeSet;

use super::Snapshot;
use crate::common::ByteString;
use crate::repo::record::Extension;

const EXTENSION_NAME: &str = "profile";

/// What a profile's next snapshot would look like.
#[derive(Clone, Debug)]
pub struct Signature {
    pub profile: String,
    pub paths: Vec<ByteString>,
    pub tags: Vec<ByteString>,
}

/// The rules that tell whether a snapshot is one profile's own.
#[derive(Clone, Debug)]
pub struct Series {
    pub own: Signature,
    /// `None` stands for any host.
    pub host: Option<ByteString>,
    pub path_rule: PathRule,
    /// Whether a snapshot may have more tags than the profile gives it.
    pub allows_extra_tags: bool,
    /// The other profiles that save something else. Their snapshots never count.
    pub rivals: Vec<Signature>,
}

/// Which of a profile's sources its snapshots have.
#[derive(Clone, Copy, Debug)]
pub enum PathRule {
    Exactly,
    /// At least one, as when the sources come from a list that changes.
    AtLeastOne,
    Ignored,
}

fn same_set<'a>(some: impl IntoIterator<Item = &'a ByteString>, others: &[ByteString]) -> bool {
    let some: BTreeSet<&ByteString> = some.into_iter().collect();
    some == others.iter().collect()
}

impl Signature {
    fn fits_exactly(&self, snapshot: &Snapshot) -> bool {
        same_set(&snapshot.tags, &self.tags) && same_set(snapshot.paths(), &self.paths)
    }
}

impl Series {
    pub fn contains(&self, snapshot: &Snapshot) -> bool {
        self.host.as_ref().is_none_or(|host| *host == snapshot.hostname)
            && self.has_tags(snapshot)
            && self.has_paths(snapshot)
            && !self.belongs_to_rival(snapshot)
    }

    fn has_tags(&self, snapshot: &Snapshot) -> bool {
        if self.allows_extra_tags {
            self.own.tags.iter().all(|tag| snapshot.tags.contains(tag))
        } else {
            same_set(&snapshot.tags, &self.own.tags)
        }
    }

    fn has_paths(&self, snapshot: &Snapshot) -> bool {
        match self.path_rule {
            PathRule::Exactly => same_set(snapshot.paths(), &self.own.paths),
            PathRule::AtLeastOne => {
                let paths: BTreeSet<&ByteString> = snapshot.paths().collect();
                self.own.paths.iter().any(|path| paths.contains(path))
            }
            PathRule::Ignored => true,
        }
    }

    fn belongs_to_rival(&self, snapshot: &Snapshot) -> bool {
        let profile = snapshot.profile();
        let made_by = |signature: &Signature| profile == Some(signature.profile.as_bytes());
        if made_by(&self.own) {
            return false;
        }
        if self.rivals.iter().any(made_by) {
            return true;
        }
        // It names no profile that we know, so it goes to the one that it fits.
        !self.own.fits_exactly(snapshot)
            && self.rivals.iter().any(|rival| rival.fits_exactly(snapshot))
    }
}

impl Snapshot {
    /// The name of the profile that chose its sources, if one did.
    pub fn profile(&self) -> Option<&[u8]> {
        self.extension(EXTENSION_NAME)
    }
}

/// The extension that records which profile chose a snapshot's sources.
pub fn profile_extension(name: &str) -> Extension {
    Extension { name: EXTENSION_NAME.into(), required: false, value: name.into() }
}
