//! A FUSE file system that shows a folder with one habit of a real network share or disk.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use fuser::*;

use super::{World, requires_fuse};

#[derive(Clone, Debug, PartialEq)]
pub enum Quirk {
    None,
    /// A write past 64 KiB is dropped, and only the next close or sync says so, as on NFS.
    LateQuota,
    /// Names that differ in case are one name, as on exFAT and SMB.
    IgnoresCase,
    NoFsync,
    /// A file claims half of its size.
    HalfSizes,
    /// Each open is answered late, and any number may wait at once.
    SlowOpens,
    /// Opens are not answered until another quirk is set.
    HeldOpens,
    /// The same for files with `name` in their path, once this many more opens have been `spared`.
    HeldOpensOf {
        name: String,
        spared: u32,
    },
    /// Reads past byte `from` of a file with `name` in its path wait for another quirk, and then fail.
    HeldReads {
        name: String,
        from: u64,
    },
    /// Reads that touch these bytes of a file with `name` in its path fail, this many more times.
    ReadErrors {
        name: String,
        bytes: Range<u64>,
        times: u32,
    },
}

/// Another program's work on a file of the share.
struct Writer {
    path: PathBuf,
    write: Box<dyn FnMut(&File) + Send>,
}

struct State {
    quirk: Quirk,
    writer: Option<Writer>,
    /// Node n is at position n - 1.
    paths: Vec<PathBuf>,
    /// The handles that have a failed write to report.
    over_quota: HashSet<u64>,
    handles: u64,
    opens_waiting: usize,
    most_opens_waiting: usize,
    reads_waiting: usize,
    bytes_read: usize,
}

struct Server(Arc<Mutex<State>>);

/// The world's `back`, shown at its `share` until this is dropped.
pub struct Share {
    state: Arc<Mutex<State>>,
    _session: BackgroundSession,
}

impl Share {
    pub fn new(world: &World, quirk: Quirk) -> Option<Self> {
        if !requires_fuse() {
            return None;
        }
        world.sh("mkdir -p back share");
        let paths = vec![world.path("back")];
        let state = Arc::new(Mutex::new(State {
            quirk,
            writer: None,
            paths,
            over_quota: HashSet::new(),
            handles: 0,
            opens_waiting: 0,
            most_opens_waiting: 0,
            reads_waiting: 0,
            bytes_read: 0,
        }));
        let session = spawn_mount(Server(state.clone()), world.path("share"), &Config::default());
        Some(Self { state, _session: session.unwrap() })
    }

    /// The most opens that have waited at once since the last call.
    pub fn take_most_opens_waiting(&self) -> usize {
        std::mem::take(&mut self.state.lock().unwrap().most_opens_waiting)
    }

    pub fn opens_waiting(&self) -> usize {
        self.state.lock().unwrap().opens_waiting
    }

    pub fn reads_waiting(&self) -> usize {
        self.state.lock().unwrap().reads_waiting
    }

    /// How much has been read since the last call.
    pub fn take_bytes_read(&self) -> usize {
        std::mem::take(&mut self.state.lock().unwrap().bytes_read)
    }

    pub fn open_count(&self) -> u64 {
        self.state.lock().unwrap().handles
    }

    pub fn set(&self, quirk: Quirk) {
        self.state.lock().unwrap().quirk = quirk;
        super::wait_until("the held reads to end", || self.reads_waiting() == 0);
    }

    /// Lets `write` change the file at `path` in `back` before each read of it returns. So no
    /// reader is quick enough to fall between two changes.
    pub fn during_each_read(&self, path: PathBuf, write: impl FnMut(&File) + Send + 'static) {
        self.state.lock().unwrap().writer = Some(Writer { path, write: Box::new(write) });
    }

    pub fn stop_writing(&self) {
        self.state.lock().unwrap().writer = None;
    }
}

impl State {
    fn path(&self, node: INodeNo) -> &Path {
        &self.paths[node.0 as usize - 1]
    }

    fn child(&self, parent: INodeNo, name: &OsStr) -> PathBuf {
        let folder = self.path(parent);
        let mut names =
            fs::read_dir(folder).into_iter().flatten().map(|it| it.unwrap().file_name());
        match names.find(|listed| listed.eq_ignore_ascii_case(name)) {
            Some(listed) if self.quirk == Quirk::IgnoresCase => folder.join(listed),
            _ => folder.join(name),
        }
    }

