//! Values in the forms that Go's standard library gives them.

use base64::Engine;
use jiff::civil::DateTime;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::common::Time;
use crate::error::{Error, Problem, Result};

/// Parses one of restic's JSON documents.
pub(super) fn parse_json<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|error| {
        Error::Damaged(Problem::caused_by(format!("its JSON is malformed: {error}"), error))
    })
}

/// Reads a value for which `null` means zero or empty, as it does to Go. restic writes empty lists
/// that way, and rustic whatever it does not know.
pub(super) fn or_zero<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(deserializer)?.unwrap_or_default())
}

/// Reads bytes, which are written in Base64 or as `null`.
pub(super) fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    let text: String = Option::deserialize(deserializer)?.unwrap_or_default();
    base64::prelude::BASE64_STANDARD.decode(text).map_err(D::Error::custom)
}

pub(super) fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Time, D::Error> {
    let text = String::deserialize(deserializer)?;
    parse_time(&text).ok_or_else(|| D::Error::custom("a time is not in the form of RFC 3339"))
}

/// Reads a time that may be written as `null`.
pub(super) fn optional_time<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Time>, D::Error> {
    #[derive(Deserialize)]
    struct Given(#[serde(deserialize_with = "time")] Time);

    Ok(Option::deserialize(deserializer)?.map(|Given(time)| time))
}

/// Parses RFC 3339. It goes through the calendar, since a `Timestamp` ends a day before Go's times do.
fn parse_time(text: &str) -> Option<Time> {
    let mut offset_seconds = 0;
    let mut local = text.strip_suffix('Z');
    if local.is_none() {
        let (before, offset) = text.split_at(text.rfind(['+', '-'])?);
        let (hours, minutes) = offset[1..].split_once(':')?;
        offset_seconds = 3600 * i64::from(hours.parse::<u8>().ok()?);
        offset_seconds += 60 * i64::from(minutes.parse::<u8>().ok()?);
        if offset.starts_with('-') {
            offset_seconds = -offset_seconds;
        }
        local = Some(before);
    }
    let local: DateTime = local?.parse().ok()?;
    let since_1970 = local.duration_since(jiff::civil::datetime(1970, 1, 1, 0, 0, 0, 0));
    let mut time = Time::from_nanoseconds(since_1970.as_nanos());
    time.seconds -= offset_seconds;
    Some(time)
}

/// The permissions of a `FileMode`, which has its setuid, setgid and sticky bits elsewhere than Unix.
pub(super) fn unix_mode(go_mode: u32) -> u32 {
    let mut mode = go_mode & 0o777;
    for (go_bit, unix_bit) in [(1 << 23, 0o4000), (1 << 22, 0o2000), (1 << 20, 0o1000)] {
        if go_mode & go_bit != 0 {
            mode |= unix_bit;
        }
    }
    mode
}

/// The bytes that the inside of a Go string literal stands for. restic writes names that way,
/// since JSON cannot hold one that is not UTF-8.
pub(super) fn unquote(mut text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(text.len());
    while let Some((plain, escape)) = text.split_once('\\') {
        bytes.extend(plain.as_bytes());
        text = unescape(escape, &mut bytes)?;
    }
    bytes.extend(text.as_bytes());
    Some(bytes)
}

/// Appends what the escape at the start of `text` stands for, and returns the text after it.
fn unescape<'a>(text: &'a str, bytes: &mut Vec<u8>) -> Option<&'a str> {
    let (letter, rest) = text.split_at_checked(1)?;
    let digit_count = match letter {
        "x" => 2,
        "u" => 4,
        "U" => 8,
        _ => {
            let position = r#"abfnrtv\""#.find(letter)?;
            bytes.push(b"\x07\x08\x0c\n\r\t\x0b\\\""[position]);
            return Some(rest);
        }
    };
    let (digits, rest) = rest.split_at_checked(digit_count)?;
    let value = u32::from_str_radix(digits, 16).ok()?;
    if letter == "x" {
        bytes.push(value as u8);
    } else {
        bytes.extend(char::from_u32(value)?.to_string().as_bytes());
    }
    Some(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_unquoted() {
        assert_eq!(unquote("café").unwrap(), "café".as_bytes());
        assert_eq!(unquote(r#"a\"b\\c\n\a\xff"#).unwrap(), b"a\"b\\c\n\x07\xff");
        assert_eq!(unquote(r"\u00a0\U000e0001").unwrap(), "\u{a0}\u{e0001}".as_bytes());
        for malformed in [r"\", r"\q", r"\é", r"\xf", r"\xé", r"\ud800"] {
            assert_eq!(unquote(malformed), None, "{malformed}");
        }
    }

    #[test]
    fn times_reach_as_far_as_go_writes_them() {
        let parse = |text| parse_time(text).map(|time| (time.seconds, time.nanoseconds));
        assert_eq!(parse("1970-01-01T01:00:00.5+01:00"), Some((0, 500_000_000)));
        assert_eq!(parse("1969-12-31T20:29:59.25-03:30"), Some((-1, 250_000_000)));
        assert_eq!(parse("9999-12-31T23:59:59Z"), Some((253_402_300_799, 0)));
        assert_eq!(parse("0000-01-01T00:00:00Z"), Some((-62_167_219_200, 0)));
        assert_eq!(parse("2020-01-01T00:00:00"), None);
    }
}
