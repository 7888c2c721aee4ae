//! The 32-byte names of things, one type for each kind.

use std::fmt;
use std::hash::{Hash, Hasher};

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

/// Reads the bytes of an id in a loop. serde's own code for arrays makes a call for each of them.
struct IdVisitor;

impl<'de> Visitor<'de> for IdVisitor {
    type Value = [u8; 32];

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("32 bytes")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Self::Value, A::Error> {
        let mut bytes = [0; 32];
        for (count, byte) in bytes.iter_mut().enumerate() {
            *byte = input.next_element()?.ok_or_else(|| Error::invalid_length(count, &self))?;
        }
        Ok(bytes)
    }
}

fn deserialize_id<'de, D: Deserializer<'de>>(input: D) -> Result<[u8; 32], D::Error> {
    input.deserialize_tuple(32, IdVisitor)
}

macro_rules! id {
    ($(#[$doc:meta] $name:ident),* $(,)?) => {$(
        #[$doc]
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub struct $name(#[serde(deserialize_with = "deserialize_id")] pub [u8; 32]);

        impl $name {
            /// Parses the 64 lower-case hex digits of a file name.
            pub fn parse(name: &str) -> Option<Self> {
                let mut bytes = [0; 32];
                hex::decode_to_slice(name, &mut bytes).ok()?;
                let has_upper_case = name.bytes().any(|digit| digit.is_ascii_uppercase());
                if has_upper_case { None } else { Some(Self(bytes)) }
            }

            pub fn short(&self) -> String {
                hex::encode(&self.0[..4])
            }

            /// The first eight bytes, which are as evenly spread as the whole.
            pub fn prefix(&self) -> u64 {
                u64::from_be_bytes(self.0.as_chunks().0[0])
            }
        }

        impl Hash for $name {
            fn hash<H: Hasher>(&self, state: &mut H) {
                state.write_u64(self.prefix());
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    )*};
}

id! {
    /// The hash of a chunk, keyed in an encrypted repository.
    ChunkId,
    /// The BLAKE3 of a pack file.
    PackId,
    /// The BLAKE3 of a snapshot file.
    SnapshotId,
    /// The BLAKE3 of a file in `keys/`.
    KeyId,
    /// Random, chosen at `init`.
    RepositoryId,
}

/// The name of a file with this content.
pub fn content_name(bytes: &[u8]) -> [u8; 32] {
    blake3::hash(bytes).into()
}
