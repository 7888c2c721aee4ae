//! The files and folders of a repository that a client can name. All else does not exist for it.

use std::path::PathBuf;

use crate::repo::{APPEND_ONLY_MARKER, CONFIG_NAME};
use crate::store::{FileKind, is_subfolder};

const LONGEST_NAME: usize = 200;

/// A file in the place where those of its kind belong.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct FilePlace {
    pub kind: FileKind,
    pub name: String,
}

/// A path inside the repository, which need not exist.
#[derive(Clone)]
pub enum Place {
    Folder(FileKind),
    /// One such as `packs/ab`.
    Subfolder(FileKind, String),
    File(FilePlace),
}

fn is_plain_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    name.len() <= LONGEST_NAME && !name.starts_with('.') && name.bytes().all(is_plain)
}

impl Place {
    pub const TOP: Self = Self::Folder(FileKind::Top);

    /// The entry of this folder that is called `name`, if a repository can have such a one.
    pub fn child(&self, name: &str) -> Option<Self> {
        if name.is_empty() || !is_plain_name(name) {
            return None;
        }
        let file = |kind| Self::File(FilePlace { kind, name: name.to_owned() });
        match self {
            Self::Folder(FileKind::Top) if [CONFIG_NAME, APPEND_ONLY_MARKER].contains(&name) => {
                Some(file(FileKind::Top))
            }
            Self::Folder(FileKind::Top) => {
                FileKind::ALL.into_iter().find(|kind| kind.folder() == name).map(Self::Folder)
            }
            Self::Folder(kind) if kind.has_subfolders() => {
                is_subfolder(name).then(|| Self::Subfolder(*kind, name.to_owned()))
            }
            Self::Folder(kind) => Some(file(*kind)),
            Self::Subfolder(kind, digits) => name.starts_with(digits).then(|| file(*kind)),
            Self::File(_) => None,
        }
    }

    /// Its path below the top folder.
    pub fn path(&self) -> PathBuf {
        match self {
            Self::Folder(kind) => kind.folder().into(),
            Self::Subfolder(kind, digits) => [kind.folder(), digits].iter().collect(),
            Self::File(FilePlace { kind, name }) => kind.path(name).into(),
        }
    }
}

impl From<&FilePlace> for Place {
    fn from(file: &FilePlace) -> Self {
        Self::File(file.clone())
    }
}
