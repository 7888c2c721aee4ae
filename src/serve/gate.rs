//! The rules of an append-only repository. Every change to the disk passes through here.

use std::io::ErrorKind;

use super::folder::Folder;
use super::leases::{LARGEST_LEASE, Leases};
use super::place::{FilePlace, Place};
use super::quota::Quota;
use super::reply::{Answer, Status};
use crate::common::Time;
use crate::error::{Error, Result};
use crate::repo::{
    APPEND_ONLY_MARKER, CONFIG_NAME, Config, LARGEST_PACK, PackId, SmallFile, SnapshotId,
    append_only_marker, content_name,
};
use crate::store::{FileKind, LocalStore, Store, is_temporary};

pub fn append_only() -> Status {
    Status::denied(
        "the repository is append-only for this login; run whatever removes or changes something, \
         such as forget and prune, on a trusted machine",
    )
}

/// The most that a client may upload as a file of this kind. It is 0 for those that it may not add.
pub fn largest_size(kind: FileKind) -> u64 {
    match kind {
        FileKind::Pack | FileKind::Parity => LARGEST_PACK,
        FileKind::Snapshot | FileKind::Copy | FileKind::Checkpoint => SmallFile::LARGEST_SNAPSHOT,
        FileKind::Lock => LARGEST_LEASE,
        FileKind::Top | FileKind::Key | FileKind::Damaged | FileKind::Forgotten => 0,
        FileKind::Label | FileKind::ResticPack | FileKind::ResticIndex => 0,
    }
}

fn require_match(does_match: bool) -> Answer<()> {
    if does_match { Ok(()) } else { Err(Status::denied("the file's bytes do not match its name")) }
}

/// Makes the changes that one client may make.
pub struct Gate<'a> {
    folder: &'a Folder,
    store: LocalStore,
    leases: Leases,
    quota: Option<Quota>,
}

impl<'a> Gate<'a> {
    pub fn open(folder: &'a Folder, max_size: Option<u64>) -> Result<Self> {
        let gate = Self {
            folder,
            store: LocalStore::new(&folder.top),
            leases: Leases::default(),
            quota: max_size.map(|max_size| Quota::new(&folder.top, max_size)),
        };
        let marker = folder.top.join(APPEND_ONLY_MARKER);
        gate.mark().map_err(Error::cannot(format_args!("write {}", marker.display())))?;
        Ok(gate)
    }

    /// Lets `forget` know that it must not believe the dates of new snapshots.
    fn mark(&self) -> std::io::Result<()> {
        if self.folder.top.join(APPEND_ONLY_MARKER).try_exists()? {
            return Ok(());
        }
        let marker = append_only_marker(Time::now());
        match self.store.add_file(FileKind::Top, APPEND_ONLY_MARKER, marker.as_bytes()) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            result => result,
        }
    }

    pub fn make_folder(&self, place: &Place) -> Answer<()> {
        match place {
            Place::Folder(kind) | Place::Subfolder(kind, _) if largest_size(*kind) > 0 => {
                Ok(self.store.add_folder(&self.folder.path_of(place)?)?)
            }
            _ => Err(append_only()),
        }
    }

    /// Fails if an upload under this name is bound to be refused.
    pub fn allow_upload(&self, file: &FilePlace) -> Answer<()> {
        if largest_size(file.kind) == 0 {
            return Err(append_only());
        }
        if is_temporary(&file.name) {
            return Ok(());
        }
        match self.folder.describe(&file.into()) {
            Ok(_) => Err(append_only()),
            Err(status) if status.is_missing() => Ok(()),
            Err(status) => Err(status),
        }
    }

    /// Gives an upload its final name, durably, if its bytes are right for that name.
    pub fn publish(&mut self, file: &FilePlace, bytes: &[u8]) -> Answer<()> {
        self.folder.path_of(&file.into())?;
        self.verify(file, bytes)?;
        let is_there = self.folder.describe(&file.into()).is_ok();
        if is_there {
            return self.require_same(file, bytes);
        }
        // The administrator may have removed the marker since this session began.
        self.mark()?;
        let add = || self.store.add_file(file.kind, &file.name, bytes);
        let added = match &mut self.quota {
            Some(quota) => quota.spend(bytes.len() as u64, add)?,
            None => add(),
        };
        match added {
            Ok(()) if file.kind == FileKind::Lock => self.leases.note_own(&file.name),
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                self.require_same(file, bytes)?
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// A client whose connection broke sends a file again. That succeeds, and changes nothing.
    fn require_same(&self, file: &FilePlace, bytes: &[u8]) -> Answer<()> {
        let stored = self.folder.read(file, bytes.len() as u64 + 1)?;
        if stored == bytes { Ok(()) } else { Err(append_only()) }
    }

    fn verify(&self, file: &FilePlace, bytes: &[u8]) -> Answer<()> {
        let FilePlace { kind, name } = file;
        match kind {
            FileKind::Pack | FileKind::Snapshot | FileKind::Checkpoint => {
                require_match(hex::encode(content_name(bytes)) == *name)
            }
            FileKind::Parity => self.verify_parity(name, bytes),
            FileKind::Copy => match SmallFile::with_copy_named(name) {
                Some(SmallFile::Snapshot(id)) => self.verify_copy(id, bytes),
                _ => Err(append_only()),
            },
            FileKind::Lock => self.leases.allow_new(name),
            FileKind::Top | FileKind::Key | FileKind::Damaged | FileKind::Forgotten => {
                Err(append_only())
            }
            FileKind::Label | FileKind::ResticPack | FileKind::ResticIndex => Err(append_only()),
        }
    }

    /// Parity cannot be replaced later, so it must be just what the repository's setting gives.
    fn verify_parity(&self, name: &str, bytes: &[u8]) -> Answer<()> {
        let Some(id) = PackId::parse(name) else { return require_match(false) };
        let Some(config) = self.config() else {
            return Err(Status::denied(
                "the config is damaged, or too new for the server's seqbak",
            ));
        };
        let Some(parity) = config.parity else {
            return Err(Status::denied("this repository keeps no parity"));
        };
        let pack = FilePlace { kind: FileKind::Pack, name: name.to_owned() };
        let pack = self.folder.read(&pack, LARGEST_PACK)?;
        require_match(parity.encode(id, &pack).is_ok_and(|right| right == bytes))
    }

    /// A copy without its snapshot would count as a snapshot whose file is lost.
    fn verify_copy(&self, id: SnapshotId, bytes: &[u8]) -> Answer<()> {
        let snapshot = FilePlace { kind: FileKind::Snapshot, name: id.to_string() };
        self.folder.describe(&Place::File(snapshot))?;
        require_match(content_name(bytes) == id.0)
    }

    fn config(&self) -> Option<Config> {
        let decode = |kind| {
            let file = FilePlace { kind, name: CONFIG_NAME.to_owned() };
            Config::decode(&self.folder.read(&file, SmallFile::Config.largest_size()).ok()?).ok()
        };
        decode(FileKind::Top).or_else(|| decode(FileKind::Copy))
    }

    /// Of finished files, only leases can be removed.
    pub fn remove(&mut self, file: &FilePlace) -> Answer<()> {
        if file.kind != FileKind::Lock {
            return Err(if is_temporary(&file.name) { Status::missing() } else { append_only() });
        }
        self.leases.allow_removal(self.folder, &self.store, &file.name)?;
        self.store.delete(file.kind, &file.name).map_err(std::io::Error::other)?;
        self.leases.note_removed(&file.name);
        Ok(())
    }
}
