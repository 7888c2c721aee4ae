//! Listing folders, many in each round trip.

use std::collections::HashSet;

use super::protocol::{Attributes, status};
use super::session::{FOLDERS_AT_ONCE, Handle, Session, join, other, parent};
use super::wire::{Reply, Request};
use crate::store::names::{is_own_file, is_subfolder};
use crate::store::{FileKind, ListedFile, StoreError, StoreErrorKind, StoreResult};

/// OpenSSH lists 100 names a request, so most folders take one round trip.
const PAGES_AT_ONCE: usize = 4;

struct Entry {
    name: String,
    path: String,
    attributes: Attributes,
}

impl Session<'_> {
    pub fn list(&self, top: &str, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        let folders = match kind {
            _ if kind.has_subfolders() => self.subfolders(top, kind)?,
            _ => vec![join(top, kind.folder())],
        };
        let is_in_place = |entry: &Entry| entry.path == join(top, &kind.path(&entry.name));
        let is_own = |entry: &Entry| is_in_place(entry) && is_own_file(kind, &entry.name);
        let mut listed = Vec::new();
        for batch in folders.chunks(FOLDERS_AT_ONCE) {
            for entry in self.entries(batch, is_own)? {
                // A name that is not UTF-8 has been changed, and would not lead back to its file.
                let is_ours =
                    is_in_place(&entry) && !entry.name.contains(char::REPLACEMENT_CHARACTER);
                let Entry { name, attributes, .. } = entry;
                if is_ours && attributes.is_file() {
                    let size = attributes.size.ok_or_else(|| other("the server tells no sizes"))?;
                    let modified = attributes.modified.map(i64::from);
                    listed.push(ListedFile { name, size, modified });
                } else if kind == FileKind::Top {
                    listed.push(ListedFile { name, size: 0, modified: None });
                }
            }
        }
        Ok(listed)
    }

    pub fn subfolders(&self, top: &str, kind: FileKind) -> StoreResult<Vec<String>> {
        let is_own = |entry: &Entry| is_subfolder(&entry.name);
        let mut entries = self.entries(&[join(top, kind.folder())], is_own)?;
        entries.retain(|entry| is_own(entry) && entry.attributes.is_folder());
        Ok(entries.into_iter().map(|entry| entry.path).collect())
    }

    /// What all of `folders` hold, with links followed. A missing folder is empty. An entry that
    /// cannot be examined is an error if it `is_own`, and otherwise has no attributes.
    fn entries(
        &self,
        folders: &[String],
        is_own: impl Fn(&Entry) -> bool,
    ) -> StoreResult<Vec<Entry>> {
        let opens: Vec<_> = folders.iter().map(|f| self.send(Request::OpenFolder(f))).collect();
        // Every handle is claimed before any failure returns, so that all are closed.
        let opens: Vec<_> = opens.into_iter().map(|t| self.opened(t)).collect::<Result<_, _>>()?;
        let mut unfinished = Vec::new();
        for (folder, open) in folders.iter().zip(opens) {
            match open {
                Ok(handle) => unfinished.push((folder.as_str(), handle)),
                Err(reply) if reply.status() == Some(status::NO_SUCH_FILE) => {
                    self.rule_out_link(folder)?
                }
                Err(reply) => return Err(reply.into_error()),
            }
        }
        let mut entries = Vec::new();
        while !unfinished.is_empty() {
            unfinished = self.read_pages(unfinished, &mut entries)?;
        }
        let filled: HashSet<&str> = entries.iter().map(|entry| parent(&entry.path)).collect();
        self.confirm_empty(folders.iter().filter(|folder| !filled.contains(folder.as_str())))?;
        let unclear = entries.iter_mut().filter(|entry| entry.attributes.is_unclear());
        let stats: Vec<_> = unclear.map(|e| (self.send(Request::Stat(&e.path)), e)).collect();
        for (stat, entry) in stats {
            entry.attributes = match self.wait(stat)? {
                Reply::Attributes(Attributes { mode: None, .. }) => {
                    return Err(other("the server does not tell files from folders"));
                }
                Reply::Attributes(found) => found,
                _ if !is_own(entry) => Attributes::default(),
                reply if reply.status() != Some(status::NO_SUCH_FILE) => {
                    return Err(other(&format!("{}: {}", entry.name, reply.into_error())));
                }
                _ if entry.attributes.is_link() => return Err(dangling(&entry.name)),
                _ => Attributes::default(),
            };
        }
        Ok(entries)
    }

    /// OpenSSH leaves out the names that it cannot examine, so a folder that may be read but not
    /// searched looks empty.
    fn confirm_empty<'f>(&self, folders: impl Iterator<Item = &'f String>) -> StoreResult<()> {
        let stats: Vec<_> = folders.map(|f| self.send(Request::Stat(&join(f, ".")))).collect();
        for stat in stats {
            let reply = self.wait(stat)?;
            if reply.status() == Some(status::DENIED) {
                return Err(reply.into_error());
            }
        }
        Ok(())
    }

    /// Fails if a folder that seems to be missing is a link that leads nowhere.
    fn rule_out_link(&self, folder: &str) -> StoreResult<()> {
        match self.ask(Request::StatLink(folder))? {
            Reply::Attributes(found) if found.is_link() => Err(dangling(folder)),
            _ => Ok(()),
        }
    }

    /// asyncssh opens any folder, and says "no such file" once it is read. It says the same when one
    /// file vanishes during the reading, and that must not pass for an empty folder.
    fn confirm_missing(&self, folder: &str) -> StoreResult<()> {
        if self.stat(folder)?.is_some() {
            let message = "a file vanished while the server read the folder";
            return Err(StoreError::new(StoreErrorKind::Transient, message));
        }
        self.rule_out_link(folder)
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
                    reply if reply.status() == Some(status::NO_SUCH_FILE) => {
                        self.confirm_missing(folder)?;
                        ended = true;
                    }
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

/// Whatever the link led to may only be out of reach, so it must not count as absent.
fn dangling(name: &str) -> StoreError {
    other(&format!("{name:?} is a link that leads nowhere"))
}
