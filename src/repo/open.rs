//! Creating a repository, and opening one.

use std::path::PathBuf;
use std::sync::Arc;

use super::cache::{Cache, SeenMarker};
use super::parity::Mendings;
use super::{KeyId, PackId, Parity, Repository, RepositoryId, SmallFile, SmallFiles};
use crate::chunker::Params;
use crate::common::Escaped;
use crate::error::{Absence, Error, PasswordError, Result, damaged, refused};
use crate::repo::format::config::{CONFIG_NAME, Config, Format};
use crate::repo::keys::crypto::{HashKind, Keys, Secret, random_bytes};
use crate::repo::keys::wrapped::{self, Credential, WrappedKey};
use crate::runtime::Context;
use crate::store::{Bytes, FileKind, Store, StoreErrorKind, is_temporary, temporary_name};
use crate::sys::comes_with_new_disk;

pub(super) const LARGEST_CONFIG: u64 = 1 << 16;

/// A store in which a repository is, or could be, with all that is needed to open or create it.
#[derive(Clone)]
pub struct RepositoryOpener {
    pub store: Arc<dyn Store>,
    /// The location, for messages.
    pub name: String,
    /// The user's cache folder. Without one, the index is temporary.
    pub cache_root: Option<PathBuf>,
    pub context: Context,
}

/// The choices that are made when a repository is created.
#[derive(Clone, Copy, Debug, Default)]
pub struct InitOptions {
    pub format: Format,
    pub hash: HashKind,
    pub chunker: Params,
    pub parity: Option<Parity>,
}

/// What is at a location.
pub enum Probe {
    Repository(Box<UnopenedRepository>),
    /// Nothing is there, or only what an unfinished `init` left.
    Vacant,
    /// Other files are there.
    Occupied,
}

/// A repository whose config has been read, but not yet authenticated.
pub struct UnopenedRepository {
    opener: RepositoryOpener,
    file: Vec<u8>,
    config: Config,
}

/// Whether a name in the top folder is that of a fresh file system, or is left by an unfinished `init`.
fn may_precede_init(name: &str) -> bool {
    comes_with_new_disk(name.as_bytes())
        || name.starts_with(CONFIG_NAME) && is_temporary(name)
        || FileKind::ALL.iter().any(|kind| kind.folder() == name)
}

impl RepositoryOpener {
    /// Finds out what is there.
    pub fn probe(&self) -> Result<Probe> {
        let config = self.store.get(FileKind::Top, CONFIG_NAME, 0, LARGEST_CONFIG);
        let problem = match &config {
            Ok(file) if Config::is_intact(file) => None,
            Ok(_) => Some(Error::damaged("its checksum does not match")),
            Err(error) => Some(Error::from(error.clone())).filter(Error::is_damage),
        };
        // Whether there is a copy, only the config itself would tell.
        if let Some(problem) = problem
            && let Ok(copy) = SmallFile::Config.fall_back(&*self.store, &self.mendings(), problem)
        {
            return self.examine_config(copy);
        }
        match config {
            Ok(file) => self.examine_config(file),
            Err(error) if error.kind == StoreErrorKind::NotFound => self.examine_without_config(),
            Err(_) if self.cannot_hold_config() => Ok(Probe::Occupied),
            Err(error) => Err(error.into()),
        }
    }

    fn mendings(&self) -> Mendings {
        Mendings::new(self.context.reporter.clone())
    }

    /// Whether the local path is a file, or has a folder in the place of the config.
    fn cannot_hold_config(&self) -> bool {
        self.store.local_path().is_some_and(|top| top.is_file() || top.join(CONFIG_NAME).is_dir())
    }

    fn examine_config(&self, file: Vec<u8>) -> Result<Probe> {
        // restic's repositories have a config and snapshots too, but no packs folder.
        if !Config::has_magic(&file) && self.store.list(FileKind::Pack)?.is_empty() {
            return Ok(Probe::Occupied);
        }
        let config = Config::decode(&file).map_err(|error| error.within(self.config_name()))?;
        Ok(Probe::Repository(Box::new(UnopenedRepository { opener: self.clone(), file, config })))
    }

    fn examine_without_config(&self) -> Result<Probe> {
        // In this order, so that backups which have just appeared are seen with their config.
        let has_backups =
            self.has_files_of(FileKind::Snapshot)? || self.has_files_of(FileKind::Pack)?;
        let top = self.store.list(FileKind::Top)?;
        if top.iter().any(|file| file.name == CONFIG_NAME && file.size > 0) {
            // Another process has just created it.
            return self.examine_config(self.store.get(
                FileKind::Top,
                CONFIG_NAME,
                0,
                LARGEST_CONFIG,
            )?);
        }
        if has_backups {
            let config = self.config_name();
            return damaged(format!(
                "{config} is missing, though backups are there; put back a copy of it"
            ));
        }
        let is_vacant = top.iter().all(|file| may_precede_init(&file.name));
        Ok(if is_vacant { Probe::Vacant } else { Probe::Occupied })
    }

    fn has_files_of(&self, kind: FileKind) -> Result<bool> {
        Ok(self.store.list(kind)?.iter().any(|file| PackId::parse(&file.name).is_some()))
    }

    fn config_name(&self) -> String {
        format!("the config file of {}", self.name)
    }

    /// The repository that is there. It is an error if there is none.
    pub fn find(&self) -> Result<UnopenedRepository> {
        self.require(self.probe()?)
    }

    /// The repository that a probe found, or the error that says why there is none.
    pub fn require(&self, found: Probe) -> Result<UnopenedRepository> {
        let reason = match found {
            Probe::Repository(found) => return Ok(*found),
            Probe::Vacant => Absence::Nothing,
            Probe::Occupied if self.looks_like_restic() => Absence::Restic,
            Probe::Occupied => Absence::OtherFiles,
        };
        Err(Error::NoRepository { location: self.name.clone(), reason })
    }

