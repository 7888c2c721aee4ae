//! The encoding of every stored record, as specified in docs/format.md. Only this file knows bincode.

use bincode::config::{self, Config};
use serde::{Deserialize, Serialize};

use super::id::content_name;
use crate::common::ByteString;
use crate::error::{Error, Problem, Result, damaged, refused};

pub const VERSION: u32 = 1;
pub const LARGEST_RECORD: usize = 64 << 20;

fn encoding() -> impl Config {
    // bincode counts a one-byte integer at its size in memory, so its limit must be that much wider.
    config::standard()
        .with_little_endian()
        .with_variable_int_encoding()
        .with_limit::<{ 8 * LARGEST_RECORD }>()
}

/// Appends the record's version and the record.
pub fn encode_into(value: &impl Serialize, out: &mut Vec<u8>) -> Result<()> {
    encode_version_into(VERSION, value, out)
}

/// The same for a record of a later version.
pub fn encode_version_into(version: u32, value: &impl Serialize, out: &mut Vec<u8>) -> Result<()> {
    match bincode::serde::encode_into_std_write((version, value), out, encoding()) {
        Ok(len) if len <= LARGEST_RECORD => Ok(()),
        Ok(len) => {
            refused(format!("a record of {len} bytes is above the limit of {LARGEST_RECORD}"))
        }
        Err(error) => refused(format!("cannot encode a record: {error}")),
    }
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    encode_into(value, &mut out)?;
    Ok(out)
}

/// The hash of a value's encoding.
pub fn digest(value: &impl Serialize) -> Result<[u8; 32]> {
    Ok(content_name(&encode(value)?))
}

fn take<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<(T, &'a [u8])> {
    match bincode::serde::borrow_decode_from_slice(bytes, encoding()) {
        Ok((value, len)) => Ok((value, &bytes[len..])),
        Err(error) => {
            let message = format!("a record is malformed ({error})");
            Err(Error::Damaged(Problem::caused_by(message, error)))
        }
    }
}

/// The version of the record at the start of `bytes`.
pub fn version_of(bytes: &[u8]) -> Result<u32> {
    Ok(take(bytes)?.0)
}

fn take_record<'a, T: Deserialize<'a>>(expected: u32, bytes: &'a [u8]) -> Result<(T, &'a [u8])> {
    let (version, rest) = take::<u32>(bytes)?;
    if version != expected {
        return Err(Error::Unsupported(format!("a record has version {version}")));
    }
    take(rest)
}

/// The record at the start of `bytes`, and what follows it.
pub fn decode_prefix<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<(T, &'a [u8])> {
    take_record(VERSION, bytes)
}

pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    decode_version(VERSION, bytes)
}

/// The same for a record of a later version.
pub fn decode_version<'a, T: Deserialize<'a>>(version: u32, bytes: &'a [u8]) -> Result<T> {
    match take_record(version, bytes)? {
        (value, []) => Ok(value),
        _ => damaged("a record is followed by stray bytes"),
    }
}

/// Room for fields that later versions add.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extension {
    pub name: ByteString,
    /// A reader that does not know this extension must stop, not skip it.
    pub required: bool,
    pub value: ByteString,
}

impl Extension {
    /// An extension that a reader may skip, with a record as its value.
    pub fn optional(name: &str, value: &impl Serialize) -> Result<Self> {
        Ok(Self { name: name.into(), required: false, value: ByteString(encode(value)?) })
    }
}

pub fn check_extensions(extensions: &[Extension]) -> Result<()> {
    match extensions.iter().find(|extension| extension.required) {
        Some(unknown) => {
            Err(Error::Unsupported(format!("the feature \"{}\" is required", unknown.name)))
        }
        None => Ok(()),
    }
}
