//! The records of pax headers, each of the form `LENGTH KEY=VALUE` and a line end.

use std::str::FromStr;

use crate::common::{Escaped, Time};
use crate::error::{Error, Result};

/// The keys that make sense for all members at once.
const GLOBAL_KEYS: [&[u8]; 5] = [b"uid", b"gid", b"uname", b"gname", b"mtime"];

#[derive(Clone)]
pub(super) struct Record {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

/// Records in the order in which they came. Of two with one key, the later counts.
#[derive(Clone, Default)]
pub(super) struct Records(Vec<Record>);

/// Parses a decimal number in an archive.
pub(super) fn number<T: FromStr>(text: &[u8]) -> Result<T> {
    let parsed = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    let shown = Escaped(&text[..text.len().min(40)]);
    parsed
        .ok_or_else(|| Error::damaged(format!("the archive has the malformed number \"{shown}\"")))
}

/// The record at the start of `bytes`, and its length.
fn first_record(bytes: &[u8]) -> Option<(Record, usize)> {
    let space = bytes.iter().position(|&byte| byte == b' ')?;
    let len: usize = number(&bytes[..space]).ok()?;
    let pair = bytes.get(space + 1..len)?.strip_suffix(b"\n")?;
    let equals = pair.iter().position(|&byte| byte == b'=')?;
    Some((Record { key: pair[..equals].to_vec(), value: pair[equals + 1..].to_vec() }, len))
}

impl Records {
    pub fn parse(&mut self, mut bytes: &[u8]) -> Result<()> {
        while bytes.first().is_some_and(|&byte| byte != 0) {
            let malformed = || Error::damaged("the archive has a malformed pax header");
            let (record, len) = first_record(bytes).ok_or_else(malformed)?;
            self.0.push(record);
            bytes = &bytes[len..];
        }
        Ok(())
    }

    /// Adds those of a global header's records that hold for members.
    pub fn add_global(&mut self, header: Self) {
        self.0.extend(header.0);
        let latest = |key: &[u8]| self.0.iter().rfind(|record| record.key == key).cloned();
        self.0 = GLOBAL_KEYS.into_iter().filter_map(latest).collect();
    }

    /// Adds one of GNU tar's long names, which ends in a NUL.
    pub fn add_name(&mut self, key: &str, name: &[u8]) {
        let value = name.split(|&byte| byte == 0).next().unwrap_or_default().to_vec();
        self.0.push(Record { key: key.into(), value });
    }

    pub fn overridden_by(&self, own: Self) -> Self {
        Self(self.0.iter().cloned().chain(own.0).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Record> {
        self.0.iter()
    }

    /// The value for a key. An empty one counts as none.
    pub fn get(&self, key: &str) -> Option<&[u8]> {
        let record = self.0.iter().rfind(|record| record.key == key.as_bytes())?;
        if record.value.is_empty() { None } else { Some(&record.value) }
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>> {
        self.get(key).map(number).transpose()
    }

    /// A time, which is written as seconds with a fraction.
    pub fn time(&self, key: &str) -> Result<Option<Time>> {
        let Some(text) = self.get(key) else { return Ok(None) };
        // Python writes a time that is close to 1970 with an exponent.
        if text.contains(&b'e') {
            let nanoseconds = (number::<f64>(text)? * 1e9).round() as i64;
            return Ok(Some(Time::from_nanoseconds(nanoseconds.into())));
        }
        let mut parts = text.splitn(2, |&byte| byte == b'.');
        let seconds: i64 = number(parts.next().unwrap_or_default())?;
        let mut fraction = parts.next().unwrap_or_default().to_vec();
        fraction.resize(9, b'0');
        let mut nanoseconds = i128::from(number::<u32>(&fraction)?);
        if text.starts_with(b"-") && seconds > i64::MIN {
            nanoseconds = -nanoseconds;
        }
        Ok(Some(Time::from_nanoseconds(i128::from(seconds) * 1_000_000_000 + nanoseconds)))
    }
}
