//! Encodes the server's replies.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use bytes::BufMut;

use crate::store::sftp_protocol::{
    FSYNC, HAS_MODE, HAS_SIZE, HAS_TIMES, POSIX_RENAME, REFUSAL_PREFIX, VERSION, kind, status,
};

/// The outcome of a request.
pub type Answer<T = Reply> = Result<T, Status>;

/// A status code, and words for the client's user.
pub struct Status {
    code: u32,
    message: String,
}

impl Status {
    pub fn new(code: u32, message: impl Display) -> Self {
        Self { code, message: message.to_string() }
    }

    /// The rules forbid the request, for this reason.
    pub fn denied(reason: impl Display) -> Self {
        Self::new(status::DENIED, format_args!("{REFUSAL_PREFIX}{reason}"))
    }

    pub fn missing() -> Self {
        Self::new(status::NO_SUCH_FILE, "no such file")
    }

    pub fn is_missing(&self) -> bool {
        self.code == status::NO_SUCH_FILE
    }
}

impl From<io::Error> for Status {
    fn from(error: io::Error) -> Self {
        let code = match error.kind() {
            ErrorKind::NotFound => status::NO_SUCH_FILE,
            ErrorKind::PermissionDenied => status::DENIED,
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => status::NO_SPACE,
            _ => status::FAILURE,
        };
        Self::new(code, error)
    }
}

/// The kinds of entry that a client can tell apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EntryType {
    File,
    Folder,
    /// A link, or anything else that is never opened.
    Link,
}

/// What a client is told of an entry. Owners and modes are the server's business, so every entry
/// looks private, and no client sees a need to change it.
#[derive(Clone, Copy)]
pub struct Description {
    pub entry_type: EntryType,
    pub size: u64,
    /// In seconds since 1970.
    pub modified: i64,
}

impl Description {
    fn mode(self) -> u32 {
        match self.entry_type {
            EntryType::File => 0o100_600,
            EntryType::Folder => 0o040_700,
            EntryType::Link => 0o120_777,
        }
    }

    /// The line that `ls -l` shows.
    fn long_form(self, name: &[u8]) -> Vec<u8> {
        let mode = match self.entry_type {
            EntryType::File => "-rw-------",
            EntryType::Folder => "drwx------",
            EntryType::Link => "lrwxrwxrwx",
        };
        [format!("{mode} {:>12} ", self.size).as_bytes(), name].concat()
    }

    fn encode(self, packet: &mut Vec<u8>) {
        let modified = self.modified.clamp(0, u32::MAX.into()) as u32;
        packet.put_u32(HAS_SIZE | HAS_MODE | HAS_TIMES);
        packet.put_u64(self.size);
        packet.put_u32(self.mode());
        // Once as the time of access.
        packet.put_u32(modified);
        packet.put_u32(modified);
    }
}

/// An answer to one request.
pub enum Reply {
    Version,
    Status(Status),
    Handle(u64),
    Data(Vec<u8>),
    Names(Vec<(Vec<u8>, Description)>),
    Description(Description),
}

fn put_string(packet: &mut Vec<u8>, text: impl AsRef<[u8]>) {
    packet.put_u32(text.as_ref().len() as u32);
    packet.put_slice(text.as_ref());
}

impl Reply {
    pub fn done() -> Self {
        Self::Status(Status::new(status::OK, "done"))
    }

    pub fn end() -> Self {
        Self::Status(Status::new(status::END, "end of file"))
    }

    fn kind(&self) -> u8 {
        match self {
            Self::Version => kind::VERSION,
            Self::Status(_) => kind::STATUS,
            Self::Handle(_) => kind::HANDLE,
            Self::Data(_) => kind::DATA,
            Self::Names(_) => kind::NAME,
            Self::Description(_) => kind::ATTRS,
        }
    }

    /// The whole packet that answers the request `id`.
    pub fn encode(self, id: u32) -> Vec<u8> {
        let mut packet = vec![0, 0, 0, 0, self.kind()];
        packet.put_u32(if matches!(self, Self::Version) { VERSION } else { id });
        match self {
            Self::Version => {
                for extension in [FSYNC, POSIX_RENAME] {
                    put_string(&mut packet, extension);
                    put_string(&mut packet, "1");
                }
            }
            Self::Status(Status { code, message }) => {
                packet.put_u32(code);
                put_string(&mut packet, message);
                put_string(&mut packet, "en");
            }
            Self::Handle(handle) => put_string(&mut packet, handle.to_be_bytes()),
            Self::Data(data) => put_string(&mut packet, data),
            Self::Names(names) => {
                packet.put_u32(names.len() as u32);
                for (name, description) in names {
                    put_string(&mut packet, &name);
                    put_string(&mut packet, description.long_form(&name));
                    description.encode(&mut packet);
                }
            }
            Self::Description(description) => description.encode(&mut packet),
        }
        let len = (packet.len() - 4) as u32;
        packet[..4].copy_from_slice(&len.to_be_bytes());
        packet
    }
}
