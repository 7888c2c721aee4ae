//! Has a backup read its sources from read-only btrfs snapshots, under their real paths.
//!
//! A snapshot ends at each subvolume and mount point in it. For those the scan takes a *detour*: to a
//! snapshot of their own, or to the real place.

mod holder;
mod snapshots;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsFd;

use holder::HOLDER_NAME;
pub(super) use holder::is_holder;
use rustix::fs::CWD;
use rustix::io::Errno;
use snapshots::Snapshots;

use super::{EntryPaths, Exclusions, SourcePath, Sources, open_without_links};
use crate::common::{ByteString, components, join_paths, path_and_parents, path_below};
use crate::error::{Error, Result, refused};
use crate::runtime::Context;
use crate::snapshot::FileSystem;
use crate::sys::{MountTable, Status, btrfs, is_on_btrfs};

/// The kinds of file system snapshot that a backup can make.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FsSnapshot {
    #[default]
    None,
    Btrfs,
}

/// Where the scan finds a source, or a subvolume or mount point in one.
#[derive(Clone, Debug)]
pub(super) struct Detour {
    /// It has no link in it.
    pub path: ByteString,
    /// If `path` is in a snapshot: the file system of the real folder.
    pub real_file_system: Option<FileSystem>,
    /// Why it is the real place, although that is on btrfs.
    pub flaw: Option<String>,
}

impl Detour {
    pub fn folder(&self) -> &[u8] {
        path_and_parents(&self.path).nth(1).unwrap_or(b"/")
    }

    pub fn name(&self) -> &[u8] {
        components(&self.path).next_back().unwrap_or(b".")
    }
}

/// The snapshots that a backup reads. They are removed when this is dropped.
pub struct Frozen<'a> {
    context: &'a Context,
    mounts: MountTable,
    snapshots: Snapshots<'a>,
    /// Whether each device that has been met is btrfs.
    devices: BTreeMap<u64, bool>,
}

/// A source, with the path that it has once all links are followed.
struct RealSource<'s> {
    source: &'s SourcePath,
    path: ByteString,
    status: Status,
}

impl<'s> RealSource<'s> {
    /// `None` for a source without content, and for a stream or a device.
    fn of(source: &'s SourcePath) -> Option<Self> {
        let status = Status::at(CWD, &source.given).ok()?;
        let path = ByteString::from(&*source.given.as_path().canonicalize().ok()?);
        (status.is_folder() || status.is_file()).then_some(Self { source, path, status })
    }

    fn path_in_snapshot(&self, below_source: &[u8]) -> ByteString {
        join_paths(self.source.record.stored_at(), below_source)
    }

    /// Whether the patterns keep the scan from coming to the real path `path`.
    fn excludes(&self, path: &[u8], exclusions: &Exclusions) -> bool {
        let way = path_and_parents(path).map_while(|step| path_below(step, &self.path));
        let is_folder = |step: &[u8]| {
            let is_last = path_below(path, &self.path) == Some(step);
            !is_last || Status::remembered(CWD, path).is_ok_and(|status| !status.is_file())
        };
        way.filter(|step| !step.is_empty()).any(|step| {
            let paths = EntryPaths {
                on_disk: &join_paths(self.source.record.origin(), step),
                in_snapshot: &self.path_in_snapshot(step),
                below_source: &join_paths(b"/", step),
            };
            exclusions.patterns.find(paths, is_folder(step)).is_some_and(|found| found.positive)
        })
    }
}

