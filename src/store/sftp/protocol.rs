//! What the SFTP client and `serve` share of SFTP version 3 (draft-ietf-secsh-filexfer-02), and of
//! OpenSSH's extensions to it.

use std::io::{self, Read};

use bytes::{Buf, Bytes};

use crate::store::permissions::{Owner, Ownership};

pub const VERSION: u32 = 3;
pub const FSYNC: &str = "fsync@openssh.com";
pub const HARD_LINK: &str = "hardlink@openssh.com";
pub const LSETSTAT: &str = "lsetstat@openssh.com";
pub const POSIX_RENAME: &str = "posix-rename@openssh.com";
pub const STATVFS: &str = "statvfs@openssh.com";

/// How the message of a status begins when `serve` refuses something by its rules.
pub const REFUSAL_PREFIX: &str = "seqbak serve: ";

/// Four times what OpenSSH allows.
const LARGEST_PACKET: usize = 1 << 20;

pub const OPEN_READ: u32 = 0x01;
pub const OPEN_WRITE: u32 = 0x02;
pub const OPEN_CREATE: u32 = 0x08;
pub const OPEN_EXCLUSIVE: u32 = 0x20;

pub const HAS_SIZE: u32 = 0x01;
pub const HAS_OWNER: u32 = 0x02;
pub const HAS_MODE: u32 = 0x04;
pub const HAS_TIMES: u32 = 0x08;
const HAS_MORE: u32 = 1 << 31;

/// The first byte of a packet, under the draft's names.
pub mod kind {
    pub const INIT: u8 = 1;
    pub const VERSION: u8 = 2;
    pub const OPEN: u8 = 3;
    pub const CLOSE: u8 = 4;
    pub const READ: u8 = 5;
    pub const WRITE: u8 = 6;
    pub const LSTAT: u8 = 7;
    pub const FSTAT: u8 = 8;
    pub const SETSTAT: u8 = 9;
    pub const FSETSTAT: u8 = 10;
    pub const OPENDIR: u8 = 11;
    pub const READDIR: u8 = 12;
    pub const REMOVE: u8 = 13;
    pub const MKDIR: u8 = 14;
    pub const RMDIR: u8 = 15;
    pub const REALPATH: u8 = 16;
    pub const STAT: u8 = 17;
    pub const RENAME: u8 = 18;
    pub const SYMLINK: u8 = 20;
    pub const STATUS: u8 = 101;
    pub const HANDLE: u8 = 102;
    pub const DATA: u8 = 103;
    pub const NAME: u8 = 104;
    pub const ATTRS: u8 = 105;
    pub const EXTENDED: u8 = 200;
    pub const EXTENDED_REPLY: u8 = 201;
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

/// What a server says of a file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    pub size: Option<u64>,
    pub mode: Option<u32>,
    pub owner: Option<Owner>,
    /// In seconds since 1970.
    pub modified: Option<u32>,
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

/// Reads a packet, and returns what follows its length.
pub fn read_packet(input: &mut impl Read) -> io::Result<Bytes> {
    let mut len = [0; 4];
    input.read_exact(&mut len)?;
    let len = u32::from_be_bytes(len) as usize;
    if len > LARGEST_PACKET {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut packet = vec![0; len];
    input.read_exact(&mut packet)?;
    Ok(packet.into())
}

pub fn number(rest: &mut Bytes) -> Option<u32> {
    rest.try_get_u32().ok()
}

pub fn string(rest: &mut Bytes) -> Option<Bytes> {
    let len = number(rest)? as usize;
    (len <= rest.len()).then(|| rest.split_to(len))
}

pub fn attributes(rest: &mut Bytes) -> Option<Attributes> {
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
        let _accessed = number(rest)?;
        found.modified = Some(number(rest)?);
    }
    if flags & HAS_MORE != 0 {
        for _ in 0..number(rest)? {
            string(rest).and(string(rest))?;
        }
    }
    Some(found)
}
