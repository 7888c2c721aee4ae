//! Reading files and folders, with many requests in flight.

use std::collections::VecDeque;

use super::session::{FOLDERS_AT_ONCE, Handle, Session, join};
use super::wire::{Attributes, BLOCK, Reply, Request, status};
use crate::store::{FileKind, Listed, StoreError, StoreErrorKind, StoreResult};

/// OpenSSH lists 100 names a request, so most folders take one round trip.
const PAGES_AT_ONCE: usize = 4;

struct Entry {
    name: String,
    path: String,
    attributes: Attributes,
}

impl Session<'_> {
    pub fn read(&self, path: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        let (open, stat) = (self.send(Request::Open(path)), self.send(Request::Stat(path)));
        let file = self.opened(open)?.map_err(Reply::into_error)?;
        let size = match self.wait(stat)? {
            Reply::Attributes(found) if found.is_folder() => return Err(other("it is a folder")),
            Reply::Attributes(found) => found.size.ok_or(other("the server tells no size"))?,
            reply => return Err(reply.into_error()),
        };
        let end = offset.saturating_add(len).min(size).max(offset);
        let mut data = Vec::new();
        let room = usize::try_from(end - offset).unwrap_or(usize::MAX);
        data.try_reserve_exact(room).map_err(|_| other("it does not fit in memory"))?;

        let ask = |offset, len: usize| {
            (self.send(Request::Read { handle: file.id(), offset, len: len as u32 }), offset, len)
        };
        let mut asked = VecDeque::new();
        let mut next = offset;
        loop {
            while next < end && asked.len() < self.connection.window() {
                let len = self.link.download.slice((end - next).min(BLOCK as u64) as usize);
                self.grace.pass(&self.link.download, len)?;
                asked.push_back(ask(next, len));
                next += len as u64;
            }
            let Some((ticket, at, wanted)) = asked.pop_front() else { return Ok(data) };
            match self.wait(ticket)? {
                Reply::Data(block) if (1..=wanted).contains(&block.len()) => {
                    data.extend_from_slice(&block);
                    if block.len() < wanted {
                        // A server may send less than asked, even before the end of the file.
                        asked.push_front(ask(at + block.len() as u64, wanted - block.len()));
                    }
                }
                Reply::Status { code: status::END, .. } => return Ok(data),
                Reply::Status { code: status::FAILURE, .. } => {
                    let message = format!("the server failed to read byte {at}");
                    return Err(StoreError::new(StoreErrorKind::Unreadable, message));
                }
                reply => return Err(reply.into_error()),
            }
        }
    }

    pub fn list(&self, top: &str, kind: FileKind) -> StoreResult<Vec<Listed>> {
        let folders = match kind {
            FileKind::Pack => self.pack_folders(top)?,
            _ => vec![join(top, kind.folder())],
        };
        let mut listed = Vec::new();
        for batch in folders.chunks(FOLDERS_AT_ONCE) {
            for Entry { name, path, attributes } in self.entries(batch, kind == FileKind::Top)? {
                if attributes.is_file() && path == join(top, &kind.path(&name)) {
                    let size = attributes.size.ok_or_else(|| other("the server tells no sizes"))?;
                    listed.push(Listed { name, size });
                } else if kind == FileKind::Top {
                    listed.push(Listed { name, size: 0 });
                }
            }
        }
        Ok(listed)
    }

    pub fn pack_folders(&self, top: &str) -> StoreResult<Vec<String>> {
        let entries = self.entries(&[join(top, FileKind::Pack.folder())], false)?.into_iter();
        Ok(entries.filter(|entry| entry.attributes.is_folder()).map(|entry| entry.path).collect())
    }

    /// What all of `folders` hold, with links followed. A missing folder is empty.
    fn entries(&self, folders: &[String], is_top: bool) -> StoreResult<Vec<Entry>> {
        let opens: Vec<_> = folders.iter().map(|f| self.send(Request::OpenFolder(f))).collect();
        // Every handle is claimed before any failure returns, so that all are closed.
        let opens: Vec<_> = opens.into_iter().map(|t| self.opened(t)).collect::<Result<_, _>>()?;
        let mut unfinished = Vec::new();
        for (folder, open) in folders.iter().zip(opens) {
            match open {
                Ok(handle) => unfinished.push((folder.as_str(), handle)),
                Err(reply) if reply.status() == Some(status::NO_SUCH_FILE) => {}
                Err(reply) => return Err(reply.into_error()),
            }
        }
        let mut entries = Vec::new();
        while !unfinished.is_empty() {
            unfinished = self.read_pages(unfinished, &mut entries)?;
        }
        let unclear = entries.iter_mut().filter(|entry| entry.attributes.is_unclear());
        let stats: Vec<_> = unclear.map(|e| (self.send(Request::Stat(&e.path)), e)).collect();
        for (stat, entry) in stats {
            entry.attributes = match self.attributes(stat)? {
                Some(Attributes { mode: None, .. }) => {
                    return Err(other("the server does not tell files from folders"));
                }
                // Whatever it led to may only be out of reach, so it must not count as absent.
                None if entry.attributes.is_link() && !is_top => {
                    return Err(other(&format!("{:?} is a link that leads nowhere", entry.name)));
                }
                found => found.unwrap_or_default(),
            };
        }
        Ok(entries)
    }

    /// One round trip over open folders. Returns those that hold more.
    fn read_pages<'a>(
        &self,
        folders: Vec<(&'a str, Handle<'a>)>,
        entries: &mut Vec<Entry>,
    ) -> StoreResult<Vec<(&'a str, Handle<'a>)>> {
        let ask = |handle: &Handle| -> [_; PAGES_AT_ONCE] {
            std::array::from_fn(|_| self.send(Request::ReadFolder(handle.id())))
        };
        let asked: Vec<_> = folders.iter().map(|(_, handle)| ask(handle)).collect();
        let mut unfinished = Vec::new();
        for ((folder, handle), pages) in folders.into_iter().zip(asked) {
            let mut ended = false;
            for page in pages {
                match self.wait(page)? {
                    Reply::Names(names) if !names.is_empty() => {
                        for (name, attributes) in names {
                            let name = String::from_utf8_lossy(&name).into_owned();
                            if !matches!(name.as_str(), "" | "." | "..") && !name.contains('/') {
                                entries.push(Entry { path: join(folder, &name), name, attributes });
                            }
                        }
                    }
                    Reply::Status { code: status::END, .. } => ended = true,
                    _ if ended => {}
                    reply => return Err(reply.into_error()),
                }
            }
            if !ended {
                unfinished.push((folder, handle));
            }
        }
        Ok(unfinished)
    }
}

fn other(message: &str) -> StoreError {
    StoreError::new(StoreErrorKind::Other, message)
}
