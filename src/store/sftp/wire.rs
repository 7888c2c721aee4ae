//! The packets of SFTP version 3 (draft-ietf-secsh-filexfer-02) and OpenSSH's extensions to it.
//!
//! They are spoken directly because a backup needs two things that `openssh-sftp-client` does not
//! offer: a file that is private from its creation, and a rename that never replaces.

use std::io::{self, Read};

use bytes::{Buf, BufMut, Bytes};

use crate::store::context::printable;
use crate::store::permissions::{Owner, Ownership};
use crate::store::{StoreError, StoreErrorKind, StoreResult};

pub const VERSION: u32 = 3;
pub const FSYNC: &str = "fsync@openssh.com";
pub const LSETSTAT: &str = "lsetstat@openssh.com";
pub const POSIX_RENAME: &str = "posix-rename@openssh.com";
pub const STATVFS: &str = "statvfs@openssh.com";

/// The most that every server reads or writes in one request.
pub const BLOCK: usize = 32 << 10;
/// Four times what OpenSSH allows.
const LARGEST_PACKET: usize = 1 << 20;

const OPEN_READ: u32 = 0x01;
const OPEN_NEW: u32 = 0x02 | 0x08 | 0x20;
const HAS_SIZE: u32 = 0x01;
const HAS_OWNER: u32 = 0x02;
const HAS_MODE: u32 = 0x04;
const HAS_TIMES: u32 = 0x08;
const HAS_MORE: u32 = 1 << 31;

