//! An SFTP server for one repository and one client, which it does not trust.
//!
//! It has no key, so it cannot tell what a file means. It sees to it that nothing finished is ever
//! changed, and that a new file has the bytes that its name promises.
//!
//! | Module | Job |
//! |---|---|
//! | `request`, `reply` | the packets |
//! | `session` | open handles, and what each request does |
//! | `place`, `folder` | which paths a client may name, and reading what is there |
//! | `uploads` | unfinished files, which are kept in memory |
//! | `gate`, `leases`, `quota` | which changes reach the disk |

mod folder;
mod gate;
mod leases;
mod place;
mod quota;
mod reply;
mod request;
mod session;
mod uploads;

use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

use self::folder::Folder;
use self::gate::Gate;
use self::request::Request;
use self::session::Session;
use crate::error::{Error, Result, refused};
use crate::store::sftp_protocol::read_packet;

/// What a client may do besides listing and reading.
#[derive(Clone, Copy, Debug)]
pub enum Rights {
    ReadOnly,
    /// Add backups, until the repository has `max_size` bytes.
    AppendOnly {
        max_size: Option<u64>,
    },
}

/// Answers the requests in `input` until the client hangs up.
pub fn serve(
    repository: &Path,
    rights: Rights,
    input: &mut impl Read,
    output: &mut impl Write,
) -> Result<()> {
    let folder = Folder::open(repository)?;
    let gate = match rights {
        Rights::ReadOnly => None,
        Rights::AppendOnly { max_size } => Some(Gate::open(&folder, max_size)?),
    };
    let mut session = Session::new(&folder, gate);
    loop {
        let packet = match read_packet(input) {
            Ok(packet) => packet,
            Err(error) if is_hang_up(&error) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::InvalidData => return not_sftp(),
            Err(error) => return Err(Error::cannot("read a request")(error)),
        };
        let Some((id, request)) = Request::decode(packet) else { return not_sftp() };
        let reply = session.answer(request).encode(id);
        match output.write_all(&reply).and_then(|()| output.flush()) {
            Err(error) if is_hang_up(&error) => return Ok(()),
            result => result.map_err(Error::cannot("send a reply"))?,
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}

fn not_sftp() -> Result<()> {
    refused("the client does not speak SFTP; reach this repository with an sftp:// location")
}
