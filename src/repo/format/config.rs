//! The `config` file: what every writer of a repository must agree on.

use serde::{Deserialize, Serialize};

use crate::chunker::{Mode, Params};
use crate::common::ByteString;
use crate::error::{Error, Result, damaged};
use crate::repo::format::record::{self, Extension, check_extensions};
use crate::repo::keys::crypto::{HashKind, Keys};
use crate::repo::{Parity, RepositoryId, content_name};

pub const CONFIG_NAME: &str = "config";
const MAGIC: &[u8; 8] = b"SEQBAK\0C";
/// The file ends in a MAC and a checksum.
const TAIL_LEN: usize = 64;
/// The extension that says that writers cut lists of extents short.
const SHORT_LISTS: &str = "short-lists";
/// The extension that says how much parity writers add.
const PARITY: &str = "parity";

/// A version of the repository's format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    /// The format of seqbak 1.0.
    V1 = 1,
    /// It adds deltas.
    #[default]
    V2 = 2,
    /// It adds unpacked files, and is used only when that is asked for.
    V3 = 3,
}

impl Format {
    pub const NEWEST: Self = Self::V3;

    pub fn number(self) -> u32 {
        self as u32
    }

    pub fn from_number(number: u32) -> Option<Self> {
        [Self::V1, Self::V2, Self::V3].into_iter().find(|format| format.number() == number)
    }

    /// Whether deltas may be written. They are read wherever they are found.
    pub fn has_deltas(self) -> bool {
        self >= Self::V2
    }

    pub fn has_unpacked_files(self) -> bool {
        self >= Self::V3
    }
}

/// The settings of a repository. All but the format and the parity are fixed when it is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    pub format: Format,
    pub id: RepositoryId,
    pub hash: HashKind,
    pub encrypted: bool,
    pub chunker: Params,
    /// Whether lists of extents are cut short, so that a small change rewrites less of them. It never
    /// changes, since the same content must always give the same tree.
    pub short_lists: bool,
    /// With this, packs have parity files, and small files have second copies.
    pub parity: Option<Parity>,
}

/// The record in the file.
#[derive(Serialize, Deserialize)]
struct Stored {
    id: RepositoryId,
    hash: u32,
    cipher: u32,
    min_size: u32,
    max_size: u32,
    seq_length: u32,
    skip_trigger: u32,
    skip_size: u32,
    decreasing: bool,
    fallback: bool,
    extensions: Vec<Extension>,
}

fn parity_among(extensions: &[Extension]) -> Result<Option<Parity>> {
    let Some(extension) = extensions.iter().find(|each| each.name == PARITY.into()) else {
        return Ok(None);
    };
    match Parity::from_hundredths(record::decode(&extension.value)?) {
        Some(parity) => Ok(Some(parity)),
        None => damaged("its parity is out of range"),
    }
}

impl Config {
    pub fn encode(&self, keys: &Keys) -> Result<Vec<u8>> {
        let Params { min_size, max_size, seq_length, skip_trigger, skip_size, mode, fallback } =
            self.chunker;
        let mut extensions = Vec::new();
        if self.short_lists {
            extensions.push(Extension {
                name: SHORT_LISTS.into(),
                required: false,
                value: "".into(),
            });
        }
        if let Some(parity) = self.parity {
            let value = ByteString(record::encode(&parity.hundredths())?);
            extensions.push(Extension { name: PARITY.into(), required: false, value });
        }
        let stored = Stored {
            id: self.id,
            hash: self.hash as u32,
            cipher: self.encrypted.into(),
            min_size,
            max_size,
            seq_length,
            skip_trigger,
            skip_size,
            decreasing: mode == Mode::Decreasing,
            fallback,
            extensions,
        };
        let mut file = [&MAGIC[..], &self.format.number().to_le_bytes()].concat();
        record::encode_into(&stored, &mut file)?;
        file.extend(keys.config_mac(&file).as_bytes());
        file.extend(content_name(&file));
        Ok(file)
    }

    pub fn has_magic(file: &[u8]) -> bool {
        file.starts_with(MAGIC)
    }

    /// Whether the file ends in its own checksum.
    pub fn is_intact(file: &[u8]) -> bool {
        file.split_last_chunk().is_some_and(|(front, sum)| content_name(front) == *sum)
    }

    /// Parses the file. The result is not to be trusted until [`Config::authenticate`] has passed.
    pub fn decode(file: &[u8]) -> Result<Self> {
        let Some((version, rest)) = file.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk)
        else {
            return damaged("it does not start as a seqbak config does");
        };
        // Checked before all else, since a later format may lay out the rest differently.
        let version = u32::from_le_bytes(*version);
        if version > Format::NEWEST.number() {
            return Err(Error::Unsupported(format!(
                "the repository has the newer format version {version}"
            )));
        }
        let (format, body) =
            match (Format::from_number(version), rest.split_last_chunk::<TAIL_LEN>()) {
                (Some(format), Some((body, _))) if Self::is_intact(file) => (format, body),
                _ => return damaged("its checksum does not match"),
            };
        let stored: Stored = record::decode(body)?;
        check_extensions(&stored.extensions)?;
        let hash = match stored.hash {
            0 => HashKind::Blake3,
            1 => HashKind::Sha256,
            other => return Err(Error::Unsupported(format!("chunks are named by hash {other}"))),
        };
        if stored.cipher > 1 {
            return Err(Error::Unsupported(format!(
                "data is sealed with cipher {}",
                stored.cipher
            )));
        }
        let Stored { min_size, max_size, seq_length, skip_trigger, skip_size, fallback, .. } =
            stored;
        let mode = if stored.decreasing { Mode::Decreasing } else { Mode::Increasing };
        let chunker =
            Params { min_size, max_size, seq_length, skip_trigger, skip_size, mode, fallback };
        chunker.validate().or_else(|error| damaged(error.to_string()))?;
        let is_short_lists = |extension: &Extension| extension.name == SHORT_LISTS.into();
        Ok(Self {
            format,
            id: stored.id,
            hash,
            encrypted: stored.cipher == 1,
            chunker,
            short_lists: stored.extensions.iter().any(is_short_lists),
            parity: parity_among(&stored.extensions)?,
        })
    }

    pub fn authenticate(file: &[u8], keys: &Keys) -> Result<()> {
        match file.split_last_chunk::<TAIL_LEN>() {
            Some((front, tail)) if keys.config_mac(front) == tail[..32] => Ok(()),
            _ => damaged("it was changed by someone without the key"),
        }
    }
}
