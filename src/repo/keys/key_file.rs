//! Key files: a random key in a file of the user's, which opens a repository in place of a password.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use zeroize::Zeroizing;

use super::crypto::{Secret, random_bytes};
use crate::common::Escaped;
use crate::error::{Error, Result, refused};
use crate::parse::{decode_text, read_limited};

/// What comes before the key's 64 hexadecimal digits. With it a password, which would be easy to
/// guess at this kind of key's low cost, cannot be mistaken for a key.
const PREFIX: &str = "seqbak-key-";

fn describe(path: &Path) -> String {
    format!("the key file {}", Escaped::path(path))
}

fn parse(file: &[u8]) -> Option<Secret> {
    let text = Zeroizing::new(decode_text(file).ok()?);
    let digits = text.trim_ascii().strip_prefix(PREFIX.as_bytes())?;
    let mut key = Secret::default();
    hex::decode_to_slice(digits, &mut key[..]).ok()?;
    Some(key)
}

/// The key in the file at `path`.
pub fn read_key_file(path: &Path) -> Result<Secret> {
    let what = describe(path);
    let file = File::open(path).map_err(Error::cannot(format_args!("read {what}")))?;
    match parse(&Zeroizing::new(read_limited(file, &what)?)) {
        Some(key) => Ok(key),
        None => refused(format!(
            "{what} does not hold a key, which is \"{PREFIX}\" and 64 hexadecimal digits; for a \
             password, use --password-file"
        )),
    }
}

/// Puts a new key in a file that only this user can read, and makes that durable. A file that is
/// there already is never replaced.
pub fn create_key_file(path: &Path) -> Result<Secret> {
    let what = describe(path);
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
    let path = std::path::absolute(path)?;
    File::open(path.parent().unwrap_or(&path))?.sync_all()
}
