//! Carries out one client's requests, and keeps its open handles.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use super::folder::{Folder, Listing, describe};
use super::gate::{Gate, append_only};
use super::place::{FilePlace, Place};
use super::reply::{Answer, Description, EntryType, Reply, Status};
use super::request::Request;
use super::uploads::Uploads;
use crate::store::is_temporary;
use crate::store::sftp_protocol::status;

/// Twice the folders that a client opens at once, and well within the usual limit of open files.
const MOST_HANDLES: usize = 512;
/// OpenSSH's client takes no packet of 256 KiB.
const LARGEST_READ: u32 = 128 << 10;

/// What a handle stands for.
enum Open {
    /// A finished file, or a folder that is to be synced.
    Stored(File),
    Listing(Listing),
    Upload(FilePlace),
}

/// The state of one connection.
pub struct Session<'a> {
    folder: &'a Folder,
    /// `None` if the client may only read.
    gate: Option<Gate<'a>>,
    uploads: Uploads,
    handles: HashMap<u64, Open>,
    last_handle: u64,
}

fn bad_handle() -> Status {
    Status::new(status::FAILURE, "that handle does not fit the request")
}

fn handle_number(handle: &[u8]) -> Answer<u64> {
    handle.try_into().map(u64::from_be_bytes).map_err(|_| bad_handle())
}

impl<'a> Session<'a> {
    pub fn new(folder: &'a Folder, gate: Option<Gate<'a>>) -> Self {
        Self { folder, gate, uploads: Uploads::default(), handles: HashMap::new(), last_handle: 0 }
    }

    pub fn answer(&mut self, request: Request) -> Reply {
        let folder = self.folder;
        let answer = match request {
            Request::Init => Ok(Reply::Version),
            Request::OpenToRead { path } => {
                self.open_with(|_| Ok(Open::Stored(folder.open_to_read(&folder.resolve(&path)?)?)))
            }
            Request::OpenFolder { path } => {
                self.open_with(|_| Ok(Open::Listing(folder.list(folder.resolve(&path)?)?)))
            }
            Request::OpenToWrite { path } => self.open_with(|session| session.begin_upload(&path)),
            Request::Close { handle } => self.close(&handle),
            Request::Read { handle, offset, len } => self.read(&handle, offset, len),
            Request::Write { handle, offset, data } => self.write(&handle, offset, &data),
            Request::Sync { handle } => self.sync(&handle),
            Request::ReadFolder { handle } => self.read_folder(&handle),
            Request::Stat { path } => self.stat(&path),
            Request::StatOpen { handle } => self.stat_open(&handle),
            Request::RealPath { path } => self.real_path(&path),
            Request::MakeFolder { path } => self.make_folder(&path),
            Request::Rename { from, to } => self.rename(&from, &to),
            Request::Remove { path } => self.remove(&path),
            Request::OtherChange => self.gate().and(Err(append_only())),
            Request::Unknown => Err(Status::new(status::UNSUPPORTED, "unsupported request")),
            Request::Malformed => Err(Status::new(status::INVALID, "malformed request")),
        };
        answer.unwrap_or_else(Reply::Status)
    }

