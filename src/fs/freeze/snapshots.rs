//! The read-only btrfs snapshots of one backup: one for each subvolume that it reads.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::CWD;

use super::holder::Holder;
use crate::common::{ByteString, join_paths, path_and_parents, path_below};
use crate::fs::open_without_links;
use crate::runtime::Reporter;
use crate::sys::{Identity, MountTable, Status, is_subvolume};

struct Snapshot {
    path: ByteString,
    device: u64,
}

/// They are removed when this is dropped.
pub(super) struct Snapshots<'a> {
    reporter: &'a dyn Reporter,
    /// By the first mount point of their file system.
    holders: BTreeMap<ByteString, Holder<'a>>,
    /// By the device number of their subvolume.
    made: BTreeMap<u64, Snapshot>,
}

/// The top folder of the subvolume that has `path`, and the rest of the way from there. If `path` is
/// in a bind mount, only another mount shows that folder.
fn split_at_subvolume(
    mounts: &MountTable,
    path: &[u8],
    identity: Identity,
) -> Option<(ByteString, ByteString)> {
    mounts.mounts_beside(path).into_iter().find_map(|mount| {
        let alias = mounts.path_in(mount, path)?;
        if Status::remembered(CWD, &alias).ok()?.identity != identity {
            return None;
        }
        let is_in_mount = |folder: &&[u8]| path_below(folder, &mount.point).is_some();
        let is_top = |folder: &&[u8]| {
            Status::at(CWD, folder).is_ok_and(|status| is_subvolume(folder, &status))
        };
        let top = path_and_parents(&alias).take_while(is_in_mount).find(is_top)?;
        Some((top.into(), path_below(&alias, top)?.into()))
    })
}

impl<'a> Snapshots<'a> {
    pub fn new(reporter: &'a dyn Reporter) -> Self {
        Self { reporter, holders: BTreeMap::new(), made: BTreeMap::new() }
    }

    /// The path in a snapshot of what is at the real path `path`, on btrfs.
    pub fn twin_of(
        &mut self,
        mounts: &MountTable,
        path: &[u8],
        identity: Identity,
    ) -> io::Result<ByteString> {
        let Some((top, rest)) = split_at_subvolume(mounts, path, identity) else {
            return Err(io::Error::other("no mount shows the top of its subvolume"));
        };
        if !self.made.contains_key(&identity.device) {
            let top_folder = open_without_links(&top)?;
            let path = self.holder_for(mounts, &top)?.add_snapshot(top_folder.as_fd())?;
            let device = Status::at(CWD, &path)?.identity.device;
            self.made.insert(identity.device, Snapshot { path, device });
        }
        Ok(join_paths(&self.made[&identity.device].path, &rest))
    }

    /// What a file is called in the snapshot of its subvolume, if there is one.
    pub fn identity_of_twin(&self, live: Identity) -> Option<Identity> {
        self.made.get(&live.device).map(|snapshot| Identity { device: snapshot.device, ..live })
    }

    /// A file system has one holder, at the first of its mount points that can be written.
    fn holder_for(&mut self, mounts: &MountTable, path: &[u8]) -> io::Result<&mut Holder<'a>> {
        let mut points = mounts.mounts_beside(path).into_iter().map(|mount| &mount.point);
        let first = points.next().ok_or(io::ErrorKind::NotFound)?;
        let open = |point: &ByteString| Holder::open(point, self.reporter);
        Ok(match self.holders.entry(first.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let holder = open(first)
                    .or_else(|error| points.find_map(|point| open(point).ok()).ok_or(error))?;
                entry.insert(holder)
            }
        })
    }
}
