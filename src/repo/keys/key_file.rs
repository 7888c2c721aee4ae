//! Key files: a random key in a file of the user's, which opens a repository in place of a password.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::io::Errno;
use zeroize::Zeroizing;

use super::crypto::{Secret, random_bytes};
use crate::common::Escaped;
use crate::error::{Error, Result, refused};
use crate::parse::{decode_text, read_limited};

/// What comes before the key's 64 hexadecimal digits. With it a password, which would be easy to
/// guess at this kind of key's low cost, cannot be mistaken for a key.
const PREFIX: &str = "seqbak-key-";

/// What to call the file in a message. This fails if `path` is no name for a key file.
fn describe(path: &Path) -> Result<String> {
    let text = path.as_os_str().as_encoded_bytes();
    if parse(text).is_ok() {
        return refused(
            "a key was given in place of its file's name; put it in a file, and name that",
        );
    }
    if text == b"-" {
        return refused("a key file cannot be \"-\"; name a file, or /dev/stdin");
    }
    Ok(format!("the key file {}", Escaped::path(path)))
}

/// The error says what is wrong, and quotes nothing.
fn parse(file: &[u8]) -> Result<Secret, String> {
    let text = Zeroizing::new(decode_text(file).unwrap_or_default());
    let Some(digits) = text.trim_ascii().strip_prefix(PREFIX.as_bytes()) else {
        return Err(format!("a key starts with \"{PREFIX}\"; for a password, use --password-file"));
    };
    if let Some(position) = digits.iter().position(|digit| !digit.is_ascii_hexdigit()) {
        let number = position + 1;
        return Err(format!("character {number} after \"{PREFIX}\" is not a hexadecimal digit"));
    }
    let mut key = Secret::default();
    match hex::decode_to_slice(digits, &mut key[..]) {
        Ok(()) => Ok(key),
        Err(_) => Err(format!("it has {} digits, and a key has 64", digits.len())),
    }
}

/// The key in the file at `path`.
pub fn read_key_file(path: &Path) -> Result<Secret> {
    let what = describe(path)?;
    let file = File::open(path).map_err(Error::cannot(format_args!("read {what}")))?;
    parse(&Zeroizing::new(read_limited(file, &what)?))
        .or_else(|cause| refused(format!("{what} does not hold a key: {cause}")))
}

/// Makes a key file that was there already durable, since another key may be removed on the strength
/// of it. A pipe, a read-only disk or a folder that may not be read cannot be synced.
pub fn sync_key_file(path: &Path) -> Result<()> {
    let what = describe(path)?;
    if !path.is_file() {
        return Ok(());
    }
    let synced = File::open(path).and_then(|file| file.sync_all()).and_then(|()| sync_name(path));
    let Err(error) = synced else { return Ok(()) };
    match Errno::from_io_error(&error) {
        Some(Errno::INVAL | Errno::ROFS | Errno::ACCESS | Errno::NOTSUP) => Ok(()),
        _ => Err(Error::cannot(format_args!("sync {what}"))(error)),
    }
}

/// Puts a new key in a file that only this user can read, and makes that durable. A file that is
/// there already is never replaced.
pub fn create_key_file(path: &Path) -> Result<Secret> {
    let what = describe(path)?;
    if path.is_symlink() {
        return refused(format!("{what} is a link that leads nowhere"));
    }
    let key = Secret::new(random_bytes()?);
    let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    let file = created.map_err(Error::cannot(format_args!("create {what}")))?;
    if let Err(error) = write_durably(file, path, &key) {
        let _ = std::fs::remove_file(path);
        return Err(Error::cannot(format_args!("write {what}"))(error));
    }
    if read_key_file(path)? != key {
        return refused(format!("{what} does not hold what was just written to it"));
    }
    Ok(key)
}

fn write_durably(mut file: File, path: &Path, key: &Secret) -> io::Result<()> {
    let digits = Zeroizing::new(hex::encode(&key[..]));
    file.write_all(Zeroizing::new([PREFIX, &digits, "\n"].concat()).as_bytes())?;
    file.sync_all()?;
    sync_name(path)
}

fn sync_name(path: &Path) -> io::Result<()> {
    let path = path.canonicalize()?;
    File::open(path.parent().unwrap_or(&path))?.sync_all()
}
