//! The keys of a repository: the master key, wrapped under a password or a key file.

use argon2::{Algorithm, Argon2, Version};
use rayon::ThreadPoolBuilder;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::common::{ByteString, Time};
use crate::error::{Error, PasswordError, Result, damaged, refused};
use crate::repo::keys::crypto::{Purpose, Salt, Sealer, Secret, random_bytes};
use crate::repo::{
    Format, KeyId, Repository, RepositoryId, SmallFile, SmallFiles, content_name, record,
};
use crate::store::{FileKind, StoreErrorKind};

pub type Password = Zeroizing<Vec<u8>>;

/// What opens a repository.
#[derive(Clone)]
pub enum Credential {
    Password(Password),
    /// The random key from a key file.
    Key(Secret),
}

impl Credential {
    pub fn password(text: &[u8]) -> Self {
        Self::Password(Password::new(text.to_vec()))
    }

    /// What to call it in a message.
    pub fn noun(&self) -> &'static str {
        match self {
            Self::Password(_) => "password",
            Self::Key(_) => "key file",
        }
    }
}

/// The kinds of key.
const ARGON2ID: u32 = 0;
const KEY_FILE: u32 = 1;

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
#[derive(Clone, Debug)]
pub struct WrappedKey {
    repository: RepositoryId,
    pub created: Time,
    /// `None` for a key file, whose key is too long to guess.
    cost: Option<Cost>,
    salt: Salt,
    wrapped: ByteString,
}

/// A key as it is stored. `C` is [`Cost`] for a password, and nothing for a key file.
#[derive(Serialize, Deserialize)]
struct StoredKey<C> {
    kind: u32,
    repository: RepositoryId,
    created: Time,
    cost: C,
    salt: Salt,
    wrapped: ByteString,
}

impl<C> StoredKey<C> {
    fn with_cost(self, cost: Option<Cost>) -> WrappedKey {
        let Self { repository, created, salt, wrapped, .. } = self;
        WrappedKey { repository, created, cost, salt, wrapped }
    }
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

fn stretch(password: &[u8], salt: &Salt, cost: Cost) -> Result<Secret> {
    let Cost { memory_kib, passes, lanes } = cost;
    let mut key = Secret::default();
    argon2::Params::new(memory_kib, passes, lanes, Some(key.len()))
        .map(|params| Argon2::new(Algorithm::Argon2id, Version::V0x13, params))
        .and_then(|argon2| {
            let hash = || argon2.hash_password_into(password, salt, &mut key[..]);
            with_lane_threads(lanes, hash)
        })
        .map_err(|error| {
            Error::system(format!("cannot derive a key from the password: {error}"))
        })?;
    Ok(key)
}

impl WrappedKey {
    pub(in crate::repo) fn wrap(
        repository: RepositoryId,
        master: &Secret,
        credential: &Credential,
    ) -> Result<Self> {
        let cost = match credential {
            Credential::Password(password) if password.is_empty() => {
                return Err(PasswordError::Empty.into());
            }
            Credential::Password(_) => Some(Cost::USUAL),
            Credential::Key(_) => None,
        };
        let created = Time::now();
        let salt = random_bytes()?;
        let mut key = Self { repository, created, cost, salt, wrapped: ByteString::default() };
        let mut message = master.clone();
        let tag = key.sealer(credential)?.seal(Purpose::MasterKey, 0, &mut message[..])?;
        key.wrapped = ByteString([&message[..], &tag].concat());
        Ok(key)
    }

    pub fn decode(file: &[u8]) -> Result<Self> {
        // The kind comes first, so that other kinds may have other fields.
        match record::decode_prefix::<u32>(file)?.0 {
            ARGON2ID => {
                let stored: StoredKey<Cost> = record::decode(file)?;
                let cost = stored.cost;
                if !cost.is_in_range() {
                    return damaged("its Argon2id cost is out of range");
                }
                Ok(stored.with_cost(Some(cost)))
            }
            KEY_FILE => Ok(record::decode::<StoredKey<()>>(file)?.with_cost(None)),
            kind => Err(Error::Unsupported(format!("it is of kind {kind}"))),
        }
    }

    fn encode(&self) -> Result<Vec<u8>> {
        let Self { repository, created, cost, salt, wrapped } = self.clone();
        match cost {
            Some(cost) => record::encode(&StoredKey {
                kind: ARGON2ID,
                repository,
                created,
                cost,
                salt,
                wrapped,
            }),
            None => record::encode(&StoredKey {
                kind: KEY_FILE,
                repository,
                created,
                cost: (),
                salt,
                wrapped,
            }),
        }
    }

