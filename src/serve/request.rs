//! Decodes a client's requests.

use bytes::{Buf, Bytes};

use crate::store::sftp_protocol::{
    FSYNC, HARD_LINK, LSETSTAT, OPEN_READ, POSIX_RENAME, kind, number, string,
};

/// A request. Whatever attributes it asks for are left out, since none is ever granted.
pub enum Request {
    Init,
    OpenToRead {
        path: Bytes,
    },
    OpenToWrite {
        path: Bytes,
    },
    OpenFolder {
        path: Bytes,
    },
    Close {
        handle: Bytes,
    },
    Read {
        handle: Bytes,
        offset: u64,
        len: u32,
    },
    Write {
        handle: Bytes,
        offset: u64,
        data: Bytes,
    },
    Sync {
        handle: Bytes,
    },
    ReadFolder {
        handle: Bytes,
    },
    Stat {
        path: Bytes,
    },
    StatOpen {
        handle: Bytes,
    },
    RealPath {
        path: Bytes,
    },
    MakeFolder {
        path: Bytes,
    },
    Rename {
        from: Bytes,
        to: Bytes,
    },
    Remove {
        path: Bytes,
    },
    /// Would set attributes, make a link or remove a folder.
    OtherChange,
    Unknown,
    Malformed,
}

impl Request {
    /// The request with its id, or `None` if the packet is too short to have one.
    pub fn decode(mut packet: Bytes) -> Option<(u32, Self)> {
        let kind = packet.try_get_u8().ok()?;
        let id = number(&mut packet)?;
        Some((id, Self::decode_fields(kind, &mut packet).unwrap_or(Self::Malformed)))
    }

    fn decode_fields(kind: u8, rest: &mut Bytes) -> Option<Self> {
        Some(match kind {
            kind::INIT => Self::Init,
            kind::OPEN => {
                let path = string(rest)?;
                let only_reads = number(rest)? & !OPEN_READ == 0;
                if only_reads { Self::OpenToRead { path } } else { Self::OpenToWrite { path } }
            }
            kind::OPENDIR => Self::OpenFolder { path: string(rest)? },
            kind::CLOSE => Self::Close { handle: string(rest)? },
            kind::READ => Self::Read {
                handle: string(rest)?,
                offset: rest.try_get_u64().ok()?,
                len: number(rest)?,
            },
            kind::WRITE => Self::Write {
                handle: string(rest)?,
                offset: rest.try_get_u64().ok()?,
                data: string(rest)?,
            },
            kind::READDIR => Self::ReadFolder { handle: string(rest)? },
            kind::STAT | kind::LSTAT => Self::Stat { path: string(rest)? },
            kind::FSTAT => Self::StatOpen { handle: string(rest)? },
            kind::REALPATH => Self::RealPath { path: string(rest)? },
            kind::MKDIR => Self::MakeFolder { path: string(rest)? },
            kind::RENAME => Self::Rename { from: string(rest)?, to: string(rest)? },
            kind::REMOVE => Self::Remove { path: string(rest)? },
            kind::SETSTAT | kind::FSETSTAT | kind::RMDIR | kind::SYMLINK => Self::OtherChange,
            kind::EXTENDED => match str::from_utf8(&string(rest)?) {
                Ok(FSYNC) => Self::Sync { handle: string(rest)? },
                Ok(POSIX_RENAME) => Self::Rename { from: string(rest)?, to: string(rest)? },
                Ok(HARD_LINK | LSETSTAT) => Self::OtherChange,
                _ => Self::Unknown,
            },
            _ => Self::Unknown,
        })
    }
}