    fn attributes(&mut self, path: PathBuf) -> io::Result<FileAttr> {
        let metadata = path.symlink_metadata()?;
        let position = self.paths.iter().position(|known| *known == path).unwrap_or_else(|| {
            self.paths.push(path);
            self.paths.len() - 1
        });
        let time = metadata.modified()?;
        Ok(FileAttr {
            ino: INodeNo(position as u64 + 1),
            size: metadata.len() / if self.quirk == Quirk::HalfSizes { 2 } else { 1 },
            blocks: metadata.blocks(),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: if metadata.is_dir() { FileType::Directory } else { FileType::RegularFile },
            perm: metadata.mode() as u16 & 0o7777,
            nlink: 1,
            uid: metadata.uid(),
            gid: metadata.gid(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        })
    }

    fn new_handle(&mut self) -> FileHandle {
        self.handles += 1;
        FileHandle(self.handles)
    }

    /// Whether this open of `path` is to be answered later.
    fn delays_open(&mut self, path: &Path) -> bool {
        match &mut self.quirk {
            Quirk::SlowOpens | Quirk::HeldOpens => true,
            Quirk::HeldOpensOf { name, spared } if path.to_string_lossy().contains(&**name) => {
                let is_held = *spared == 0;
                *spared = spared.saturating_sub(1);
                is_held
            }
            _ => false,
        }
    }

    fn holds_opens(&self) -> bool {
        matches!(self.quirk, Quirk::HeldOpens | Quirk::HeldOpensOf { .. })
    }

    /// Gives up the node of a path that is gone, so that the kernel sees its successor as new.
    fn retire(&mut self, path: &Path) {
        for known in self.paths.iter_mut().filter(|known| *known == path) {
            known.clear();
        }
    }

    fn report_quota(&mut self, handle: FileHandle) -> io::Result<()> {
        if self.over_quota.remove(&handle.0) {
            Err(rustix::io::Errno::DQUOT.into())
        } else {
            Ok(())
        }
    }
}

impl Server {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

fn reply_entry(reply: ReplyEntry, result: io::Result<FileAttr>) {
    match result {
        Ok(attributes) => reply.entry(&Duration::ZERO, &attributes, Generation(0)),
        Err(error) => reply.error(error.into()),
    }
}

fn reply_empty(reply: ReplyEmpty, result: io::Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(error.into()),
    }
}

#[rustfmt::skip] // The trait's long lists of unused arguments would take a line each.
impl Filesystem for Server {
    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let mut state = self.state();
        let path = state.child(parent, name);
        reply_entry(reply, state.attributes(path));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let mut state = self.state();
        let path = state.path(node).to_owned();
        match state.attributes(path) {
            Ok(attributes) => reply.attr(&Duration::ZERO, &attributes),
            Err(error) => reply.error(error.into()),
        }
    }

    fn setattr(
        &self, request: &Request, node: INodeNo, mode: Option<u32>, _: Option<u32>, _: Option<u32>,
        size: Option<u64>, _: Option<TimeOrNow>, mtime: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let path = self.state().path(node).to_owned();
        if let Some(size) = size {
            File::options().write(true).open(&path).unwrap().set_len(size).unwrap();
        }
        if let Some(TimeOrNow::SpecificTime(time)) = mtime {
            File::open(&path).unwrap().set_modified(time).unwrap();
        }
        if let Some(mode) = mode {
            fs::set_permissions(&path, PermissionsExt::from_mode(mode)).unwrap();
        }
        self.getattr(request, node, None, reply);
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: Owner, reply: ReplyEntry) {
        let mut state = self.state();
        let path = state.child(parent, name);
        reply_entry(reply, fs::create_dir(&path).and_then(|()| state.attributes(path)));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let mut state = self.state();
        let path = state.child(parent, name);
        reply_empty(reply, fs::remove_file(&path).map(|()| state.retire(&path)));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let mut state = self.state();
        let path = state.child(parent, name);
        reply_empty(reply, fs::remove_dir(&path).map(|()| state.retire(&path)));
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        if !flags.is_empty() {
            return reply.error(Errno::EINVAL);
        }
        let mut state = self.state();
        let from = state.child(parent, name);
        let to = state.child(new_parent, new_name);
        let renamed = fs::rename(&from, &to).map(|()| {
            state.retire(&to);
            for known in state.paths.iter_mut().filter(|known| **known == from) { known.clone_from(&to); }
        });
        reply_empty(reply, renamed);
    }

