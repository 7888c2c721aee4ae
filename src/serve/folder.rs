//! The served folder: which place a client's path means, and what is there.
//!
//! A path is resolved by its text alone, and then no link below the top folder is followed. A client
//! cannot make links, so it cannot slip one in between that check and its use.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata, ReadDir};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::place::{FilePlace, Place};
use super::reply::{Answer, Description, EntryType, Status};
use crate::error::{Absence, Error, Result};
use crate::repo::CONFIG_NAME;
use crate::store::FileKind;

/// How many names one reply lists.
const PAGE_NAMES: usize = 200;

/// The top folder of the repository that is served.
pub struct Folder {
    /// With links resolved.
    pub top: PathBuf,
    /// As the administrator wrote it, which is how clients are likely to write it too.
    top_as_given: PathBuf,
    /// The folder that sshd has started us in.
    home: PathBuf,
}

/// An absolute path without `.` and `..`.
fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::from("/");
    for component in path.components() {
        match component {
            Component::Normal(name) => normal.push(name),
            Component::ParentDir => drop(normal.pop()),
            _ => {}
        }
    }
    normal
}

pub fn describe(metadata: &Metadata) -> Description {
    let entry_type = match metadata.file_type() {
        file_type if file_type.is_file() => EntryType::File,
        file_type if file_type.is_dir() => EntryType::Folder,
        _ => EntryType::Link,
    };
    Description { entry_type, size: metadata.len(), modified: metadata.mtime() }
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let has_config = |config: &str| path.join(config).try_exists();
        let is_repository = has_config(CONFIG_NAME)
            .and_then(|found| Ok(found || has_config(&FileKind::Copy.path(CONFIG_NAME))?))
            .map_err(Error::cannot(format_args!("open {}", path.display())))?;
        if !is_repository {
            let location = path.display().to_string();
            return Err(Error::NoRepository { location, reason: Absence::NotServed });
        }
        let top =
            path.canonicalize().map_err(Error::cannot(format_args!("open {}", path.display())))?;
        let home = std::env::current_dir().unwrap_or_else(|_| top.clone());
        Ok(Self { top, top_as_given: normalize(&home.join(path)), home })
    }

    /// What a client's path means. A relative one starts in the home folder, as it does on any SFTP
    /// server. If that leads elsewhere, it starts in the repository.
    pub fn resolve(&self, path: &[u8]) -> Answer<Place> {
        let path = Path::new(OsStr::from_bytes(path));
        let below_top = |start: &Path| {
            let absolute = normalize(&start.join(path));
            let below =
                absolute.strip_prefix(&self.top).or(absolute.strip_prefix(&self.top_as_given));
            below.ok().map(Path::to_owned)
        };
        let child = |place: Place, name: &OsStr| place.child(name.to_str()?);
        let below = below_top(&self.home).or_else(|| below_top(&self.top));
        below.and_then(|below| below.iter().try_fold(Place::TOP, child)).ok_or_else(|| {
            let top = self.top_as_given.display();
            Status::denied(format_args!("this login reaches only the repository at {top}"))
        })
    }

    /// The real path of a place. It fails if that is a link, or lies behind one.
    pub fn path_of(&self, place: &Place) -> Answer<PathBuf> {
        let below = place.path();
        let is_link = |part: &&Path| self.top.join(part).is_symlink();
        match below.ancestors().find(is_link) {
            Some(link) => Err(Status::denied(format_args!(
                "{} is a link, which is not followed",
                link.display()
            ))),
            None => Ok(self.top.join(below)),
        }
    }

    pub fn describe(&self, place: &Place) -> Answer<Description> {
        Ok(describe(&self.path_of(place)?.symlink_metadata()?))
    }

    /// Opens a file to read it, or a folder to sync it.
    pub fn open_to_read(&self, place: &Place) -> Answer<File> {
        // Non-blocking, so that a FIFO in a file's place cannot hang us.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let opened = rustix::fs::open(self.path_of(place)?, flags, Mode::empty());
        let file = File::from(opened.map_err(io::Error::from)?);
        if describe(&file.metadata()?).entry_type == EntryType::Link {
            return Err(Status::denied("that is neither a file nor a folder"));
        }
        Ok(file)
    }

    /// The start of a file, up to `most` bytes.
    pub fn read(&self, file: &FilePlace, most: u64) -> Answer<Vec<u8>> {
        let mut bytes = Vec::new();
        self.open_to_read(&file.into())?.take(most).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    pub fn list(&self, place: Place) -> Answer<Listing> {
        Ok(Listing { entries: fs::read_dir(self.path_of(&place)?)?, place })
    }
}

/// A folder that is being listed.
pub struct Listing {
    place: Place,
    entries: ReadDir,
}

impl Listing {
    /// The next few names, or none at the end.
    pub fn next_page(&mut self) -> io::Result<Vec<(Vec<u8>, Description)>> {
        let mut page = Vec::new();
        while page.len() < PAGE_NAMES
            && let Some(entry) = self.entries.next().transpose()?
        {
            let name = entry.file_name();
            if name.to_str().and_then(|name| self.place.child(name)).is_none() {
                continue;
            }
            match entry.metadata() {
                Ok(metadata) => page.push((name.into_encoded_bytes(), describe(&metadata))),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(page)
    }
}
