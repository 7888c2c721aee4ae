//! The records of a tree, and the rules that they must keep when written and when read.

use serde::{Deserialize, Serialize};

use super::{FileContent, Segment, Unpacked};
use crate::common::{ByteString, Escaped, Time};
use crate::error::{Error, Result, damaged};
use crate::repo::record::{self, Extension, check_extensions};
use crate::repo::{ChunkId, TreeReader};

/// Folders within folders.
pub const MAX_DEPTH: usize = 16_384;
pub const MAX_NAME_LEN: usize = 4096;
/// The names and values of one entry's extended attributes together.
pub const LARGEST_XATTRS: usize = 4 << 20;
const MAX_LEVEL: u8 = 16;
/// The record version of the nodes that format 3 has added.
const UNPACKED_VERSION: u32 = 3;

/// What the names of one hard-linked inode have in common, within one snapshot.
pub type LinkGroup = [u8; 16];

/// A chunk, a hole, or (above level 0) a list of further extents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Extent {
    /// `None` is a hole.
    pub id: Option<ChunkId>,
    pub len: u64,
}

/// A file's bytes or a folder's pages, as the top of a tree of extents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content {
    pub level: u8,
    pub extents: Vec<Extent>,
}

impl Content {
    /// The size of a file's content; 0 for all else.
    pub fn size(&self) -> u64 {
        self.extents.iter().map(|extent| extent.len).fold(0, u64::saturating_add)
    }

    fn check(&self, holes_allowed: bool) -> Result<()> {
        let sound = |extent: &Extent| {
            extent.len > 0 && (extent.id.is_some() || holes_allowed && self.level == 0)
        };
        if self.level > MAX_LEVEL
            || self.size() > i64::MAX as u64
            || !self.extents.iter().all(sound)
        {
            return damaged("a list of extents is malformed");
        }
        Ok(())
    }
}

/// The type of an entry, with whatever that type holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    File(Content),
    Folder(Content),
    Symlink(ByteString),
    Fifo,
    Socket,
    CharDevice { major: u32, minor: u32 },
    BlockDevice { major: u32, minor: u32 },
    UnpackedFile(Box<Unpacked>),
}

impl Body {
    pub fn file(&self) -> Option<FileContent<'_>> {
        match self {
            Self::File(content) => Some(FileContent::AsItIs(content)),
            Self::UnpackedFile(file) => Some(FileContent::Unpacked(file)),
            _ => None,
        }
    }

    pub fn kind_name(&self) -> &'static str {
        match self {
            Self::File(_) | Self::UnpackedFile(_) => "file",
            Self::Folder(_) => "dir",
            Self::Symlink(_) => "symlink",
            Self::Fifo => "fifo",
            Self::Socket => "socket",
            Self::CharDevice { .. } => "chardev",
            Self::BlockDevice { .. } => "blockdev",
        }
    }
}

/// What a backup has noted about an entry, and its `chattr` flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flags(u32);

impl Flags {
    /// A file that changed while it was read, or whose attributes could not be read.
    pub const UNSETTLED: Self = Self(1);
    /// A folder that had more in it than the snapshot has, so a restore deletes nothing from it.
    pub const PARTIAL: Self = Self(2);
    /// A folder that is there only because a source lies below it.
    pub const ANCESTOR: Self = Self(4);
    /// A source or an ancestor that was really a symbolic link to a folder.
    pub const THROUGH_LINK: Self = Self(8);
    /// A file that holds the content of a block device.
    pub const DEVICE_CONTENT: Self = Self(16);
    /// A file of which a checkpoint has only the start.
    pub const UNFINISHED: Self = Self(32);
    pub const IMMUTABLE: Self = Self(64);
    pub const APPEND_ONLY: Self = Self(128);
    pub const NO_COPY_ON_WRITE: Self = Self(256);
    pub const NO_DUMP: Self = Self(512);

    /// The `chattr` flags that forbid changes.
    pub const PROTECTION: Self = Self(Self::IMMUTABLE.0 | Self::APPEND_ONLY.0);
    /// The other `chattr` flags.
    pub const ADVICE: Self = Self(Self::NO_COPY_ON_WRITE.0 | Self::NO_DUMP.0);
    pub const CHATTR: Self = Self(Self::PROTECTION.0 | Self::ADVICE.0);

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Those of these flags that are among `wanted`.
    pub fn only(self, wanted: Self) -> Self {
        Self(self.0 & wanted.0)
    }

