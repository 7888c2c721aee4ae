//! Creating a repository, and opening one.

use std::path::PathBuf;
use std::sync::Arc;

use super::cache::{Cache, Sighting};
use super::{KeyId, Repository, RepositoryId};
use crate::chunker::Params;
use crate::common::Escaped;
use crate::error::{Absence, Error, PasswordError, Result, damaged, refused};
use crate::repo::format::config::{CONFIG_NAME, Config};
use crate::repo::keys::crypto::{HashKind, Keys, Secret, random_bytes};
use crate::repo::keys::key_file::{self, KeyFile};
use crate::runtime::Context;
use crate::store::{Bytes, FileKind, Store, StoreErrorKind, is_temporary, temporary_name};

/// A place where a repository is, or could be.
#[derive(Clone)]
pub struct Site {
    pub store: Arc<dyn Store>,
    /// For messages.
    pub name: String,
    /// Without it the index is temporary.
    pub cache_top: Option<PathBuf>,
    pub context: Context,
}

pub enum Found {
    Repository(Box<Unopened>),
    /// Nothing is there, or only what an unfinished `init` left.
    Vacant,
    /// Other files are there.
    Occupied,
}

/// A repository whose config has been read, but not yet authenticated.
pub struct Unopened {
    site: Site,
    file: Vec<u8>,
    config: Config,
}

impl Site {
    pub fn probe(&self) -> Result<Found> {
        let file = match self.store.get(FileKind::Top, CONFIG_NAME, 0, 1 << 16) {
            Ok(file) => Some(file),
            Err(error) if error.kind == StoreErrorKind::NotFound => None,
            Err(_)
                if self
                    .store
                    .local_path()
                    .is_some_and(|top| top.is_file() || top.join(CONFIG_NAME).is_dir()) =>
            {
                return Ok(Found::Occupied);
            }
            Err(error) => return Err(error.into()),
        };
        let has_backups = || -> Result<bool> {
            let named = |kind| {
                Ok::<_, Error>(
                    self.store
                        .list(kind)?
                        .iter()
                        .any(|file| RepositoryId::parse(&file.name).is_some()),
                )
            };
            Ok(named(FileKind::Snapshot)? || named(FileKind::Pack)?)
        };
        match file {
            Some(file) if Config::has_magic(&file) => {
                let config =
                    Config::decode(&file).map_err(|error| error.within(self.config_name()))?;
                Ok(Found::Repository(Box::new(Unopened { site: self.clone(), file, config })))
            }
            // restic's repositories have a config and snapshots too, but no packs folder.
            Some(_) if self.store.list(FileKind::Pack)?.is_empty() => Ok(Found::Occupied),
            Some(_) => damaged(format!(
                "{} is damaged: it does not start as a seqbak config does",
                self.config_name()
            )),
            None => {
                // In this order, so that backups which have just appeared are seen with their config.
                let (has_backups, top) = (has_backups()?, self.store.list(FileKind::Top)?);
                if top.iter().any(|file| file.name == CONFIG_NAME && file.size > 0) {
                    // Another process has just created it.
                    return self
                        .store
                        .get(FileKind::Top, CONFIG_NAME, 0, 1)
                        .map_err(Error::from)
                        .and_then(|_| self.probe());
                }
                if has_backups {
                    return damaged(format!(
                        "{} is missing, though backups are there; put back a copy of it",
                        self.config_name()
                    ));
                }
                let ours = |name: &str| {
                    name == "lost+found"
                        || name.starts_with(CONFIG_NAME) && is_temporary(name)
                        || FileKind::ALL.iter().any(|kind| kind.folder() == name)
                };
                Ok(if top.iter().all(|file| ours(&file.name)) {
                    Found::Vacant
                } else {
                    Found::Occupied
                })
            }
        }
    }

    fn config_name(&self) -> String {
        format!("the config file of {}", self.name)
    }

    pub fn find(&self) -> Result<Unopened> {
        self.require(self.probe()?)
    }