/// A request of SFTP version 3.
pub enum Request<'a> {
    Init,
    Open(&'a str),
    Create {
        path: &'a str,
        mode: u32,
    },
    Close(&'a [u8]),
    Read {
        handle: &'a [u8],
        offset: u64,
        len: u32,
    },
    Write {
        handle: &'a [u8],
        offset: u64,
        data: Bytes,
    },
    OpenFolder(&'a str),
    ReadFolder(&'a [u8]),
    Remove(&'a str),
    MakeFolder {
        path: &'a str,
        mode: u32,
    },
    Stat(&'a str),
    /// Does not follow a link.
    StatLink(&'a str),
    StatOpen(&'a [u8]),
    Change(&'a str, Change),
    /// Does not follow a link.
    ChangeLink(&'a str, Change),
    ChangeOpen(&'a [u8], Change),
    /// Fails if the target exists.
    Rename(&'a str, &'a str),
    Replace(&'a str, &'a str),
    Sync(&'a [u8]),
    Space(&'a str),
}

/// An attribute to set.
#[derive(Clone, Copy)]
pub enum Change {
    Owner(Owner),
    Mode(u32),
}

/// A request's bytes, with a write's data apart so that it is not copied.
pub struct Packet {
    pub head: Vec<u8>,
    pub data: Bytes,
}

impl Packet {
    fn new(kind: u8, id: u32) -> Self {
        Self { head: vec![0, 0, 0, 0, kind], data: Bytes::new() }.u32(id)
    }

    fn u32(mut self, number: u32) -> Self {
        self.head.put_u32(number);
        self
    }

    fn u64(mut self, number: u64) -> Self {
        self.head.put_u64(number);
        self
    }

    fn change(self, change: Change) -> Self {
        match change {
            Change::Owner(owner) => self.u32(HAS_OWNER).u32(owner.uid).u32(owner.gid),
            Change::Mode(mode) => self.u32(HAS_MODE).u32(mode),
        }
    }

    fn string(mut self, text: impl AsRef<[u8]>) -> Self {
        self.head.put_u32(text.as_ref().len() as u32);
        self.head.put_slice(text.as_ref());
        self
    }
}

impl Request<'_> {
    /// For `Init`, `id` is the protocol version.
    pub fn encode(self, id: u32) -> Packet {
        let new = |kind| Packet::new(kind, id);
        let mut packet = match self {
            Self::Init => new(1),
            Self::Open(path) => new(3).string(path).u32(OPEN_READ).u32(0),
            Self::Create { path, mode } => {
                new(3).string(path).u32(OPEN_NEW).u32(HAS_MODE).u32(mode)
            }
            Self::Close(handle) => new(4).string(handle),
            Self::Read { handle, offset, len } => new(5).string(handle).u64(offset).u32(len),
            Self::Write { handle, offset, data } => {
                Packet { head: new(6).string(handle).u64(offset).u32(data.len() as u32).head, data }
            }
            Self::OpenFolder(path) => new(11).string(path),
            Self::ReadFolder(handle) => new(12).string(handle),
            Self::Remove(path) => new(13).string(path),
            Self::MakeFolder { path, mode } => new(14).string(path).u32(HAS_MODE).u32(mode),
            Self::Stat(path) => new(17).string(path),
            Self::StatLink(path) => new(7).string(path),
            Self::StatOpen(handle) => new(8).string(handle),
            Self::Change(path, change) => new(9).string(path).change(change),
            Self::ChangeLink(path, change) => new(200).string(LSETSTAT).string(path).change(change),
            Self::ChangeOpen(handle, change) => new(10).string(handle).change(change),
            Self::Rename(from, to) => new(18).string(from).string(to),
            Self::Replace(from, to) => new(200).string(POSIX_RENAME).string(from).string(to),
            Self::Sync(handle) => new(200).string(FSYNC).string(handle),
            Self::Space(path) => new(200).string(STATVFS).string(path),
        };
        let len = (packet.head.len() - 4 + packet.data.len()) as u32;
        packet.head.splice(..4, len.to_be_bytes());
        packet
    }
}

/// What a server says of a file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    pub size: Option<u64>,
    pub mode: Option<u32>,
    pub owner: Option<Owner>,
}

impl Attributes {
    /// On a server that names no owners, all files count as having the same one.
    pub fn ownership(self) -> Option<Ownership> {
        Some(Ownership { owner: self.owner.unwrap_or_default(), mode: self.mode? })
    }

    fn is(self, file_type: u32) -> bool {
        self.mode.is_some_and(|mode| mode & 0o170_000 == file_type)
    }

    pub fn is_file(self) -> bool {
        self.is(0o100_000)
    }

    pub fn is_folder(self) -> bool {
        self.is(0o040_000)
    }

    pub fn is_link(self) -> bool {
        self.is(0o120_000)
    }

    /// Whether only a `Stat` can tell what this is.
    pub fn is_unclear(self) -> bool {
        self.is_link() || self.mode.is_none() || self.size.is_none()
    }
}

pub mod status {
    pub const OK: u32 = 0;
    pub const END: u32 = 1;
    pub const NO_SUCH_FILE: u32 = 2;
    pub const DENIED: u32 = 3;
    /// All that version 3 can say of a full disk, an I/O error or a name in use.
    pub const FAILURE: u32 = 4;
    /// "Bad message", which is how OpenSSH reports `EINVAL`.
    pub const INVALID: u32 = 5;
    pub const NO_CONNECTION: u32 = 6;
    pub const CONNECTION_LOST: u32 = 7;
    pub const UNSUPPORTED: u32 = 8;
    pub const NO_SPACE: u32 = 14;
    pub const QUOTA: u32 = 15;
}

/// A server's answer to one request.
pub enum Reply {
    Version { extensions: Vec<Bytes> },
    Status { code: u32, message: Bytes },
    Handle(Bytes),
    Data(Bytes),
    Names(Vec<(Bytes, Attributes)>),
    Attributes(Attributes),
    Extended(Bytes),
}

impl Reply {
    /// Returns the reply with its request's id or, for `Version`, the protocol version.
    pub fn read(input: &mut impl Read) -> io::Result<(u32, Self)> {
        let mut len = [0; 4];
        input.read_exact(&mut len)?;
        let len = u32::from_be_bytes(len) as usize;
        if len > LARGEST_PACKET {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut packet = vec![0; len];
        input.read_exact(&mut packet)?;
        Self::decode(&mut packet.into()).ok_or(io::ErrorKind::InvalidData.into())
    }

    fn decode(rest: &mut Bytes) -> Option<(u32, Self)> {
        let kind = rest.try_get_u8().ok()?;
        let id = number(rest)?;
        let reply = match kind {
            2 => {
                let name_and_data = || string(rest).filter(|_| string(rest).is_some());
                Self::Version { extensions: std::iter::from_fn(name_and_data).collect() }
            }
            101 => Self::Status { code: number(rest)?, message: string(rest).unwrap_or_default() },
            102 => Self::Handle(string(rest)?),
            103 => Self::Data(string(rest)?),
            104 => {
                let names = (0..number(rest)?).map(|_| {
                    let name = string(rest)?;
                    let _long_form = string(rest)?;
                    Some((name, attributes(rest)?))
                });
                Self::Names(names.collect::<Option<_>>()?)
            }
            105 => Self::Attributes(attributes(rest)?),
            201 => Self::Extended(rest.clone()),
            _ => return None,
        };
        Some((id, reply))
    }

    pub fn status(&self) -> Option<u32> {
        if let Self::Status { code, .. } = self { Some(*code) } else { None }
    }

    pub fn done(self) -> StoreResult<()> {
        if self.status() == Some(status::OK) { Ok(()) } else { Err(self.into_error()) }
    }

    /// What it means that this came in place of the wanted reply.
    pub fn into_error(self) -> StoreError {
        let (kind, message) = match self {
            Self::Status { code, message } if code != status::OK => match code {
                status::NO_SUCH_FILE => (StoreErrorKind::NotFound, "no such file or folder".into()),
                status::DENIED => (StoreErrorKind::Other, "permission denied".into()),
                status::NO_SPACE | status::QUOTA => return full(),
                _ => {
                    let lost = matches!(code, status::NO_CONNECTION | status::CONNECTION_LOST);
                    let kind = if lost { StoreErrorKind::Transient } else { StoreErrorKind::Other };
                    let words = printable(&String::from_utf8_lossy(&message));
                    (kind, format!("the server answered \"{words}\" (SFTP status {code})"))
                }
            },
            _ => (StoreErrorKind::Other, "the server's answer does not fit the request".into()),
        };
        StoreError::new(kind, message)
    }
}

pub fn full() -> StoreError {
    StoreError::new(StoreErrorKind::Full, "no space is left on the server")
}

fn number(rest: &mut Bytes) -> Option<u32> {
    rest.try_get_u32().ok()
}

fn string(rest: &mut Bytes) -> Option<Bytes> {
    let len = number(rest)? as usize;
    (len <= rest.len()).then(|| rest.split_to(len))
}

fn attributes(rest: &mut Bytes) -> Option<Attributes> {
    let flags = number(rest)?;
    let mut found = Attributes::default();
    if flags & HAS_SIZE != 0 {
        found.size = Some(rest.try_get_u64().ok()?);
    }
    if flags & HAS_OWNER != 0 {
        found.owner = Some(Owner { uid: number(rest)?, gid: number(rest)? });
    }
    if flags & HAS_MODE != 0 {
        found.mode = Some(number(rest)?);
    }
    if flags & HAS_TIMES != 0 {
        rest.try_get_u64().ok()?;
    }
    if flags & HAS_MORE != 0 {
        for _ in 0..number(rest)? {
            string(rest).and(string(rest))?;
        }
    }
    Some(found)
}