    pub fn without(self, unwanted: Self) -> Self {
        Self(self.0 & !unwanted.0)
    }

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub fn set(&mut self, flag: Self) {
        self.0 |= flag.0;
    }
}

/// An extended attribute.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Xattr {
    pub name: ByteString,
    pub value: ByteString,
}

/// Brings attributes from elsewhere into the order of an entry. Of two with one name, the first stays.
pub fn sort_xattrs(mut xattrs: Vec<Xattr>) -> Result<Vec<Xattr>> {
    xattrs.sort_by(|a, b| a.name.cmp(&b.name));
    xattrs.dedup_by(|a, b| a.name == b.name);
    let size: usize = xattrs.iter().map(|xattr| xattr.name.len() + xattr.value.len()).sum();
    if size > LARGEST_XATTRS {
        return damaged(format!("its extended attributes exceed {LARGEST_XATTRS} bytes"));
    }
    Ok(xattrs)
}

/// A file, folder or other node of a snapshot, with its metadata.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub name: ByteString,
    /// Permissions with the setuid, setgid and sticky bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: Time,
    /// With `inode`, only to tell whether a file has changed; zero for all but files.
    pub ctime: Time,
    pub inode: u64,
    /// Shared by the names of one hard-linked inode.
    pub link_group: Option<LinkGroup>,
    pub flags: Flags,
    /// Sorted by name. ACLs and capabilities are among them.
    pub xattrs: Vec<Xattr>,
    pub body: Body,
    pub extensions: Vec<Extension>,
}

/// Refuses a name that could lead out of its folder.
pub fn check_name(name: &[u8]) -> Result<(), String> {
    if name.len() > MAX_NAME_LEN {
        Err(format!("a name of {} bytes is above the limit of {MAX_NAME_LEN}", name.len()))
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        Err(format!("\"{}\" is not a valid file name", Escaped(name)))
    } else {
        Ok(())
    }
}

impl Entry {
    /// An entry that stands for nothing on any disk, owned by the current user.
    pub fn synthetic(name: ByteString, mode: u32, mtime: Time, body: Body) -> Self {
        Self {
            name,
            mode,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            mtime,
            ctime: Time::default(),
            inode: 0,
            link_group: None,
            flags: Flags::default(),
            xattrs: Vec::new(),
            body,
            extensions: Vec::new(),
        }
    }

    /// A folder that is there only because something lies below it, and whose metadata is unknown.
    pub fn synthetic_ancestor(name: ByteString) -> Self {
        let body = Body::Folder(Content::default());
        let mut folder = Self::synthetic(name, 0o755, Time::default(), body);
        folder.flags.set(Flags::ANCESTOR);
        folder.flags.set(Flags::PARTIAL);
        folder
    }

    pub fn file(&self) -> Option<FileContent<'_>> {
        self.body.file()
    }

    /// What has been cut into chunks of a file.
    pub fn chunked(&self) -> Option<&Content> {
        self.file().map(FileContent::chunked)
    }

    pub fn folder(&self) -> Option<&Content> {
        if let Body::Folder(content) = &self.body { Some(content) } else { None }
    }

    /// Of a file's content; 0 for all else.
    pub fn size(&self) -> u64 {
        self.file().map_or(0, FileContent::size)
    }

    /// Roughly the memory that the entry takes.
    pub fn weight(&self) -> usize {
        let xattr_weight = |xattr: &Xattr| 96 + xattr.name.len() + xattr.value.len();
        let body_weight = match &self.body {
            Body::File(content) | Body::Folder(content) => size_of_val(&content.extents[..]),
            Body::UnpackedFile(file) => {
                let extents = file.plain.extents.len() + file.segments.extents.len();
                size_of::<Unpacked>() + extents * size_of::<Extent>()
            }
            Body::Symlink(target) => target.len(),
            _ => 0,
        };
        let xattrs_weight: usize = self.xattrs.iter().map(xattr_weight).sum();
        size_of::<Self>() + 64 + self.name.len() + body_weight + xattrs_weight
    }

    /// Whether both have the same body, or are files with the same bytes. Where damage keeps two files
    /// from being compared, it warns, and they count as different.
    pub fn has_content_of(&self, trees: &mut TreeReader<'_>, other: &Self) -> Result<bool> {
        let (Some(own), Some(others)) = (self.file(), other.file()) else {
            return Ok(self.body == other.body);
        };
        match own.is_same_as(trees, others) {
            Err(damage) if damage.is_damage() => {
                trees.repository.context.reporter.warn(&format!(
                    "two versions of {} count as different, since one cannot be read: {damage}",
                    Escaped(&self.name)
                ));
                Ok(false)
            }
            result => result,
        }
    }

    /// Whether mode, owner, modification time, extended attributes and `chattr` flags agree.
    pub fn same_metadata(&self, other: &Self) -> bool {
        (self.mode, self.uid, self.gid, self.mtime, &self.xattrs)
            == (other.mode, other.uid, other.gid, other.mtime, &other.xattrs)
            && self.flags.only(Flags::CHATTR) == other.flags.only(Flags::CHATTR)
    }

    /// Checks all but the name, which a snapshot's root lacks.
    pub(super) fn check(&self) -> Result<()> {
        check_extensions(&self.extensions)?;
        if self.mode > 0o7777 || !self.mtime.is_valid() || !self.ctime.is_valid() {
            return damaged(format!("the mode or time of \"{}\" is out of range", self.name));
        }
        match &self.body {
            Body::File(content) => content.check(true),
            Body::Folder(content) => content.check(false),
            Body::UnpackedFile(file) => file.plain.check(false).and(file.segments.check(false)),
            _ => Ok(()),
        }
    }
}

