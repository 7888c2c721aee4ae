//! restic's encryption: AES-256 in counter mode with Poly1305-AES, under a master key that each key
//! file wraps with scrypt.

use aes::cipher::{BlockCipherEncrypt, KeyInit, KeyIvInit, StreamCipher};
use aes::{Aes128, Aes256};
use poly1305::Poly1305;
use serde::Deserialize;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::go;
use crate::error::{Error, Result, damaged};

const NONCE_LEN: usize = 16;
const TAG_LEN: usize = 16;
/// How much longer encryption makes anything.
pub(super) const OVERHEAD: u32 = (NONCE_LEN + TAG_LEN) as u32;

/// A key file is not authenticated, so what it may demand has limits. restic's own use 32 MiB and
/// go through it a few times.
const MOST_SCRYPT_MEMORY: u128 = 1 << 30;
const MOST_SCRYPT_WORK: u128 = 4 << 30;

/// The three keys that open something.
pub(super) struct Key {
    cipher: Zeroizing<[u8; 32]>,
    /// The AES key that turns a nonce into the second half of a Poly1305 key.
    mac_k: Zeroizing<[u8; 16]>,
    /// The first half of every Poly1305 key.
    mac_r: Zeroizing<[u8; 16]>,
}

fn secret<const LEN: usize>(bytes: &[u8]) -> Result<Zeroizing<[u8; LEN]>> {
    bytes.try_into().map(Zeroizing::new).or_else(|_| damaged("a key has the wrong length"))
}

impl Key {
    fn new(cipher: &[u8], mac_k: &[u8], mac_r: &[u8]) -> Result<Self> {
        Ok(Self { cipher: secret(cipher)?, mac_k: secret(mac_k)?, mac_r: secret(mac_r)? })
    }

    /// Authenticates and decrypts a nonce, a ciphertext and a tag.
    pub fn open(&self, sealed: &[u8]) -> Result<Vec<u8>> {
        let cut_short = || Error::damaged("it is cut short");
        let (nonce, rest) = sealed.split_first_chunk::<NONCE_LEN>().ok_or_else(cut_short)?;
        let (ciphertext, tag) = rest.split_last_chunk::<TAG_LEN>().ok_or_else(cut_short)?;

        let mut encrypted_nonce = aes::Block::from(*nonce);
        Aes128::new((&*self.mac_k).into()).encrypt_block(&mut encrypted_nonce);
        let mut mac_key = Zeroizing::new([0; 32]);
        mac_key[..16].copy_from_slice(&*self.mac_r);
        mac_key[16..].copy_from_slice(&encrypted_nonce);
        let expected_tag = Poly1305::new((&*mac_key).into()).compute_unpadded(ciphertext);
        if !bool::from(expected_tag[..].ct_eq(tag)) {
            return damaged("it fails authentication");
        }

        let mut plain = ciphertext.to_vec();
        ctr::Ctr128BE::<Aes256>::new((&*self.cipher).into(), nonce.into())
            .apply_keystream(&mut plain);
        Ok(plain)
    }
}

#[derive(Deserialize)]
struct MasterKeyJson {
    mac: MacKeyJson,
    #[serde(deserialize_with = "go::bytes")]
    encrypt: Vec<u8>,
}

#[derive(Deserialize)]
struct MacKeyJson {
    #[serde(deserialize_with = "go::bytes")]
    k: Vec<u8>,
    #[serde(deserialize_with = "go::bytes")]
    r: Vec<u8>,
}

/// A file in `keys/`.
#[derive(Deserialize)]
pub(super) struct KeyFile {
    kdf: String,
    #[serde(rename = "N")]
    cost: u64,
    #[serde(rename = "r")]
    block_size: u32,
    #[serde(rename = "p")]
    passes: u32,
    #[serde(deserialize_with = "go::bytes")]
    salt: Vec<u8>,
    #[serde(deserialize_with = "go::bytes")]
    data: Vec<u8>,
}

impl KeyFile {
    fn scrypt_params(&self) -> Result<scrypt::Params> {
        let Self { cost, block_size, passes, .. } = *self;
        let shown = format!("N={cost}, r={block_size}, p={passes}");
        let block_bytes = 128 * u128::from(block_size);
        let memory = block_bytes * (u128::from(cost) + u128::from(passes));
        let work = (block_bytes * u128::from(cost)).saturating_mul(passes.into());
        if memory > MOST_SCRYPT_MEMORY || work > MOST_SCRYPT_WORK {
            return damaged(format!(
                "its scrypt parameters ({shown}) ask for more memory or time than is allowed"
            ));
        }
        match scrypt::Params::new(cost.trailing_zeros() as u8, block_size, passes) {
            Ok(params) if self.kdf == "scrypt" && cost.is_power_of_two() => Ok(params),
            _ => damaged(format!("{:?} with {shown} is no valid use of scrypt", self.kdf)),
        }
    }

    /// The master key, or `None` if the password is not this file's.
    pub fn unlock(&self, password: &[u8]) -> Result<Option<Key>> {
        let mut derived = Zeroizing::new([0; 64]);
        scrypt::scrypt(password, &self.salt, &self.scrypt_params()?, &mut *derived)
            .map_err(|error| Error::system(format!("scrypt failed: {error}")))?;
        let wrapping = Key::new(&derived[..32], &derived[32..48], &derived[48..])?;
        let Ok(json) = wrapping.open(&self.data).map(Zeroizing::new) else { return Ok(None) };
        let MasterKeyJson { mac, encrypt } = go::parse_json(&json)?;
        let [cipher, mac_k, mac_r] = [encrypt, mac.k, mac.r].map(Zeroizing::new);
        Key::new(&cipher, &mac_k, &mac_r).map(Some)
    }
}
