//! Who owns a new file or folder of a repository, and who may use it.
//!
//! `config` is the model. Whoever writes, and whatever their umask, its owner can use what is made,
//! and so can its group if the group may read `config`.

use std::fmt::Display;

const ROOT: u32 = 0;
const GROUP_READS: u32 = 0o040;
const GROUP_WRITES: u32 = 0o020;
const OTHERS_WRITE: u32 = 0o002;

/// A user and a group, by number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

/// The owner and mode of a file or folder.
#[derive(Clone, Copy, Debug)]
pub struct Ownership {
    pub owner: Owner,
    pub mode: u32,
}

/// A file or folder that a store has just made.
pub trait NewEntry {
    type Error;

    /// The folder that it really lies in, if that can be told.
    fn folder(&self) -> Result<Option<Ownership>, Self::Error>;
    /// Changes its owner. Returns false if the file system or server declines.
    fn set_owner(&self, owner: Owner) -> Result<bool, Self::Error>;
    /// Changes its mode. Returns false if the file system or server declines.
    fn set_mode(&self, mode: u32) -> Result<bool, Self::Error>;
}

/// What the new files and folders of one repository are given.
#[derive(Clone, Copy, Debug)]
pub struct Permissions {
    /// `config` or, before there is one, the top folder.
    model: Option<Ownership>,
    /// The bits that a new folder has whatever the umask.
    least_mode: u32,
}

impl Permissions {
    /// For the top folder and those above it, which belong to whoever makes them.
    pub const PRIVATE: Self = Self { model: None, least_mode: 0o700 };

    pub fn new(config: Option<Ownership>, top: Option<Ownership>) -> Self {
        let group_writes = [config, top].iter().flatten().any(|it| it.mode & GROUP_WRITES != 0);
        let least_mode = match config {
            Some(config) if config.mode & GROUP_READS == 0 => 0o700,
            Some(_) if group_writes => 0o770,
            Some(_) => 0o750,
            None => 0o700,
        };
        Self { model: config.or(top), least_mode }
    }

    fn is_shared(&self) -> bool {
        self.least_mode & GROUP_READS != 0
    }

    /// The mode to make a folder with.
    pub fn folder_mode(&self) -> u32 {
        if self.is_shared() { 0o770 } else { 0o700 }
    }

    /// The mode to make a file with.
    pub fn file_mode(&self) -> u32 {
        self.folder_mode() & 0o666
    }

    /// Corrects an entry that was `made` so. Returns false if someone who may use `config` is left
    /// unable to use the entry.
    pub fn apply<E: NewEntry>(&self, entry: &E, made: Ownership) -> Result<bool, E::Error> {
        let wanted = self.wanted_owner(made.owner);
        let owner_is_right = wanted == made.owner || self.give_away(entry, made.owner, wanted)?;

        let is_folder = made.mode & 0o170_000 == 0o040_000;
        let mut least_mode = if is_folder { self.least_mode } else { self.least_mode & 0o666 };
        if !owner_is_right && made.owner.gid != wanted.gid {
            // The group's bits would go to the wrong group.
            least_mode &= 0o700;
        }
        let missing = least_mode & !made.mode;
        if missing == 0 || entry.set_mode(made.mode & 0o7777 | missing)? {
            return Ok(owner_is_right);
        }
        // On a file system with fixed modes, such as exFAT, `config` lacks these bits too.
        Ok(owner_is_right && self.model.is_none_or(|model| model.mode & missing == 0))
    }

    fn wanted_owner(&self, maker: Owner) -> Owner {
        match self.model {
            Some(model) if maker.uid == ROOT && model.owner.uid != ROOT => model.owner,
            Some(model) if self.is_shared() => Owner { uid: maker.uid, gid: model.owner.gid },
            _ => maker,
        }
    }

    fn give_away<E: NewEntry>(&self, entry: &E, from: Owner, to: Owner) -> Result<bool, E::Error> {
        // A link in the repository can lead anywhere, and root must not hand out a file in `/etc`.
        if from.uid == ROOT && !entry.folder()?.is_some_and(|folder| is_open_to(folder, to)) {
            return Ok(false);
        }
        entry.set_owner(to)
    }
}

/// Whether a folder is one in which `owner`'s files are at home.
fn is_open_to(folder: Ownership, owner: Owner) -> bool {
    let same_group = folder.owner.gid == owner.gid;
    if owner.uid == ROOT {
        return same_group;
    }
    folder.owner.uid == owner.uid
        || same_group && folder.mode & GROUP_WRITES != 0
        || folder.mode & OTHERS_WRITE != 0
}

/// The warning for when [`Permissions::apply`] returns false.
pub fn shuts_others_out(place: impl Display) -> String {
    format!(
        "cannot give new files in {place} the owner, group and mode of its config file, so its \
         other users may be shut out; correct the whole repository with chown and chmod"
    )
}
