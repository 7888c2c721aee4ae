//! With `--in-place`, decides whether an existing file may be written to, and prepares it for that.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::FileWriter;
use super::batch::Site;
use crate::fs::chattr::Unprotected;
use crate::fs::lends_rights;
use crate::restore::plan::PlannedItem;
use crate::restore::protect::owe;
use crate::restore::target::{Target, nodes};
use crate::snapshot::{Body, Entry};
use crate::sys::{Handle, Status, data_from, hole_from, punch_hole};

/// A [`Shape`] lists no more holes than this.
const MOST_HOLES: usize = 1 << 18;

impl FileWriter<'_> {
    /// Where the content of `item` goes, which differs from that of the `existing` file.
    pub(super) fn choose_site(
        &mut self,
        target: &mut Target,
        item: &PlannedItem,
        existing: &File,
        status: &Status,
    ) -> io::Result<Site> {
        let replace = |why| Ok(Site::Temporary { why_not_in_place: Some(why) });
        nodes::require_unused(existing)?;
        if status.links > 1 {
            return replace("it has other hard links, which may lie outside the restore");
        }
        if self.inodes_in_place.contains(&status.identity) {
            return replace("it is mounted at another restored path too");
        }
        // Such a program must not be run half written, nor be open to whoever had it before.
        let now: Entry = status.entry(item.entry.name.clone(), Body::Fifo);
        if lends_rights(&item.entry) || lends_rights(&now) {
            return replace("it is setuid or setgid, or has capabilities");
        }
        // Nobody else could close it to those who may not read the restored content.
        let user = rustix::process::geteuid();
        if !user.is_root() && status.uid != user.as_raw() {
            return replace("it belongs to another user");
        }
        // What has been compared so far must still hold.
        if !Status::of(existing)?.same_version(status) {
            return Err(io::Error::other("another program is writing to it; stop that first"));
        }
        if self.job.options.dry_run {
            return Ok(Site::NEW);
        }

        let unprotected = Unprotected::if_need_be(existing, status, item.entry.flags)?;
        if let Some(Unprotected { lifted, .. }) = &unprotected {
            owe(self.job, &target.layout.path(item.folder, &item.entry.name), status, *lifted);
        }
        let folder = target.enter(item.folder)?;
        let file = match open_for_writing(folder, &item.entry.name, existing, status) {
            Ok(file) => file,
            Err(Errno::TXTBSY) => return replace("it is a program that is running"),
            Err(_) => return replace("it cannot be opened for writing"),
        };
        let opened = Status::of(&file)?;
        if opened.identity != status.identity || opened.links > 1 {
            return Err(io::Error::other("it was replaced or linked while it was compared"));
        }
        if nodes::is_claimed_by_another(&file) {
            return Err(io::Error::other("another restore or program has locked it"));
        }
        self.inodes_in_place.insert(status.identity);
        Ok(Site::InPlace { file, identity: status.identity, unprotected })
    }
}

/// A read-only file is opened up for its owner, for just that moment.
fn open_for_writing(
    folder: BorrowedFd<'_>,
    name: &[u8],
    existing: &File,
    status: &Status,
) -> rustix::io::Result<File> {
    let flags =
        OFlags::RDWR | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let open = || rustix::fs::openat(folder, name, flags, Mode::empty()).map(File::from);
    match open() {
        Err(Errno::ACCESS) => {
            let mode = Mode::from_raw_mode(status.mode);
            rustix::fs::fchmod(existing, mode | Mode::WUSR)?;
            let opened = open();
            rustix::fs::fchmod(existing, mode)?;
            opened
        }
        result => result,
    }
}

/// Prepares an existing file for the content of `entry`, and returns the shape that it then has.
pub(super) fn take_over(file: &File, entry: &Entry) -> io::Result<Shape> {
    let status = Status::of(file)?;
    Handle::Open(file.as_fd()).hand_over_to(entry, &status);
    // Extended attributes cannot be set on a read-only file. A failure shows then.
    let mode = Mode::from_raw_mode(Status::of(file)?.mode);
    if !mode.contains(Mode::WUSR) {
        let _ = rustix::fs::fchmod(file, mode | Mode::WUSR);
    }
    // The room of its end may be needed elsewhere in it.
    if status.size > entry.size() {
        file.set_len(entry.size())?;
    }
    Ok(Shape::of(file, status.size.min(entry.size())))
}

/// Where a file takes room.
pub(super) struct Shape {
    size: u64,
    holes: Vec<Range<u64>>,
}

impl Shape {
    fn of(file: &File, size: u64) -> Self {
        let mut holes = Vec::new();
        let mut offset = 0;
        while offset < size && holes.len() < MOST_HOLES {
            let start = data_from(file, offset).unwrap_or(size);
            if start > offset {
                holes.push(offset..start);
            }
            offset = hole_from(file, start).unwrap_or(size);
        }
        Self { size, holes }
    }

    /// Gives back the room that `file` has taken since it had this shape, as far as that is possible.
    pub fn shrink_back(&self, file: &File) {
        let _ = file.set_len(self.size);
        for hole in &self.holes {
            let _ = punch_hole(file, hole.start, hole.end - hole.start);
        }
    }
}
