//! The packs in which damage has been seen.
//!
//! Every read of a pack reports its failures here. A *suspect* pack is still read where nothing
//! else will do, but no backup deduplicates against it, prune prefers any other copy, and every
//! check reads it again.
//!
//! A note is an empty file in the cache, so it outlasts the index:
//!
//! - `PACK.COPY`: the pack is suspect in that copy of the repository.
//! - `PACK.COPY.cleared`: it has since been read whole, or has gone.
//!
//! For every other copy, and once it is cleared, a note makes the pack *doubtful*: it is read once
//! more before a backup relies on it. So nothing depends on telling two copies apart correctly.

use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use foldhash::HashSet;

use super::{is_older_than, make_private_folder};
use crate::repo::PackId;
use crate::runtime::parallel::lock;

/// How long a pack stays doubtful. It is long enough for disks that are swapped monthly.
const DOUBTED_FOR: Duration = Duration::from_secs(70 * 86_400);
const CLEARED: &str = "cleared";

/// The set of suspect packs. Without a cache, suspects are known only until the process ends.
#[derive(Default)]
pub struct Suspects {
    notes: Option<Notes>,
    packs: Mutex<HashSet<PackId>>,
    /// False until there is a suspect, which spares every look-up the lock.
    any: AtomicBool,
}

struct Notes {
    folder: PathBuf,
    copy_name: String,
}

/// One file in the folder of notes.
struct Note {
    pack: PackId,
    /// What follows the pack's id. seqbak 1.0 left it out.
    ending: String,
    file: fs::DirEntry,
}

impl Notes {
    fn all(&self) -> impl Iterator<Item = Note> {
        let files = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        files.filter_map(|file| {
            let name = file.file_name().into_string().ok()?;
            let (pack, ending) = name.split_once('.').unwrap_or((&name, ""));
            Some(Note { pack: PackId::parse(pack)?, ending: ending.to_owned(), file })
        })
    }

    fn path(&self, pack: PackId) -> PathBuf {
        self.folder.join(format!("{pack}.{}", self.copy_name))
    }
}

impl Note {
    fn has_expired(&self) -> bool {
        is_older_than(&self.file.path(), DOUBTED_FOR)
    }
}

impl Suspects {
    pub(super) fn load(folder: PathBuf, copy_name: String) -> Self {
        let suspects = Self { notes: Some(Notes { folder, copy_name }), ..Self::default() };
        suspects.reload();
        suspects
    }

    /// Takes in what other processes have noted.
    pub fn reload(&self) {
        let Some(notes) = &self.notes else { return };
        for note in notes.all().filter(|note| note.ending == notes.copy_name) {
            self.remember(note.pack);
        }
    }

    fn remember(&self, pack: PackId) -> bool {
        self.any.store(true, Ordering::Relaxed);
        lock(&self.packs).insert(pack)
    }

    /// Records that damage has been seen in a pack.
    pub fn note(&self, pack: PackId) {
        let is_new = self.remember(pack);
        if let Some(notes) = &self.notes
            && is_new
        {
            // The command goes on to report the damage, whether or not it can be noted.
            let _ =
                make_private_folder(&notes.folder).and_then(|()| fs::write(notes.path(pack), ""));
        }
    }

    /// Records that a pack has been read whole without fault, or is gone.
    pub fn clear(&self, pack: PackId) {
        let was_suspect = lock(&self.packs).remove(&pack);
        if let Some(notes) = &self.notes
            && was_suspect
        {
            let note = notes.path(pack);
            let cleared = note.with_added_extension(CLEARED);
            let _ = fs::File::create(cleared).and_then(|_| fs::remove_file(note));
        }
    }

    pub fn contains(&self, pack: &PackId) -> bool {
        self.any.load(Ordering::Relaxed) && lock(&self.packs).contains(pack)
    }

    pub fn all(&self) -> HashSet<PackId> {
        lock(&self.packs).clone()
    }

    /// The packs that are not suspect, but lately were, here or in another copy of the repository.
    pub fn doubtful(&self) -> HashSet<PackId> {
        let mut packs = HashSet::default();
        for note in self.notes.iter().flat_map(Notes::all) {
            if !note.has_expired() {
                packs.insert(note.pack);
            } else if note.ending.ends_with(CLEARED) {
                let _ = fs::remove_file(note.file.path());
            }
        }
        packs.retain(|pack| !self.contains(pack));
        packs
    }
}
