//! Values in the config file. Each is parsed as its flag is, at load time, so an error has its line.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use seqbak::internal::PingUrl;
use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, IntoDeserializer, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::cli::values::{DumpCommand, check_dump_names};

/// A string, a number or a boolean, as it would be typed after a flag.
struct Scalar;

impl Visitor<'_> for Scalar {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string in quotes, or a number")
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }

    fn visit_bool<E>(self, flag: bool) -> Result<String, E> {
        Ok(flag.to_string())
    }
}

macro_rules! parsed {
    ($($name:ident: $type:ty = $parse:expr;)*) => {$(
        pub fn $name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<$type>, D::Error> {
            $parse(&deserializer.deserialize_any(Scalar)?).map(Some).map_err(D::Error::custom)
        }
    )*};
}

parsed! {
    size: u64 = seqbak::internal::parse_size;
    rate: u64 = crate::cli::values::parse_rate;
    duration: std::time::Duration = seqbak::internal::parse_duration;
    interval: std::time::Duration = crate::cli::values::parse_interval;
    max_duration: std::time::Duration = crate::cli::values::parse_max_duration;
    time_of_day: jiff::civil::Time = crate::cli::values::parse_time_of_day;
    span: jiff::Span = seqbak::internal::parse_calendar_span;
    count: u64 = crate::cli::values::parse_count;
    threads: usize = crate::cli::values::parse_threads;
    compression: seqbak::internal::Compression = crate::cli::values::parse_compression;
    deltas: seqbak::internal::Deltas = crate::cli::values::parse_deltas;
    fs_snapshot: seqbak::internal::FsSnapshot = crate::cli::values::parse_fs_snapshot;
    max_unused: seqbak::internal::Amount = crate::cli::values::parse_max_unused;
    group_by: seqbak::internal::GroupBy = crate::cli::values::parse_group_by;
    clock: seqbak::internal::Clock = crate::cli::values::parse_clock;
    check: Check = Check::parse;
}

/// How thoroughly a profile's run checks the repository.
#[derive(Clone, Copy)]
pub enum Check {
    Off,
    Structure,
    Read(seqbak::internal::Subset),
}

impl Check {
    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "false" => Ok(Self::Off),
            "true" => Ok(Self::Structure),
            _ => seqbak::internal::Subset::parse(text).map(Self::Read),
        }
    }
}

/// A list, or a single string in place of a list of one.
pub fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct List<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a string or a list of strings")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
            T::deserialize(text.into_deserializer()).map(|item| vec![item])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(items))
        }
    }

    deserializer.deserialize_any(List(PhantomData))
}

/// A value that must not turn up in an error, even if it is of the wrong type.
#[derive(Clone)]
pub struct Secret(pub String);

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)
            .map(Self)
            .map_err(|_| D::Error::custom("expected a string in quotes"))
    }
}

/// A table of names and shell commands.
pub fn commands<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<DumpCommand>, D::Error> {
    let table = BTreeMap::<String, Secret>::deserialize(deserializer).map_err(|_| {
        D::Error::custom("expected a table such as { \"shop.sql\" = \"pg_dump shop\" }")
    })?;
    let mut commands = Vec::new();
    for (name, Secret(script)) in &table {
        commands.push(DumpCommand::new(name, script).map_err(D::Error::custom)?);
    }
    check_dump_names(&commands).map_err(D::Error::custom)?;
    Ok(commands)
}

pub fn ping<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<PingUrl>, D::Error> {
    PingUrl::parse(&Secret::deserialize(deserializer)?.0).map(Some).map_err(D::Error::custom)
}