    fn looks_like_restic(&self) -> bool {
        let top = self.store.list(FileKind::Top).unwrap_or_default();
        let names = [CONFIG_NAME, FileKind::Key.folder(), FileKind::ResticIndex.folder()];
        names.iter().all(|name| top.iter().any(|file| file.name == *name))
    }

    /// Whether this user has found a repository at this local path before.
    pub fn was_seen(&self) -> bool {
        self.seen_marker().is_some_and(|seen_marker| seen_marker.exists())
    }

    fn seen_marker(&self) -> Option<SeenMarker> {
        Some(SeenMarker::of(self.cache_root.as_deref()?, self.store.local_path()?))
    }

    /// The name, safe for a terminal.
    pub fn shown(&self) -> Escaped<'_> {
        Escaped(self.name.as_bytes())
    }

    fn taken<T>(&self) -> Result<T> {
        refused(format!("there is already a repository at {}", self.name))
    }

    pub fn ensure_vacant(&self) -> Result<()> {
        match self.probe()? {
            Probe::Vacant => Ok(()),
            Probe::Repository(_) => self.taken(),
            Probe::Occupied if self.looks_like_restic() => {
                refused(Absence::Restic.describe(&self.name))
            }
            Probe::Occupied => refused(format!(
                "{} holds other files; a repository needs an empty folder",
                self.name
            )),
        }
    }

    /// Creates a repository, which is encrypted if there is a password or a key.
    pub fn init(
        &self,
        options: InitOptions,
        credential: Option<&Credential>,
    ) -> Result<Repository> {
        let InitOptions { format, hash, chunker, parity } = options;
        chunker.validate()?;
        if let Some(Credential::Key(_)) = credential {
            format.check_key_files()?;
        }
        self.ensure_vacant()?;
        let id = RepositoryId(random_bytes()?);
        let mut master = None;
        let mut key = None;
        if let Some(credential) = credential {
            let secret = Secret::new(random_bytes()?);
            key = Some(WrappedKey::wrap(id, &secret, credential)?);
            master = Some(secret);
        }
        let config = Config {
            format,
            id,
            hash,
            encrypted: master.is_some(),
            chunker,
            short_lists: format.has_deltas(),
            parity,
        };
        let keys = Keys::new(master, hash);

        self.store.create()?;
        // Makes the folder, so that its absence can later be told from having no snapshots.
        let placeholder = temporary_name("none").map_err(Error::cannot("get random bytes"))?;
        self.store.put(FileKind::Snapshot, &placeholder, Bytes::new())?;
        // A key that may not delete leaves it for prune.
        let _ = self.store.delete(FileKind::Snapshot, &placeholder);
        // The config is the commit: once it is there, so is a key to open it with.
        let files = SmallFiles { store: &*self.store, config, mendings: &self.mendings() };
        let key_id = key.map(|key| key.save(&files)).transpose()?;
        match files.put(SmallFile::Config, config.encode(&keys)?.into()) {
            Err(error) if error.is_store(StoreErrorKind::Exists) => return self.taken(),
            result => result?,
        }
        Ok(self.assemble(config, Arc::new(keys), key_id))
    }

    fn open_cache(&self, id: RepositoryId) -> Option<Cache> {
        let top = self.cache_root.as_deref()?;
        match Cache::open(top, id, &*self.store, &self.name) {
            Ok(cache) => Some(cache),
            Err(error) => {
                let top = top.display();
                self.context.reporter.note(&format!(
                    "cannot use the cache in {top} ({error}); using a temporary index"
                ));
                None
            }
        }
    }

    /// The repository in this store, once its keys are known.
    pub(super) fn assemble(
        &self,
        config: Config,
        keys: Arc<Keys>,
        key_id: Option<KeyId>,
    ) -> Repository {
        let cache = self.open_cache(config.id);
        if let Some(seen_marker) = self.seen_marker() {
            seen_marker.record();
        }
        let Self { store, name, context, .. } = self.clone();
        Repository {
            store,
            name,
            context,
            config: config.into(),
            keys,
            key_id,
            suspects: Arc::new(cache.as_ref().map(Cache::load_suspects).unwrap_or_default()),
            scratch_folder: cache.as_ref().map(|cache| cache.repository_folder.clone()),
            cache,
            doomed: Arc::default(),
            catalog: Default::default(),
            mendings: Arc::new(self.mendings()),
            relied_on: Default::default(),
        }
    }
}

impl UnopenedRepository {
    pub fn is_encrypted(&self) -> bool {
        self.config.encrypted
    }

    /// Unlocks the repository, and checks that its config is genuine.
    pub fn open(&self, credential: Option<&Credential>) -> Result<Repository> {
        let Self { opener, file, config } = self;
        let (key_id, master) = match (config.encrypted, credential) {
            (true, Some(credential)) => {
                let files = SmallFiles {
                    store: &*opener.store,
                    config: *config,
                    mendings: &opener.mendings(),
                };
                Some(wrapped::unlock(&files, credential)?).unzip()
            }
            (false, None) => (None, None),
            (true, None) => {
                return Err(PasswordError::Missing { location: opener.name.clone() }.into());
            }
            (false, Some(credential)) => {
                let noun = credential.noun();
                return Err(
                    PasswordError::NotEncrypted { noun, location: opener.name.clone() }.into()
                );
            }
        };
        let keys = Keys::new(master, config.hash);
        Config::authenticate(file, &keys).map_err(|error| error.within(opener.config_name()))?;
        Ok(opener.assemble(*config, Arc::new(keys), key_id))
    }
}
