//! Reads the headers of a tar archive, in the ustar, GNU and pax formats.
//!
//! The `tar` crate decodes the fields. Its own reader is not used: it splits pax records at line
//! ends, which binary attributes may have, knows no sparse files in pax, and takes an archive that
//! was cut off between two members for a whole one.

use std::io::{self, BufReader, Read};
use std::ops::Range;

use tar::{EntryType, Header};

use super::records::Records;
use super::volume::Part;
use crate::common::ByteString;
use crate::error::{Error, Result, damaged, refused};

pub(super) const BLOCK_BYTES: usize = 512;
/// The most that the extended headers of one member may take.
pub(super) const LARGEST_HEADERS: u64 = 16 << 20;

/// Solaris's type for a pax header.
const SOLARIS_HEADER: u8 = b'X';

/// The program that decompresses a file which starts with these bytes, if it is compressed.
pub fn decompressor_for(start: &[u8]) -> Option<&'static str> {
    let magics: [(&[u8], &str); 12] = [
        (b"\x1f\x8b", "gzip"),
        // Of `compress` and `pack`.
        (b"\x1f\x9d", "gzip"),
        (b"\x1f\x1e", "gzip"),
        (b"\xfd7zXZ\0", "xz"),
        // Of `lzma`.
        (b"\x5d\0\0", "xz"),
        (b"\x28\xb5\x2f\xfd", "zstd"),
        // Of `pzstd`.
        (b"\x50\x2a\x4d\x18", "zstd"),
        (b"BZh", "bzip2"),
        (b"\x04\x22\x4d\x18", "lz4"),
        (b"\x02\x21\x4c\x18", "lz4"),
        (b"LZIP", "lzip"),
        (b"\x89LZO", "lzop"),
    ];
    // A plain archive starts with a name, which can be anything.
    if start.first_chunk().is_some_and(has_right_checksum) {
        return None;
    }
    magics.into_iter().find(|(magic, _)| start.starts_with(magic)).map(|(_, program)| program)
}

pub(super) fn has_right_checksum(block: &[u8; BLOCK_BYTES]) -> bool {
    const FIELD: Range<usize> = 148..156;
    let Ok(stored) = Header::from_byte_slice(block).cksum() else { return false };
    let mut summed = *block;
    summed[FIELD].fill(b' ');
    // Some old programs took the bytes as signed.
    let unsigned: i64 = summed.iter().map(|&byte| i64::from(byte)).sum();
    let signed: i64 = summed.iter().map(|&byte| i64::from(byte as i8)).sum();
    [unsigned, signed].contains(&stored.into())
}

pub(super) fn cut_short<T>() -> Result<T> {
    damaged("the archive is cut short, or goes on in another volume, so no snapshot was saved")
}

/// The error for a field of a header that cannot be decoded.
pub(super) fn malformed(error: io::Error) -> Error {
    Error::damaged(format!("the archive has a malformed header: {error}"))
}

/// A member's own header, and the pax records that override it.
pub(super) struct Headers {
    pub plain: Header,
    pub records: Records,
    /// The file that it is the rest of, if a global header has said so just before.
    pub continues: Option<ByteString>,
}

/// An archive that is being read from start to end.
pub(super) struct Archive<R> {
    input: BufReader<R>,
    position: u64,
    /// The records that hold for all further members.
    global: Records,
    /// Whether the blocks of zeros that end an archive have come since the last member.
    has_ended: bool,
    /// What is odd about the archive, if something follows those.
    pub flaw: Option<Error>,
    /// What its headers have said of its being one of several.
    pub part: Option<Part>,
}

impl<R: Read> Read for Archive<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl<R: Read> Archive<R> {
    pub fn new(input: R) -> Self {
        Self {
            input: BufReader::with_capacity(64 << 10, input),
            position: 0,
            global: Records::default(),
            has_ended: false,
            flaw: None,
            part: None,
        }
    }

    /// How much has been read.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Reads `len` bytes, or fewer at the end of the input.
    pub fn read_up_to(&mut self, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(BLOCK_BYTES);
        self.take(len).read_to_end(&mut bytes).map_err(Error::cannot("read the archive"))?;
        Ok(bytes)
    }

    pub fn read_block(&mut self) -> Result<[u8; BLOCK_BYTES]> {
        self.read_up_to(BLOCK_BYTES as u64)?.try_into().or_else(|_| cut_short())
    }

