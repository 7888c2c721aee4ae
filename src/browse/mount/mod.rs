//! Shows the snapshots as a read-only FUSE file system.

mod chunk_cache;
mod counts;
mod reads;
mod tree;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyXattr, Request, Session, SessionACL,
};
use tree::{FRESH_FOR, Tree, Usage};

use crate::common::{Escaped, Time};
use crate::error::{Error, Result};
use crate::repo::Repository;
use crate::runtime::parallel::{cannot_start_thread, lock};
use crate::snapshot::{Body, Entry, Filter};
use crate::sys::detach_mount;

/// Which snapshots a mount shows.
pub struct Shown {
    pub listed: Filter,
    /// The link `latest` leads to the newest of these, which are all among the listed.
    pub latest: Filter,
}

/// Serves until the folder is unmounted or the run is cancelled, which unmounts it. `ready` is
/// called once it is mounted. With `allow_other`, other users may enter, and stored modes and ACLs apply.
pub fn mount(
    repository: &'static Repository,
    shown: Shown,
    folder: &Path,
    allow_other: bool,
    ready: impl FnOnce(),
) -> Result<()> {
    let cannot =
        |verb: &str| Error::cannot::<std::io::Error>(format!("{verb} {}", Escaped::path(folder)));
    let folder = folder.canonicalize().map_err(cannot("mount on"))?;
    if repository
        .local_path()
        .and_then(|top| top.canonicalize().ok())
        .is_some_and(|top| top.starts_with(&folder))
    {
        return crate::error::refused(
            "the mount would cover the repository; choose another folder",
        );
    }
    let mut config = fuser::Config::default();
    config.mount_options = vec![
        MountOption::RO,
        MountOption::NoDev,
        MountOption::NoSuid,
        MountOption::FSName("seqbak".into()),
    ];
    if allow_other {
        config.acl = SessionACL::All;
        config.mount_options.push(MountOption::DefaultPermissions);
    }
    let mut session = Session::new(
        Mounted { tree: Mutex::new(Tree::new(repository, shown)?), checks_access: allow_other },
        &folder,
        &config,
    )
    .map_err(cannot("mount (FUSE is needed) on"))?;
    let mut unmounter = session.unmount_callable();
    let server =
        std::thread::Builder::new().spawn(move || session.run()).map_err(cannot_start_thread)?;
    ready();
    while !server.is_finished() {
        if let Err(cancelled) = repository.context.cancel.sleep(Duration::from_millis(50)) {
            // Users other than root get the same from fusermount.
            if detach_mount(&folder).is_err() {
                unmounter.unmount().map_err(cannot("unmount"))?;
            }
            return Err(cancelled.into());
        }
    }
    server.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(cannot("serve"))
}

struct Mounted {
    tree: Mutex<Tree>,
    /// Whether the kernel is to hold users to the stored owners, modes and ACLs.
    checks_access: bool,
}

fn system_time(time: Time) -> SystemTime {
    let whole = Duration::from_secs(time.seconds.unsigned_abs());
    let base = if time.seconds < 0 {
        UNIX_EPOCH.checked_sub(whole)
    } else {
        UNIX_EPOCH.checked_add(whole)
    };
    base.and_then(|base| base.checked_add(Duration::from_nanos(time.nanoseconds.into())))
        .unwrap_or(UNIX_EPOCH)
}

fn file_type(body: &Body) -> FileType {
    match body {
        Body::File(_) | Body::UnpackedFile(_) => FileType::RegularFile,
        Body::Folder(_) => FileType::Directory,
        Body::Symlink(_) => FileType::Symlink,
        Body::Fifo => FileType::NamedPipe,
        Body::Socket => FileType::Socket,
        Body::CharDevice { .. } => FileType::CharDevice,
        Body::BlockDevice { .. } => FileType::BlockDevice,
    }
}

fn attributes_of(tree: &mut Tree, number: u64) -> Result<Result<FileAttr, Errno>> {
    let usage = tree.usage(number)?;
    Ok(tree.node(number).map(|node| attributes(number, &node.entry, usage)).ok_or(Errno::ENOENT))
}

fn attributes(number: u64, entry: &Entry, usage: Usage) -> FileAttr {
    let size = match &entry.body {
        Body::Symlink(target) => target.len() as u64,
        _ => entry.size(),
    };
    let rdev = match entry.body {
        Body::CharDevice { major, minor } | Body::BlockDevice { major, minor } => {
            rustix::fs::makedev(major, minor) as u32
        }
        _ => 0,
    };
    let time = system_time(entry.mtime);
    FileAttr {
        ino: INodeNo(number),
        size,
        blocks: usage.data_bytes.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: file_type(&entry.body),
        perm: entry.mode as u16,
        nlink: usage.links,
        uid: entry.uid,
        gid: entry.gid,
        rdev,
        blksize: 1 << 17,
        flags: 0,
    }
}

