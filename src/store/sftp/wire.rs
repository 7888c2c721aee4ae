//! The requests that the SFTP client sends, and the replies that it reads.
//!
//! They are spoken directly because a backup needs two things that `openssh-sftp-client` does not
//! offer: a file that is private from its creation, and a rename that never replaces.

use std::io::{self, Read};

use bytes::{Buf, BufMut, Bytes};

use super::protocol::{
    Attributes, FSYNC, HAS_MODE, HAS_OWNER, LSETSTAT, OPEN_CREATE, OPEN_EXCLUSIVE, OPEN_READ,
    OPEN_WRITE, POSIX_RENAME, REFUSAL_PREFIX, STATVFS, attributes, kind, number, read_packet,
    status, string,
};
use crate::store::context::printable;
use crate::store::permissions::Owner;
use crate::store::{StoreError, StoreErrorKind, StoreResult};

/// The most that every server reads or writes in one request.
pub const BLOCK: usize = 32 << 10;

const OPEN_NEW: u32 = OPEN_WRITE | OPEN_CREATE | OPEN_EXCLUSIVE;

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
            Self::Init => new(kind::INIT),
            Self::Open(path) => new(kind::OPEN).string(path).u32(OPEN_READ).u32(0),
            Self::Create { path, mode } => {
                new(kind::OPEN).string(path).u32(OPEN_NEW).u32(HAS_MODE).u32(mode)
            }
            Self::Close(handle) => new(kind::CLOSE).string(handle),
            Self::Read { handle, offset, len } => {
                new(kind::READ).string(handle).u64(offset).u32(len)
            }
            Self::Write { handle, offset, data } => Packet {
                head: new(kind::WRITE).string(handle).u64(offset).u32(data.len() as u32).head,
                data,
            },
            Self::OpenFolder(path) => new(kind::OPENDIR).string(path),
            Self::ReadFolder(handle) => new(kind::READDIR).string(handle),
            Self::Remove(path) => new(kind::REMOVE).string(path),
            Self::MakeFolder { path, mode } => {
                new(kind::MKDIR).string(path).u32(HAS_MODE).u32(mode)
            }
            Self::Stat(path) => new(kind::STAT).string(path),
            Self::StatLink(path) => new(kind::LSTAT).string(path),
            Self::StatOpen(handle) => new(kind::FSTAT).string(handle),
            Self::Change(path, change) => new(kind::SETSTAT).string(path).change(change),
            Self::ChangeLink(path, change) => {
                new(kind::EXTENDED).string(LSETSTAT).string(path).change(change)
            }
            Self::ChangeOpen(handle, change) => new(kind::FSETSTAT).string(handle).change(change),
            Self::Rename(from, to) => new(kind::RENAME).string(from).string(to),
            Self::Replace(from, to) => {
                new(kind::EXTENDED).string(POSIX_RENAME).string(from).string(to)
            }
            Self::Sync(handle) => new(kind::EXTENDED).string(FSYNC).string(handle),
            Self::Space(path) => new(kind::EXTENDED).string(STATVFS).string(path),
        };
        let len = (packet.head.len() - 4 + packet.data.len()) as u32;
        packet.head.splice(..4, len.to_be_bytes());
        packet
    }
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
        Self::decode(&mut read_packet(input)?).ok_or(io::ErrorKind::InvalidData.into())
    }

    fn decode(rest: &mut Bytes) -> Option<(u32, Self)> {
        let kind = rest.try_get_u8().ok()?;
        let id = number(rest)?;
        let reply = match kind {
            kind::VERSION => {
                let name_and_data = || string(rest).filter(|_| string(rest).is_some());
                Self::Version { extensions: std::iter::from_fn(name_and_data).collect() }
            }
            kind::STATUS => {
                Self::Status { code: number(rest)?, message: string(rest).unwrap_or_default() }
            }
            kind::HANDLE => Self::Handle(string(rest)?),
            kind::DATA => Self::Data(string(rest)?),
            kind::NAME => {
                let names = (0..number(rest)?).map(|_| {
                    let name = string(rest)?;
                    let _long_form = string(rest)?;
                    Some((name, attributes(rest)?))
                });
                Self::Names(names.collect::<Option<_>>()?)
            }
            kind::ATTRS => Self::Attributes(attributes(rest)?),
            kind::EXTENDED_REPLY => Self::Extended(rest.clone()),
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
            Self::Status { code, message } if message.starts_with(REFUSAL_PREFIX.as_bytes()) => {
                let is_full = code == status::NO_SPACE;
                let kind = if is_full { StoreErrorKind::Full } else { StoreErrorKind::Forbidden };
                (kind, printable(&String::from_utf8_lossy(&message)))
            }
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