/// What a tree chunk holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Node {
    /// Some of a folder's entries, sorted by name.
    Page(Vec<Entry>),
    List(Content),
    /// Some of an unpacked file's, in order.
    Segments(Vec<Segment>),
}

pub(super) fn out_of_order<T>(name: &ByteString) -> Result<T> {
    damaged(format!("the name \"{name}\" is repeated or out of order"))
}

impl Node {
    fn check(&self) -> Result<()> {
        match self {
            Self::List(content) => content.check(true),
            Self::Segments(segments) if segments.iter().all(Segment::is_in_range) => Ok(()),
            Self::Segments(_) => damaged("a segment is out of range"),
            Self::Page(entries) if entries.is_empty() => damaged("a page has no entries"),
            Self::Page(entries) => {
                if let Some(pair) = entries.windows(2).find(|pair| pair[0].name >= pair[1].name) {
                    return out_of_order(&pair[1].name);
                }
                for entry in entries {
                    check_name(&entry.name).map_err(Error::damaged)?;
                    entry.check()?;
                }
                Ok(())
            }
        }
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        self.check()?;
        // Enough for most lists, which would otherwise be moved several times as they grow.
        let mut bytes = Vec::with_capacity(2048);
        record::encode_version_into(self.record_version(), self, &mut bytes)?;
        Ok(bytes)
    }

    /// An older seqbak must refuse a node that it does not know, and not take it for damage.
    fn record_version(&self) -> u32 {
        let is_unpacked = |entry: &Entry| matches!(entry.body, Body::UnpackedFile(_));
        match self {
            Self::Page(entries) if entries.iter().any(is_unpacked) => UNPACKED_VERSION,
            Self::Segments(_) => UNPACKED_VERSION,
            _ => record::VERSION,
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let node: Self = match record::version_of(bytes)? {
            UNPACKED_VERSION => record::decode_version(UNPACKED_VERSION, bytes)?,
            _ => record::decode(bytes)?,
        };
        node.check().map(|()| node)
    }

    fn load(trees: &mut TreeReader<'_>, extent: &Extent) -> Result<Self> {
        let Some(id) = &extent.id else { return damaged("a folder has a hole") };
        Self::decode(&trees.read(id)?)
            .map_err(|error| error.within(format_args!("tree {}", id.short())))
    }

    pub fn load_page(trees: &mut TreeReader<'_>, extent: &Extent) -> Result<Vec<Entry>> {
        match Self::load(trees, extent)? {
            Self::Page(entries) => Ok(entries),
            _ => damaged("a list stands where a folder's page should"),
        }
    }

    pub fn load_segments(trees: &mut TreeReader<'_>, extent: &Extent) -> Result<Vec<Segment>> {
        let size = |segments: &[Segment]| segments.iter().map(|it| u64::from(it.size)).sum::<u64>();
        match Self::load(trees, extent)? {
            Self::Segments(segments) if size(&segments) == extent.len => Ok(segments),
            _ => damaged("a page of segments does not fit its parent"),
        }
    }

    /// The extents below `extent`, which is at `level`.
    pub fn load_list(trees: &mut TreeReader<'_>, extent: &Extent, level: u8) -> Result<Content> {
        match Self::load(trees, extent)? {
            Self::List(list) if list.level + 1 == level && list.size() == extent.len => Ok(list),
            _ => damaged("a list of extents does not fit its parent"),
        }
    }
}
