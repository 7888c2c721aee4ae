//! The keys of a repository: the master key, wrapped under a password.

use std::fmt::Display;

use argon2::{Algorithm, Argon2, Block, Version};
use rayon::ThreadPoolBuilder;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::common::{ByteString, Time};
use crate::error::{Error, PasswordError, Result, damaged, refused};
use crate::repo::keys::crypto::{Purpose, Salt, Sealer, Secret, random_bytes};
use crate::repo::{KeyId, Repository, RepositoryId, content_name, read_named, record};
use crate::runtime::vec_on_huge_pages;
use crate::store::{FileKind, Store, StoreErrorKind};

pub type Password = Zeroizing<Vec<u8>>;

const ARGON2ID: u32 = 0;
const LARGEST_KEY_FILE: u64 = 1 << 16;

/// The parameters of Argon2id.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Cost {
    /// The second recommendation of RFC 9106.
    const USUAL: Self = Self { memory_kib: 64 << 10, passes: 3, lanes: 4 };
    /// More than this would let a planted key exhaust memory or time.
    const HIGHEST: Self = Self { memory_kib: 1 << 20, passes: 16, lanes: 64 };

    fn is_in_range(self) -> bool {
        (Self::USUAL.memory_kib..=Self::HIGHEST.memory_kib).contains(&self.memory_kib)
            && (Self::USUAL.passes..=Self::HIGHEST.passes).contains(&self.passes)
            && (1..=Self::HIGHEST.lanes).contains(&self.lanes)
    }
}

/// The content of one file in `keys/`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WrappedKey {
    kind: u32,
    repository: RepositoryId,
    pub created: Time,
    cost: Cost,
    salt: Salt,
    wrapped: ByteString,
}

/// Runs `hash` where Argon2id finds threads for its lanes. Left to itself it would start rayon's
/// global pool, which panics when a limit on tasks is reached.
fn with_lane_threads<T: Send>(lanes: u32, hash: impl FnOnce() -> T + Send) -> T {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let pool = ThreadPoolBuilder::new().num_threads(cores.min(lanes as usize)).build();
    match pool.or_else(|_| ThreadPoolBuilder::new().num_threads(1).use_current_thread().build()) {
        Ok(pool) => pool.install(hash),
        // An earlier call has made this thread a pool.
        Err(_) => hash(),
    }
}

impl WrappedKey {
    pub(in crate::repo) fn wrap(
        repository: RepositoryId,
        master: &Secret,
        password: &[u8],
    ) -> Result<Self> {
        if password.is_empty() {
            return Err(PasswordError::Empty.into());
        }
        let created = Time::now();
        let salt = random_bytes()?;
        let wrapped = ByteString::default();
        let mut key =
            Self { kind: ARGON2ID, repository, created, cost: Cost::USUAL, salt, wrapped };
        let mut message = master.clone();
        let tag = key.sealer(password)?.seal(Purpose::MasterKey, 0, &mut message[..])?;
        key.wrapped = ByteString([&message[..], &tag].concat());
        Ok(key)
    }

    pub fn decode(file: &[u8]) -> Result<Self> {
        // The kind comes first, so that other kinds may have other fields.
        let (kind, _) = record::decode_prefix::<u32>(file)?;
        if kind != ARGON2ID {
            return Err(Error::Unsupported(format!("it is of kind {kind}")));
        }
        let key: Self = record::decode(file)?;
        if !key.cost.is_in_range() {
            return damaged("its Argon2id cost is out of range");
        }
        Ok(key)
    }

    fn sealer(&self, password: &[u8]) -> Result<Sealer> {
        let Cost { memory_kib, passes, lanes } = self.cost;
        let cannot_derive = |cause: &dyn Display| {
            Error::system(format!("cannot derive a key from the password: {cause}"))
        };
        let mut key = Secret::default();
        let params = argon2::Params::new(memory_kib, passes, lanes, Some(key.len()))
            .map_err(|error| cannot_derive(&error))?;
        // On ordinary pages, the faults take half as long as the hashing.
        let mut memory = vec_on_huge_pages(Block::new(), params.block_count())
            .map_err(|error| cannot_derive(&error))?;
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        let hash = || {
            argon2.hash_password_into_with_memory(password, &self.salt, &mut key[..], &mut memory)
        };
        with_lane_threads(lanes, hash).map_err(|error| cannot_derive(&error))?;
        Ok(Sealer::encrypting(&key))
    }