impl<'a> Frozen<'a> {
    /// Makes the snapshots, and leads the scan of `sources` to them.
    pub fn new(
        sources: &mut Sources,
        exclusions: &mut Exclusions,
        context: &'a Context,
    ) -> Result<Self> {
        let mut frozen = Self {
            context,
            mounts: MountTable::read().map_err(Error::cannot("read the list of mounts"))?,
            snapshots: Snapshots::new(&*context.reporter),
            devices: BTreeMap::new(),
        };
        let mut has_paths = false;
        for number in 0..sources.list.len() {
            let Some(source) = RealSource::of(&sources.list[number]) else { continue };
            has_paths = true;
            let detours = frozen.freeze_source(&source, exclusions)?;
            sources.set_detours(number, detours);
        }
        if has_paths && !frozen.devices.values().any(|&is_btrfs| is_btrfs) {
            return refused(
                "no source is on btrfs, so there can be no btrfs snapshot; to read the files as \
                 they are, use --fs-snapshot none",
            );
        }
        let own_folders = exclusions.folders.iter();
        let twins: Vec<_> =
            own_folders.filter_map(|live| frozen.snapshots.identity_of_twin(*live)).collect();
        exclusions.folders.extend(twins);
        Ok(frozen)
    }

    /// The detours to a source and within it, by their paths in the backup's snapshot.
    fn freeze_source(
        &mut self,
        source: &RealSource<'_>,
        exclusions: &Exclusions,
    ) -> Result<BTreeMap<ByteString, Detour>> {
        let mut detours = BTreeMap::new();
        let mut pending = BTreeSet::from([source.path.clone()]);
        pending.extend(self.mounts.points_in(&source.path).cloned());
        let mut not_entered: Vec<ByteString> = Vec::new();
        // A folder sorts before what is in it.
        while let Some(path) = pending.pop_first() {
            self.context.cancel.check()?;
            let Some(below_source) = path_below(&path, &source.path) else { continue };
            let is_out_of_reach = not_entered.iter().any(|it| path_below(&path, it).is_some());
            if is_out_of_reach
                || components(below_source).any(|name| name == HOLDER_NAME)
                || source.excludes(&path, exclusions)
            {
                continue;
            }
            // What has moved meanwhile gets no detour, and the scan tells that it is missing.
            let Ok(status) = status_without_waiting(&path) else { continue };
            let mut detour = Detour { path: path.clone(), real_file_system: None, flaw: None };
            let is_elsewhere = status.identity.device != source.status.identity.device;
            if exclusions.one_file_system && is_elsewhere && !status.is_file() {
                not_entered.push(path.clone());
            } else if self.is_on_btrfs(&path, &status) {
                match self.freeze(&path, &status, &mut pending) {
                    Ok(frozen) => detour = frozen,
                    Err(error) => detour.flaw = Some(describe_failure(&error)),
                }
            } else if below_source.is_empty() {
                let note = format!("{path} is not on btrfs, and is read without a snapshot");
                self.context.reporter.note(&note);
            }
            detours.insert(source.path_in_snapshot(below_source), detour);
        }
        Ok(detours)
    }

    fn is_on_btrfs(&mut self, path: &[u8], status: &Status) -> bool {
        let known = self.devices.entry(status.identity.device);
        *known.or_insert_with(|| is_on_btrfs(CWD, path, status))
    }

    /// The detour to the snapshot of `path`. The subvolumes in it are added to `pending`.
    fn freeze(
        &mut self,
        path: &ByteString,
        status: &Status,
        pending: &mut BTreeSet<ByteString>,
    ) -> io::Result<Detour> {
        let twin = self.snapshots.twin_of(&self.mounts, path, status.identity);
        let mut file_system = None;
        // Listed after the snapshot, so that none is missed which it has a place for.
        if status.is_folder() {
            let folder = open_without_links(path)?;
            let subvolumes = btrfs::subvolumes_in(folder.as_fd())?;
            pending.extend(subvolumes.iter().map(|inner| join_paths(path, inner)));
            file_system = FileSystem::of(folder.as_fd()).ok();
        }
        Ok(Detour { path: twin?, real_file_system: file_system, flaw: None })
    }
}

/// Another user's FUSE mount tells only its device.
fn status_without_waiting(path: &[u8]) -> io::Result<Status> {
    Status::remembered(CWD, path).or_else(|_| Status::remembered_device(CWD, path))
}

fn describe_failure(error: &io::Error) -> String {
    let cause = match Errno::from_io_error(error) {
        Some(Errno::TXTBSY) => "its subvolume has a swap file in use".to_owned(),
        _ => error.to_string(),
    };
    format!("it is read without a btrfs snapshot, since none could be made: {cause}")
}
