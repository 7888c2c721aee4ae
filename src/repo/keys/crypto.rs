//! Subkeys, chunk ids and sealing. The primitives are those of `blake3`, `sha2`, `hmac` and `ring`.

use hmac::{Hmac, KeyInit, Mac};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::error::{Error, Result, damaged, refused};
use crate::repo::ChunkId;

pub type Secret = Zeroizing<[u8; 32]>;
pub type Salt = [u8; 32];
pub const TAG_LEN: usize = 16;

pub fn random_bytes() -> Result<[u8; 32]> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(std::io::Error::other)
        .map_err(Error::cannot("get random bytes"))?;
    Ok(bytes)
}

/// The hash that names chunks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HashKind {
    #[default]
    Blake3 = 0,
    Sha256 = 1,
}

/// The two kinds are hashed under different keys. Where those are not secret, data can still be made
/// to have the id of a tree chunk, so a chunk is known only by its kind and its id together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ChunkKind {
    Data,
    Tree,
}

impl ChunkKind {
    pub const ALL: [Self; 2] = [Self::Data, Self::Tree];
}

/// What a sealed message is. With its position this makes the nonce, which authenticates both.
#[derive(Clone, Copy)]
pub enum Purpose {
    DataFrame = 0,
    TreeFrame = 1,
    Table = 2,
    Snapshot = 3,
    Lease = 4,
    MasterKey = 5,
    DeltaFrame = 6,
    Checkpoint = 7,
    DoomedPacks = 8,
    KeyLabel = 9,
}

/// Everything derived from the master key. Without encryption the master key is all zeros.
pub struct Keys {
    master: Option<Secret>,
    hash: HashKind,
    data_id: Secret,
    tree_id: Secret,
    files: Secret,
    config: Secret,
}

impl Keys {
    pub fn new(master: Option<Secret>, hash: HashKind) -> Self {
        let derive = |context: &str| {
            Secret::new(blake3::derive_key(context, master.as_deref().unwrap_or(&[0; 32])))
        };
        Self {
            data_id: derive("seqbak 1 data chunk id"),
            tree_id: derive("seqbak 1 tree chunk id"),
            files: derive("seqbak 1 file keys"),
            config: derive("seqbak 1 config"),
            master,
            hash,
        }
    }

    pub(in crate::repo) fn master(&self) -> Option<&Secret> {
        self.master.as_ref()
    }

    pub fn chunk_id(&self, kind: ChunkKind, chunk: &[u8]) -> ChunkId {
        let key: Option<&[u8; 32]> = match kind {
            ChunkKind::Data => self.master.is_some().then_some(&self.data_id),
            ChunkKind::Tree => Some(&self.tree_id),
        };
        ChunkId(match (self.hash, key) {
            (HashKind::Blake3, None) => blake3::hash(chunk).into(),
            (HashKind::Blake3, Some(key)) => blake3::keyed_hash(key, chunk).into(),
            (HashKind::Sha256, None) => Sha256::digest(chunk).into(),
            (HashKind::Sha256, Some(key)) => {
                let mac =
                    Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes keys of any length");
                mac.chain_update(chunk).finalize().into_bytes().into()
            }
        })
    }

    /// Compares in constant time.
    pub(in crate::repo) fn config_mac(&self, bytes: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(&self.config, bytes)
    }

    /// The sealer of the one file that has this salt.
    pub fn sealer(&self, salt: &Salt) -> Sealer {
        let key = Secret::new(blake3::keyed_hash(&self.files, salt).into());
        if self.master.is_some() { Sealer::encrypting(&key) } else { Sealer::Checksum(*key) }
    }

    /// A small file: a fresh salt, then one sealed message.
    pub fn seal_file(&self, purpose: Purpose, message: &[u8]) -> Result<Vec<u8>> {
        let salt = random_bytes()?;
        let mut file = [&salt, message].concat();
        let tag = self.sealer(&salt).seal(purpose, 0, &mut file[salt.len()..])?;
        file.extend(tag);
        Ok(file)
    }

    pub fn open_file<'a>(&self, purpose: Purpose, file: &'a mut [u8]) -> Result<&'a [u8]> {
        match file.split_first_chunk_mut() {
            Some((salt, sealed)) => self.sealer(salt).open(purpose, 0, sealed),
            None => damaged("it is too short"),
        }
    }
}

/// Encrypts and authenticates or, without encryption, adds a checksum of the same size.
pub enum Sealer {
    Aes(Box<LessSafeKey>),
    Checksum([u8; 32]),
}

fn nonce(purpose: Purpose, position: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[0] = purpose as u8;
    nonce[4..].copy_from_slice(&position.to_le_bytes());
    nonce
}

fn checksum(key: &[u8; 32], nonce: &[u8; 12], message: &[u8]) -> [u8; TAG_LEN] {
    // The message goes first, so that BLAKE3 gets it in whole, aligned blocks.
    let mut tag = [0; TAG_LEN];
    blake3::Hasher::new_keyed(key).update(message).update(nonce).finalize_xof().fill(&mut tag);
    tag
}

impl Sealer {
    pub(in crate::repo) fn encrypting(key: &Secret) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, &key[..]).expect("the key has 32 bytes");
        Self::Aes(Box::new(LessSafeKey::new(key)))
    }

    /// Seals in place. No two messages of one sealer may share `purpose` and `position`.
    pub fn seal(
        &self,
        purpose: Purpose,
        position: u64,
        message: &mut [u8],
    ) -> Result<[u8; TAG_LEN]> {
        let nonce = nonce(purpose, position);
        match self {
            Self::Checksum(key) => Ok(checksum(key, &nonce, message)),
            Self::Aes(key) => key
                .seal_in_place_separate_tag(
                    Nonce::assume_unique_for_key(nonce),
                    Aad::empty(),
                    message,
                )
                .ok()
                .and_then(|tag| tag.as_ref().try_into().ok())
                .map_or_else(|| refused("a message is too long to encrypt"), Ok),
        }
    }

    /// Opens a message and its tag in place.
    pub fn open<'a>(
        &self,
        purpose: Purpose,
        position: u64,
        sealed: &'a mut [u8],
    ) -> Result<&'a [u8]> {
        let nonce = nonce(purpose, position);
        let message = match self {
            Self::Checksum(key) => sealed.split_last_chunk().and_then(|(message, tag)| {
                (checksum(key, &nonce, message) == *tag).then_some(message)
            }),
            Self::Aes(key) => key
                .open_in_place(Nonce::assume_unique_for_key(nonce), Aad::empty(), sealed)
                .ok()
                .map(|message| &*message),
        };
        message.map_or_else(|| damaged("its bytes do not match their tag"), Ok)
    }
}