    fn unwrap_master(&self, password: &[u8]) -> Result<Option<Secret>> {
        let mut sealed = Zeroizing::new(self.wrapped.to_vec());
        let message = self.sealer(password)?.open(Purpose::MasterKey, 0, &mut sealed).ok();
        Ok(message.and_then(|bytes| bytes.try_into().ok()).map(Secret::new))
    }

    pub(in crate::repo) fn save(&self, store: &dyn Store) -> Result<KeyId> {
        let file = record::encode(self)?;
        let id = KeyId(content_name(&file));
        store.put(FileKind::Key, &id.to_string(), file.into())?;
        Ok(id)
    }
}

/// Every key of this repository, readable or not, in the order of their names.
fn read_keys(
    store: &dyn Store,
    repository: RepositoryId,
) -> Result<Vec<(KeyId, Result<WrappedKey>)>> {
    let mut ids: Vec<KeyId> =
        store.list(FileKind::Key)?.iter().filter_map(|file| KeyId::parse(&file.name)).collect();
    ids.sort();
    let mut keys = Vec::new();
    for id in ids {
        match read_named(store, FileKind::Key, &id.0, LARGEST_KEY_FILE)
            .and_then(|file| WrappedKey::decode(&file))
        {
            // Left by an `init` that crashed, or lost a race with another.
            Ok(key) if key.repository != repository => {}
            Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
            key => keys.push((id, key.map_err(|error| error.within(format_args!("key {id}"))))),
        }
    }
    Ok(keys)
}

pub(in crate::repo) fn unlock(
    store: &dyn Store,
    repository: RepositoryId,
    password: &[u8],
) -> Result<(KeyId, Secret)> {
    let mut tried = 0;
    let mut unreadable = None;
    for (id, key) in read_keys(store, repository)? {
        match key {
            Ok(key) => match key.unwrap_master(password)? {
                Some(master) => return Ok((id, master)),
                None => tried += 1,
            },
            Err(error) => unreadable = Some(error),
        }
    }
    match (tried, unreadable) {
        (0, Some(error)) => Err(error),
        (0, None) => damaged(
            "the repository is encrypted but has no key file; put back a copy of its keys folder",
        ),
        (_, Some(error @ Error::Store(_))) => Err(error),
        (_, Some(error)) => Err(PasswordError::WrongOrDamagedKey(Box::new(error)).into()),
        (_, None) => Err(PasswordError::Wrong.into()),
    }
}

impl Repository {
    fn master(&self) -> Result<&Secret> {
        self.keys
            .master()
            .map_or_else(|| refused("this repository is not encrypted, so it has no keys"), Ok)
    }

    pub fn stored_keys(&self) -> Result<Vec<(KeyId, Result<WrappedKey>)>> {
        read_keys(&*self.store, self.config.id)
    }

    pub fn add_key(&self, password: &[u8]) -> Result<KeyId> {
        let master = self.master()?;
        let id = WrappedKey::wrap(self.config.id, master, password)?.save(&*self.store)?;
        // An old key may be removed on the strength of this one, so see that it really opens.
        let stored =
            WrappedKey::decode(&read_named(&*self.store, FileKind::Key, &id.0, LARGEST_KEY_FILE)?)?;
        if stored.unwrap_master(password)?.as_ref() != Some(master) {
            return damaged(format!("the new key {id} does not open"));
        }
        Ok(id)
    }

    /// Removes a key, provided that `survivor` is still there to open the repository. Hold an
    /// exclusive lease, or two processes could each remove the other's key.
    pub fn remove_key(&self, id: KeyId, survivor: KeyId) -> Result<()> {
        if id == survivor {
            return refused(
                "this key is the one in use; open the repository with another password to remove it",
            );
        }
        if !self.stored_keys()?.iter().any(|(other, key)| *other == survivor && key.is_ok()) {
            return refused("the key in use was removed meanwhile, so no other may go");
        }
        Ok(self.store.delete(FileKind::Key, &id.to_string())?)
    }
}