    /// Whether a key file opens it, and not a password.
    pub fn is_for_key_file(&self) -> bool {
        self.cost.is_none()
    }

    fn is_of_same_kind(&self, credential: &Credential) -> bool {
        self.is_for_key_file() == matches!(credential, Credential::Key(_))
    }

    fn sealer(&self, credential: &Credential) -> Result<Sealer> {
        let key = match (credential, self.cost) {
            (Credential::Password(password), Some(cost)) => stretch(password, &self.salt, cost)?,
            (Credential::Key(key), None) => {
                let material = Zeroizing::new([&key[..], &self.salt].concat());
                Secret::new(blake3::derive_key("seqbak 2 key file", &material))
            }
            _ => return refused(format!("this key is not for a {}", credential.noun())),
        };
        Ok(Sealer::encrypting(&key))
    }

    pub(super) fn unwrap_master(&self, credential: &Credential) -> Result<Option<Secret>> {
        let mut sealed = Zeroizing::new(self.wrapped.to_vec());
        let message = self.sealer(credential)?.open(Purpose::MasterKey, 0, &mut sealed).ok();
        Ok(message.and_then(|bytes| bytes.try_into().ok()).map(Secret::new))
    }

    pub(in crate::repo) fn save(&self, files: &SmallFiles<'_>) -> Result<KeyId> {
        let file = self.encode()?;
        let id = KeyId(content_name(&file));
        files.put(SmallFile::Key(id), file.into())?;
        Ok(id)
    }
}

/// Every key of this repository, readable or not, in the order of their names.
fn read_keys(files: &SmallFiles<'_>) -> Result<Vec<(KeyId, Result<WrappedKey>)>> {
    let mut keys = Vec::new();
    for file in files.list(FileKind::Key)? {
        let SmallFile::Key(id) = file else { continue };
        match files.read(file).and_then(|bytes| WrappedKey::decode(&bytes)) {
            // Left by an `init` that crashed, or lost a race with another.
            Ok(key) if key.repository != files.config.id => {}
            Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
            key => keys.push((id, key.map_err(|error| error.within(format_args!("key {id}"))))),
        }
    }
    Ok(keys)
}

pub(in crate::repo) fn unlock(
    files: &SmallFiles<'_>,
    credential: &Credential,
) -> Result<(KeyId, Secret)> {
    let noun = credential.noun();
    let mut has_tried_any = false;
    let mut has_other_kind = false;
    let mut unreadable = None;
    for (id, key) in read_keys(files)? {
        match key {
            Ok(key) if !key.is_of_same_kind(credential) => has_other_kind = true,
            Ok(key) => match key.unwrap_master(credential)? {
                Some(master) => return Ok((id, master)),
                None => has_tried_any = true,
            },
            Err(error) => unreadable = Some(error),
        }
    }
    match unreadable {
        Some(error @ Error::Store(_)) => Err(error),
        Some(error) if !has_tried_any && !has_other_kind => Err(error),
        Some(error) => Err(PasswordError::WrongOrDamagedKey { noun, key: Box::new(error) }.into()),
        None if has_tried_any => Err(PasswordError::Wrong { noun }.into()),
        None if has_other_kind => Err(match credential {
            Credential::Password(_) => PasswordError::OnlyKeyFiles.into(),
            Credential::Key(_) => PasswordError::OnlyPasswords.into(),
        }),
        None => damaged(
            "the repository is encrypted but has no key; put back a copy of its keys folder",
        ),
    }
}

impl Format {
    /// Fails if seqbak 1.0 is to stay able to use the repository, since it knows only passwords.
    pub fn check_key_files(self) -> Result<()> {
        if self == Self::V1 {
            return refused(
                "key files need format 2, and this repository has format 1; `seqbak upgrade` \
                 changes that",
            );
        }
        Ok(())
    }
}

impl Repository {
    pub fn stored_keys(&self) -> Result<Vec<(KeyId, Result<WrappedKey>)>> {
        read_keys(&self.small_files())
    }

    /// All the keys that a credential opens. It may have been added more than once.
    pub fn keys_opened_by(&self, credential: &Credential) -> Result<Vec<KeyId>> {
        let mut opened = Vec::new();
        for (id, key) in self.stored_keys()? {
            if let Ok(key) = key
                && key.is_of_same_kind(credential)
                && key.unwrap_master(credential)?.is_some()
            {
                opened.push(id);
            }
        }
        Ok(opened)
    }
}