    /// Reads on to the first block boundary at or after `position`.
    pub fn skip_to(&mut self, position: u64) -> Result<()> {
        let Some(end) = position.checked_next_multiple_of(BLOCK_BYTES as u64) else {
            return cut_short();
        };
        let len = end.saturating_sub(self.position);
        io::copy(&mut self.take(len), &mut io::sink())
            .map_err(Error::cannot("read the archive"))?;
        if self.position < end { cut_short() } else { Ok(()) }
    }

    /// The next header, or `None` at the end. Archives that follow each other are read as one.
    fn next_block(&mut self) -> Result<Option<Header>> {
        loop {
            let start = self.position;
            let bytes = self.read_up_to(BLOCK_BYTES as u64)?;
            if bytes.first_chunk().is_some_and(has_right_checksum) {
                if std::mem::take(&mut self.has_ended) {
                    self.flaw = Some(Error::damaged(format!(
                        "the archive ends and goes on at byte {start}; unless several were joined, \
                         members are lost before that"
                    )));
                }
                return Ok(Some(Header::from_byte_slice(&bytes).clone()));
            }
            let is_zero = bytes.iter().all(|&byte| byte == 0);
            if is_zero && bytes.len() == BLOCK_BYTES {
                self.has_ended = true;
            } else if self.has_ended {
                if !is_zero {
                    self.flaw = Some(Error::damaged(
                        "other data follows the end of the archive, and was not read",
                    ));
                }
                // Whatever writes to the pipe must be able to finish.
                io::copy(self, &mut io::sink()).map_err(Error::cannot("read the archive"))?;
                return Ok(None);
            } else {
                return explain_bad_header(start, &bytes);
            }
        }
    }

    /// The data of a header that describes the next member.
    fn read_extension(&mut self, header: &Header, budget: &mut u64) -> Result<Vec<u8>> {
        let len = header.entry_size().map_err(malformed)?;
        let Some(left) = budget.checked_sub(len.saturating_add(BLOCK_BYTES as u64)) else {
            return damaged(format!(
                "the archive has headers of more than {LARGEST_HEADERS} bytes"
            ));
        };
        *budget = left;
        let end = self.position + len;
        let bytes = self.read_up_to(len)?;
        self.skip_to(end)?;
        Ok(bytes)
    }

    /// The headers of the next member. The last one's data must have been read or skipped.
    pub fn next_headers(&mut self) -> Result<Option<Headers>> {
        let mut own = Records::default();
        let mut continues = None;
        let mut budget = LARGEST_HEADERS;
        while let Some(plain) = self.next_block()? {
            match plain.entry_type() {
                kind if kind.is_pax_local_extensions() || kind.as_byte() == SOLARIS_HEADER => {
                    own.parse(&self.read_extension(&plain, &mut budget)?)?
                }
                EntryType::XGlobalHeader => {
                    let mut records = Records::default();
                    records.parse(&self.read_extension(&plain, &mut budget)?)?;
                    self.part = self.part.or(Part::of_global_header(&records));
                    continues =
                        records.get("GNU.volume.filename").map(ByteString::from).or(continues);
                    self.global.add_global(records);
                }
                EntryType::GNULongName => {
                    own.add_name("path", &self.read_extension(&plain, &mut budget)?)
                }
                EntryType::GNULongLink => {
                    own.add_name("linkpath", &self.read_extension(&plain, &mut budget)?)
                }
                _ => {
                    let records = self.global.overridden_by(own);
                    return Ok(Some(Headers { plain, records, continues }));
                }
            }
        }
        if own.is_empty() { Ok(None) } else { cut_short() }
    }
}

fn explain_bad_header<T>(position: u64, bytes: &[u8]) -> Result<T> {
    if position > 0 && bytes.len() < BLOCK_BYTES {
        return cut_short();
    }
    if position > 0 {
        return damaged(format!(
            "the archive has a damaged header at byte {position}, so no snapshot was saved"
        ));
    }
    match decompressor_for(bytes) {
        Some(program) => {
            refused(format!("the input is compressed; pipe it through `{program} -dc`"))
        }
        None if bytes.is_empty() => refused("the input is empty, so no snapshot was saved"),
        None => refused(
            "the input is not a tar archive; if it is compressed or encrypted in some other way, \
             pipe it through the program that undoes that",
        ),
    }
}