    fn gate(&mut self) -> Answer<&mut Gate<'a>> {
        let read_only = || Status::denied("the repository is read-only for this login");
        self.gate.as_mut().ok_or_else(read_only)
    }

    /// The file that a request wants to write, rename or remove.
    fn file_to_change(&mut self, path: &[u8]) -> Answer<FilePlace> {
        self.gate()?;
        match self.folder.resolve(path)? {
            Place::File(file) => Ok(file),
            _ => Err(append_only()),
        }
    }

    fn open_with(&mut self, open: impl FnOnce(&mut Self) -> Answer<Open>) -> Answer {
        if self.handles.len() >= MOST_HANDLES {
            return Err(Status::denied("too many files are open"));
        }
        let opened = open(self)?;
        self.last_handle += 1;
        self.handles.insert(self.last_handle, opened);
        Ok(Reply::Handle(self.last_handle))
    }

    fn opened(&mut self, handle: &[u8]) -> Answer<&mut Open> {
        self.handles.get_mut(&handle_number(handle)?).ok_or_else(bad_handle)
    }

    fn begin_upload(&mut self, path: &[u8]) -> Answer<Open> {
        let file = self.file_to_change(path)?;
        self.gate()?.allow_upload(&file)?;
        self.uploads.begin(&file)?;
        Ok(Open::Upload(file))
    }

    fn write(&mut self, handle: &[u8], offset: u64, data: &[u8]) -> Answer {
        let Open::Upload(file) = self.opened(handle)? else { return Err(bad_handle()) };
        let file = file.clone();
        self.uploads.write(&file, offset, data)?;
        Ok(Reply::done())
    }

    /// An upload under a final name is finished by closing it. One under a temporary name waits to
    /// be renamed.
    fn close(&mut self, handle: &[u8]) -> Answer {
        match self.handles.remove(&handle_number(handle)?).ok_or_else(bad_handle)? {
            Open::Upload(file) if !is_temporary(&file.name) => self.publish(&file, &file),
            _ => Ok(Reply::done()),
        }
    }

    fn rename(&mut self, from: &[u8], to: &[u8]) -> Answer {
        let from = self.file_to_change(from)?;
        let to = self.file_to_change(to)?;
        if from.kind != to.kind {
            return Err(append_only());
        }
        self.publish(&from, &to)
    }

    fn publish(&mut self, upload: &FilePlace, final_name: &FilePlace) -> Answer {
        let bytes = self.uploads.take(upload).ok_or_else(append_only)?;
        self.gate()?.publish(final_name, &bytes)?;
        Ok(Reply::done())
    }

    fn remove(&mut self, path: &[u8]) -> Answer {
        let file = self.file_to_change(path)?;
        if self.uploads.take(&file).is_none() {
            self.gate()?.remove(&file)?;
        }
        Ok(Reply::done())
    }

    fn make_folder(&mut self, path: &[u8]) -> Answer {
        let place = self.folder.resolve(path)?;
        self.gate()?.make_folder(&place)?;
        Ok(Reply::done())
    }

    fn read(&mut self, handle: &[u8], offset: u64, len: u32) -> Answer {
        let Open::Stored(file) = self.opened(handle)? else { return Err(bad_handle()) };
        let mut data = vec![0; len.min(LARGEST_READ) as usize];
        let count = file.read_at(&mut data, offset)?;
        data.truncate(count);
        Ok(if data.is_empty() { Reply::end() } else { Reply::Data(data) })
    }

    /// An upload is synced when it gets its final name, so there is nothing to do for it yet.
    fn sync(&mut self, handle: &[u8]) -> Answer {
        if let Open::Stored(file) = self.opened(handle)? {
            match rustix::fs::fsync(file) {
                Ok(()) => {}
                // The client then warns that this file system cannot sync.
                Err(Errno::NOTSUP | Errno::NOSYS) => return Err(Status::missing()),
                Err(Errno::INVAL) => return Err(Status::new(status::INVALID, "cannot be synced")),
                Err(error) => return Err(io::Error::from(error).into()),
            }
        }
        Ok(Reply::done())
    }

    fn read_folder(&mut self, handle: &[u8]) -> Answer {
        let Open::Listing(listing) = self.opened(handle)? else { return Err(bad_handle()) };
        let page = listing.next_page()?;
        Ok(if page.is_empty() { Reply::end() } else { Reply::Names(page) })
    }

    fn stat(&self, path: &[u8]) -> Answer {
        let place = self.folder.resolve(path)?;
        if let Place::File(file) = &place
            && let Some(description) = self.uploads.describe(file)
        {
            return Ok(Reply::Description(description));
        }
        Ok(Reply::Description(self.folder.describe(&place)?))
    }

    fn stat_open(&self, handle: &[u8]) -> Answer {
        let description = match self.handles.get(&handle_number(handle)?) {
            Some(Open::Stored(file)) => Some(describe(&file.metadata()?)),
            Some(Open::Upload(file)) => self.uploads.describe(file),
            _ => None,
        };
        description.map(Reply::Description).ok_or_else(bad_handle)
    }

    fn real_path(&self, path: &[u8]) -> Answer {
        let below = self.folder.resolve(path)?.path();
        let real: std::path::PathBuf = self.folder.top.iter().chain(&below).collect();
        // Clients ignore the description that comes with it.
        let description = Description { entry_type: EntryType::Folder, size: 0, modified: 0 };
        Ok(Reply::Names(vec![(real.into_os_string().into_vec(), description)]))
    }
}