    /// The repository that a probe found, or the error that says why there is none.
    pub fn require(&self, found: Found) -> Result<Unopened> {
        let reason = match found {
            Found::Repository(found) => return Ok(*found),
            Found::Vacant => Absence::Nothing,
            Found::Occupied => Absence::OtherFiles,
        };
        Err(Error::NoRepository { location: self.name.clone(), reason })
    }

    /// Whether this user has found a repository at this local path before.
    pub fn was_seen(&self) -> bool {
        self.sighting().is_some_and(|sighting| sighting.exists())
    }

    fn sighting(&self) -> Option<Sighting> {
        Some(Sighting::of(self.cache_top.as_deref()?, self.store.local_path()?))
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
            Found::Vacant => Ok(()),
            Found::Repository(_) => self.taken(),
            Found::Occupied => refused(format!(
                "{} holds other files; a repository needs an empty folder",
                self.name
            )),
        }
    }

    /// Encrypted if there is a password.
    pub fn init(
        &self,
        hash: HashKind,
        chunker: Params,
        password: Option<&[u8]>,
    ) -> Result<Repository> {
        chunker.validate()?;
        self.ensure_vacant()?;
        let id = RepositoryId(random_bytes()?);
        let master = password.map(|_| random_bytes().map(Secret::new)).transpose()?;
        let key = master
            .as_ref()
            .zip(password)
            .map(|(master, password)| KeyFile::wrap(id, master, password))
            .transpose()?;
        let config = Config { id, hash, encrypted: master.is_some(), chunker };
        let keys = Keys::new(master, hash);

        self.store.create()?;
        // Makes the folder, so that its absence can later be told from having no snapshots.
        let placeholder = temporary_name("none").map_err(Error::cannot("get random bytes"))?;
        self.store.put(FileKind::Snapshot, &placeholder, Bytes::new())?;
        // A key that may not delete leaves it for prune.
        let _ = self.store.delete(FileKind::Snapshot, &placeholder);
        // The config is the commit: once it is there, so is a key to open it with.
        let key_id = key.map(|key| key.save(&*self.store)).transpose()?;
        match self.store.put(FileKind::Top, CONFIG_NAME, config.encode(&keys)?.into()) {
            Err(error) if error.kind == StoreErrorKind::Exists => return self.taken(),
            result => result?,
        }
        Ok(self.assemble(config, Arc::new(keys), key_id))
    }

    pub(super) fn assemble(
        &self,
        config: Config,
        keys: Arc<Keys>,
        key_id: Option<KeyId>,
    ) -> Repository {
        let cache = self.cache_top.as_deref().and_then(|top| {
            let unusable = |error: &std::io::Error| {
                let top = top.display();
                self.context.reporter.note(&format!(
                    "cannot use the cache in {top} ({error}); using a temporary index"
                ));
            };
            Cache::open(top, config.id, &*self.store, &self.name).inspect_err(unusable).ok()
        });
        if let Some(sighting) = self.sighting() {
            sighting.record();
        }
        let Self { store, name, context, .. } = self.clone();
        Repository {
            store,
            name,
            context,
            config,
            keys,
            key_id,
            suspects: Arc::new(cache.as_ref().map(Cache::load_suspects).unwrap_or_default()),
            cache,
            catalog: Default::default(),
        }
    }
}

impl Unopened {
    pub fn is_encrypted(&self) -> bool {
        self.config.encrypted
    }

    pub fn open(&self, password: Option<&[u8]>) -> Result<Repository> {
        let Self { site, file, config } = self;
        let (key_id, master) = match (config.encrypted, password) {
            (true, Some(password)) => {
                Some(key_file::unlock(&*site.store, config.id, password)?).unzip()
            }
            (false, None) => (None, None),
            (true, None) => {
                return Err(PasswordError::Missing { location: site.name.clone() }.into());
            }
            (false, Some(_)) => {
                return Err(PasswordError::NotEncrypted { location: site.name.clone() }.into());
            }
        };
        let keys = Keys::new(master, config.hash);
        Config::authenticate(file, &keys).map_err(|error| error.within(site.config_name()))?;
        Ok(site.assemble(*config, Arc::new(keys), key_id))
    }
}
