//! The kernel's list of what is mounted. Reading it asks no file system, so it never waits.

use std::io;

use crate::common::{ByteString, join_paths, path_below};

/// One line of the list.
pub struct Mount {
    id: u64,
    /// The mount that has its mount point.
    parent: u64,
    /// The same for all mounts of one file system, whatever their subvolumes.
    device: u64,
    /// The folder of the file system that it shows.
    root: ByteString,
    pub point: ByteString,
    type_and_source: Vec<u8>,
}

pub struct MountTable(Vec<Mount>);

/// A path of the list, which writes white space and backslashes as `\ooo`.
fn unescaped(mut text: &[u8]) -> ByteString {
    let octal = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok();
    let mut path = Vec::new();
    while let Some((&first, rest)) = text.split_first() {
        text = rest;
        match rest.get(..3).filter(|_| first == b'\\').and_then(octal) {
            Some(byte) => {
                path.push(byte);
                text = &rest[3..];
            }
            None => path.push(first),
        }
    }
    ByteString(path)
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let (major, minor) = str::from_utf8(fields.get(2)?).ok()?.split_once(':')?;
        let dash = fields.iter().position(|field| *field == b"-")?;
        let number = |field: usize| str::from_utf8(fields.get(field)?).ok()?.parse().ok();
        Some(Self {
            id: number(0)?,
            parent: number(1)?,
            device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
            root: unescaped(fields.get(3)?),
            point: unescaped(fields.get(4)?),
            type_and_source: fields.get(dash + 1..dash + 3)?.join(&b' '),
        })
    }
}

impl MountTable {
    pub fn read() -> io::Result<Self> {
        let text = std::fs::read("/proc/self/mountinfo")?;
        Ok(Self(text.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect()))
    }

    /// The mount points at and below the real path `folder`.
    pub fn points_in<'a>(&'a self, folder: &'a [u8]) -> impl Iterator<Item = &'a ByteString> {
        let points = self.0.iter().map(|mount| &mount.point);
        points.filter(|point| path_below(point, folder).is_some())
    }

    /// The mount that shows the real path `path`.
    fn mount_of(&self, path: &[u8]) -> Option<&Mount> {
        let mut above: Vec<&Mount> = self.0.iter().collect();
        above.retain(|mount| path_below(path, &mount.point).is_some());
        above.sort_by_key(|mount| mount.point.len());
        let is_in = |mount: &Mount, outer: &Mount| mount.parent == outer.id && mount.id != outer.id;
        let mut current = *above.iter().find(|it| !above.iter().any(|outer| is_in(it, outer)))?;
        // Of two mounts in one, that with the shorter mount point hides the other.
        while let Some(inner) = above.iter().find(|mount| is_in(mount, current)) {
            current = inner;
        }
        Some(current)
    }

    /// All visible mounts of the file system that has the real path `path`, the shortest mount point first.
    pub fn mounts_beside(&self, path: &[u8]) -> Vec<&Mount> {
        let device = self.mount_of(path).map(|mount| mount.device);
        let mut mounts: Vec<_> = self.0.iter().filter(|it| Some(it.device) == device).collect();
        mounts.retain(|mount| self.mount_of(&mount.point).is_some_and(|it| it.id == mount.id));
        mounts.sort_by_key(|mount| (mount.point.len(), &mount.point));
        mounts
    }

    /// The path at which `other`, a mount of the same file system, shows what is at `path`.
    pub fn path_in(&self, other: &Mount, path: &[u8]) -> Option<ByteString> {
        let own = self.mount_of(path)?;
        let in_file_system = join_paths(&own.root, path_below(path, &own.point)?);
        Some(join_paths(&other.point, path_below(&in_file_system, &other.root)?))
    }
}

/// The type and the source, such as `nfs4 server:/export`, of what is mounted from `device`.
pub fn mount_source(device: u64) -> Option<Vec<u8>> {
    let mut mounts = MountTable::read().ok()?.0.into_iter();
    mounts.find(|mount| mount.device == device).map(|mount| mount.type_and_source)
}

/// The type, such as `nfs4`, of what is mounted from `device`.
pub(super) fn mount_type(device: u64) -> Option<String> {
    let source = mount_source(device)?;
    String::from_utf8_lossy(&source).split(' ').next().map(String::from)
}
