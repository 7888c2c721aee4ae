//! The one place where typed files are decoded.

use std::io::Read;
use std::path::Path;

use crate::common::Escaped;
use crate::error::{Error, Result, refused};

const LARGEST_FILE: u64 = 64 << 20;

/// All of `input`, which is called `name` in errors.
pub fn read_limited(input: impl Read, name: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input
        .take(LARGEST_FILE + 1)
        .read_to_end(&mut bytes)
        .map_err(Error::cannot(format_args!("read {name}")))?;
    if bytes.len() as u64 > LARGEST_FILE {
        return refused(format!("{name} is larger than the limit of 64 MiB"));
    }
    Ok(bytes)
}

/// Reads and decodes a file; `what` says what it is for, such as "the exclude file".
pub fn read_text(what: &str, path: &Path) -> Result<Vec<u8>> {
    let name = format!("{what} {}", Escaped::path(path));
    let file = std::fs::File::open(path).map_err(Error::cannot(format_args!("read {name}")))?;
    decode_text(&read_limited(file, &name)?)
        .map_err(|cause| Error::Refused(format!("{name} {cause}")))
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

fn from_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().copied().map(unit).map(char::from_u32).collect()
}

/// Turns UTF-16 and UTF-32 into UTF-8, drops a byte-order mark, and makes every line end `\n`.
/// Other bytes pass through, since a file name may hold any. An error completes "the file ...".
pub fn decode_text(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    // Without a mark, UTF-16 shows itself by a zero in most high bytes and in few low ones.
    let zeros = |parity| bytes.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    let high_bytes_at =
        |parity: usize| 4 * zeros(parity) > bytes.len() && 4 * zeros(1 - parity) < zeros(parity);
    let wide = match bytes {
        [0xFF, 0xFE, 0, 0, rest @ ..] => Some(from_utf32(rest, u32::from_le_bytes)),
        [0, 0, 0xFE, 0xFF, rest @ ..] => Some(from_utf32(rest, u32::from_be_bytes)),
        [0xFF, 0xFE, rest @ ..] => Some(from_utf16(rest, u16::from_le_bytes)),
        [0xFE, 0xFF, rest @ ..] => Some(from_utf16(rest, u16::from_be_bytes)),
        _ if high_bytes_at(1) => Some(from_utf16(bytes, u16::from_le_bytes)),
        _ if high_bytes_at(0) => Some(from_utf16(bytes, u16::from_be_bytes)),
        _ => None,
    };
    let mut text = match &wide {
        Some(Some(text)) => text.as_bytes(),
        Some(None) => return Err("starts as UTF-16 or UTF-32 but is not; save it as UTF-8"),
        None => bytes,
    };
    while let Some(rest) = text.strip_prefix("\u{FEFF}".as_bytes()) {
        text = rest;
    }
    // DOS editors end a file with Ctrl-Z.
    text = text.strip_suffix(b"\x1a").unwrap_or(text);
    if text.contains(&0) {
        return Err("holds NUL bytes, so it is not text; save it as UTF-8");
    }
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = text.split(|&byte| byte == line_end).map(|mut line| {
        while let Some(rest) = line.strip_suffix(b"\r") {
            line = rest;
        }
        line
    });
    Ok(lines.collect::<Vec<_>>().join(&b'\n'))
}

/// The lines of decoded text that are not blank, numbered from 1.
pub fn numbered_lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    (1..).zip(text.split(|&byte| byte == b'\n')).filter(|(_, line)| !line.trim_ascii().is_empty())
}