    fn open(&self, _: &Request, node: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let mut state = self.state();
        let handle = state.new_handle();
        let path = state.path(node).to_owned();
        if !state.delays_open(&path) {
            return reply.opened(handle, FopenFlags::FOPEN_DIRECT_IO);
        }
        state.opens_waiting += 1;
        state.most_opens_waiting = state.most_opens_waiting.max(state.opens_waiting);
        let shared = self.0.clone();
        std::thread::spawn(move || {
            std::thread::sleep(Duration::from_millis(5));
            super::wait_until("the test", || !shared.lock().unwrap().holds_opens());
            shared.lock().unwrap().opens_waiting -= 1;
            if !path.exists() {
                return reply.error(Errno::ENOENT);
            }
            reply.opened(handle, FopenFlags::FOPEN_DIRECT_IO);
        });
    }

    fn create(
        &self, _: &Request, parent: INodeNo, name: &OsStr, _: u32, _: u32, _: i32, _: bool, _: Owner,
        reply: ReplyCreate,
    ) {
        let mut state = self.state();
        let path = state.child(parent, name);
        match File::create_new(&path).and_then(|_| state.attributes(path)) {
            Ok(attributes) => reply.created(
                &Duration::ZERO, &attributes, Generation(0), state.new_handle(), FopenFlags::FOPEN_DIRECT_IO,
            ),
            Err(error) => reply.error(error.into()),
        }
    }

    fn read(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let mut state = self.state();
        let path = state.path(node).to_owned();
        if let Quirk::ReadErrors { name, bytes, times: times @ 1.. } = &mut state.quirk
            && path.to_string_lossy().contains(&**name)
            && offset < bytes.end && offset + u64::from(size) > bytes.start
        {
            *times -= 1;
            return reply.error(Errno::EIO);
        }
        if let Quirk::HeldReads { name, from } = &state.quirk
            && path.to_string_lossy().contains(&**name)
            && offset + u64::from(size) > *from
        {
            let quirk = state.quirk.clone();
            let shared = self.0.clone();
            state.reads_waiting += 1;
            std::thread::spawn(move || {
                super::wait_until("the test", || shared.lock().unwrap().quirk != quirk);
                shared.lock().unwrap().reads_waiting -= 1;
                reply.error(Errno::EIO);
            });
            return;
        }
        let mut data = vec![0; size as usize];
        let result = File::open(&path).and_then(|file| file.read_at(&mut data, offset));
        if let Some(writer) = state.writer.as_mut().filter(|writer| writer.path == path) {
            (writer.write)(&File::options().write(true).open(path).unwrap());
        }
        state.bytes_read += result.as_ref().map_or(0, |count| *count);
        match result {
            Ok(count) => reply.data(&data[..count]),
            Err(error) => reply.error(error.into()),
        }
    }

    fn write(
        &self, _: &Request, node: INodeNo, handle: FileHandle, offset: u64, data: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let mut state = self.state();
        if state.quirk == Quirk::LateQuota && offset + data.len() as u64 > 64 << 10 {
            state.over_quota.insert(handle.0);
        } else if let Err(error) =
            File::options().write(true).open(state.path(node)).and_then(|file| file.write_all_at(data, offset))
        {
            return reply.error(error.into());
        }
        reply.written(data.len() as u32);
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply_empty(reply, self.state().report_quota(handle));
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let mut state = self.state();
        if state.quirk == Quirk::NoFsync {
            return reply.error(Errno::ENOTSUP);
        }
        reply_empty(reply, state.report_quota(handle));
    }

    fn readdir(&self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let listing = fs::read_dir(self.state().path(node)).into_iter().flatten().flatten();
        let mut paths: Vec<PathBuf> = listing.map(|entry| entry.path()).collect();
        paths.sort();
        for (next, path) in (1..).zip(paths).skip(offset as usize) {
            let kind = if path.is_dir() { FileType::Directory } else { FileType::RegularFile };
            if reply.add(INodeNo(u64::MAX), next, kind, path.file_name().unwrap()) {
                break;
            }
        }
        reply.ok();
    }
}
