//! What an archive says of being one of several: a later volume of a set, or a later level of a dump.

use std::fmt;
use std::io::{self, Read};

use tar::Header;

use super::archive::{BLOCK_BYTES, has_right_checksum};
use super::records::{Records, number};

/// GNU tar's type for the rest of a file that began in another volume.
pub(super) const CONTINUED_FILE: u8 = b'M';

/// Why an archive holds only a part of what was saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    LaterVolume,
    Incremental,
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::LaterVolume => {
                "the archive is a later volume of a set, and lacks what the earlier ones hold"
            }
            Self::Incremental => {
                "the archive is an incremental dump, and lacks what had not changed"
            }
        })
    }
}

impl Part {
    /// What a label says. GNU tar ends it in `Volume N` if it writes a set.
    pub fn of_label(label: &[u8]) -> Option<Self> {
        let mut words = label.rsplit(|&byte| byte == b' ');
        let volume: u64 = number(words.next()?).ok()?;
        (words.next()? == b"Volume" && volume > 1).then_some(Self::LaterVolume)
    }

    /// What a global pax header of GNU tar or star says.
    pub fn of_global_header(records: &Records) -> Option<Self> {
        let count = |key: &str| records.number::<u64>(key).ok().flatten().unwrap_or(0);
        if count("SCHILY.volhdr.volno") > 1 {
            return Some(Self::LaterVolume);
        }
        if count("SCHILY.volhdr.dumplevel") > 0 || records.get("SCHILY.volhdr.refdate").is_some() {
            return Some(Self::Incremental);
        }
        Self::of_label(records.get("GNU.volume.label")?)
    }
}

/// Passes on the data of one member, and fails if the next volume starts within it.
///
/// That is what `cat` makes of a set. The headers of that volume would pass for data, and push as
/// much out at the end. If the file ends in zeros, nothing else would show it.
pub(super) struct UnbrokenData<R> {
    input: R,
    /// How much the member has in the archive.
    len: u64,
    /// How much of that came before `block`.
    block_start: u64,
    block: Vec<u8>,
}

impl<R> UnbrokenData<R> {
    pub fn new(input: R, len: u64) -> Self {
        Self { input, len, block_start: 0, block: Vec::new() }
    }

    /// Whether the block announces the rest of this very member. A volume that is merely stored in
    /// an archive has other numbers.
    fn is_at_next_volume(&self) -> bool {
        let Some((offset, rest_len)) = self.announced_rest() else { return false };
        // A label, or the start of the pax header, may come first.
        let is_here = [Some(self.block_start), self.block_start.checked_sub(BLOCK_BYTES as u64)]
            .contains(&Some(offset));
        is_here && offset.checked_add(rest_len) == Some(self.len)
    }

    /// The offset and length of the rest of a file, if the block is part of a volume's start.
    fn announced_rest(&self) -> Option<(u64, u64)> {
        let block = self.block.first_chunk::<BLOCK_BYTES>()?;
        let header = Header::from_byte_slice(block);
        if header.entry_type().as_byte() == CONTINUED_FILE && has_right_checksum(block) {
            // The header has no magic, so the `tar` crate does not offer this field.
            let digits = block[369..381].split(|&byte| byte == 0).next()?;
            let len = header.entry_size().ok()?;
            let offset = match str::from_utf8(digits) {
                Ok(octal) => u64::from_str_radix(octal, 8).ok()?,
                // From 8 GiB on, it is binary.
                Err(_) => u64::from_be_bytes(block[373..381].try_into().ok()?),
            };
            return Some((offset, len));
        }
        let key_start = block[..8].iter().position(|&byte| byte == b' ')? + 1;
        if !block[key_start..].starts_with(b"GNU.volume.") {
            return None;
        }
        let mut records = Records::default();
        records.parse(block).ok()?;
        Some((records.number("GNU.volume.offset").ok()??, records.number("GNU.volume.size").ok()??))
    }
}

impl<R: Read> Read for UnbrokenData<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let mut unseen = &buffer[..count];
        while !unseen.is_empty() {
            let (taken, rest) = unseen.split_at(unseen.len().min(BLOCK_BYTES - self.block.len()));
            self.block.extend_from_slice(taken);
            unseen = rest;
            if self.block.len() < BLOCK_BYTES {
                break;
            }
            if self.is_at_next_volume() {
                return Err(io::Error::other(
                    "it is made of volumes that were joined end to end, which damages the files \
                     that span them; unpack them with `tar -M`, and back up the result",
                ));
            }
            self.block.clear();
            self.block_start += BLOCK_BYTES as u64;
        }
        Ok(count)
    }
}