fn reply_xattr(reply: ReplyXattr, room: u32, value: Result<Vec<u8>, Errno>) {
    match value {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= room as usize => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}

impl Mounted {
    /// How long the kernel may remember what it has been told of a node.
    fn lifetime(&self, number: INodeNo) -> Duration {
        if lock(&self.tree).is_fixed(number.0) { Duration::from_secs(3600) } else { FRESH_FOR }
    }

    /// The kernel hears only an error number, so the cause goes to the reporter.
    fn with<T>(
        &self,
        number: INodeNo,
        work: impl FnOnce(&mut Tree) -> Result<Result<T, Errno>>,
    ) -> Result<T, Errno> {
        let tree = &mut *lock(&self.tree);
        tree.node(number.0).ok_or(Errno::ENOENT)?;
        work(tree).unwrap_or_else(|error| {
            tree.warn_of(number.0, error);
            Err(Errno::EIO)
        })
    }

    fn with_entry<T>(
        &self,
        number: INodeNo,
        work: impl FnOnce(&Entry) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        work(&lock(&self.tree).node(number.0).ok_or(Errno::ENOENT)?.entry)
    }
}

impl Filesystem for Mounted {
    fn init(&mut self, _: &Request, kernel: &mut KernelConfig) -> std::io::Result<()> {
        // With an ACL, a mode's group bits are the ACL's mask, and may give more than the group had.
        if self.checks_access && kernel.add_capabilities(InitFlags::FUSE_POSIX_ACL).is_err() {
            return Err(std::io::Error::other(
                "this kernel cannot apply ACLs, so --allow-other is unsafe",
            ));
        }
        Ok(())
    }

    fn lseek(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        // The kernel handles every other kind of seek itself.
        const SEEK_HOLE: i32 = 4;
        let found = self.with(number, |tree| {
            let found = tree.seek(number.0, offset as u64, whence == SEEK_HOLE)?;
            Ok(found.ok_or(Errno::ENXIO))
        });
        match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(errno) => reply.error(errno),
        }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.with(parent, |tree| {
            let children = tree.children(parent.0)?;
            let absent = if children.damaged { Errno::EIO } else { Errno::ENOENT };
            match children
                .find(name.as_bytes())
                .or_else(|| tree.short_id(parent.0, name.as_bytes()))
            {
                Some(number) => attributes_of(tree, number),
                None => Ok(Err(absent)),
            }
        });
        match found {
            Ok(attributes) => reply.entry(&self.lifetime(parent), &attributes, Generation(0)),
            Err(errno) => reply.error(errno),
        }
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.with(number, |tree| attributes_of(tree, number.0)) {
            Ok(attributes) => reply.attr(&self.lifetime(number), &attributes),
            Err(errno) => reply.error(errno),
        }
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        match self.with_entry(number, |entry| Ok(entry.body.clone())) {
            Ok(Body::Symlink(target)) => reply.data(&target),
            other => reply.error(other.err().unwrap_or(Errno::EINVAL)),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
    }

    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.with(number, |tree| tree.read(number.0, offset, size.into()).map(Ok)) {
            Ok(data) => reply.data(&data),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.with(number, |tree| {
            let (count, damaged) = tree
                .children(number.0)
                .map(|children| (children.list.len() as u64, children.damaged))?;
            for at in offset..count + 2 {
                let (name, child) = match at {
                    0 => (".".into(), number.0),
                    1 => ("..".into(), tree.node(number.0).map_or(number.0, |node| node.parent)),
                    _ => match tree.children(number.0)?.list.get(at as usize - 2) {
                        Some(child) => child.clone(),
                        None => break,
                    },
                };
                let kind = tree
                    .node(child)
                    .map_or(FileType::Directory, |node| file_type(&node.entry.body));
                if reply.add(INodeNo(child), at + 1, kind, OsStr::from_bytes(&name)) {
                    break;
                }
            }
            // A listing that lacks entries must not end as if it were whole.
            Ok(if damaged && offset >= count + 2 { Err(Errno::EIO) } else { Ok(()) })
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let find = |entry: &Entry| {
            entry
                .xattrs
                .iter()
                .find(|xattr| xattr.name[..] == *name.as_bytes())
                .map(|xattr| xattr.value.to_vec())
        };
        reply_xattr(
            reply,
            room,
            self.with_entry(number, |entry| find(entry).ok_or(Errno::ENODATA)),
        );
    }

    fn listxattr(&self, _: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        let list = |entry: &Entry| {
            entry.xattrs.iter().flat_map(|xattr| xattr.name.iter().copied().chain([0])).collect()
        };
        reply_xattr(reply, room, self.with_entry(number, |entry| Ok(list(entry))));
    }
}
