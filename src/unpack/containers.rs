//! How gzip, zip and `pg_dump` put deflate streams into a file.
//!
//! A stream is found by the bytes just before it, wherever they stand. So a tar archive needs no code
//! of its own, and a zip needs no central directory. A false find fails to decode, and does no harm.

use std::borrow::Cow;
use std::ops::Range;

use super::deflate::{Inflated, Inflater};
use super::kind::{GZIP_MAGIC, PG_DUMP_MAGIC, ZIP_MAGIC};
use super::recipe::Insertion;

const LONGEST_GZIP_HEADER: usize = 80 << 10;
const GZIP_TRAILER_LEN: usize = 8;
/// `pg_dump` writes a stream in chunks, each after its length: a sign and four bytes.
const PG_LENGTH_LEN: usize = 5;

/// What is around a stream.
enum Container {
    Gzip {
        /// Of the header, until that has been passed.
        header_len: usize,
        checksum: crc32fast::Hasher,
        plain_len: u32,
    },
    Zip,
    PgDump {
        left_in_chunk: usize,
        is_at_start: bool,
    },
}

/// A stream that is being decoded.
pub(super) struct OpenStream {
    container: Container,
    inflater: Inflater,
}

/// A stretch of a stream, with the bytes of its container.
pub(super) struct Framed {
    pub stretch: Inflated,
    pub insertions: Vec<Insertion>,
    /// Of both together.
    pub original_len: usize,
    /// Whether it is of a gzip member and, if that ends here, the trailer is right.
    pub is_sound_gzip: bool,
}

/// The length of the gzip header with which `data` begins.
fn gzip_header_len(data: &[u8]) -> Option<usize> {
    let data = &data[..data.len().min(LONGEST_GZIP_HEADER)];
    let flags = *data.strip_prefix(GZIP_MAGIC)?.first().filter(|flags| **flags < 32)?;
    let [has_checksum, has_extra, has_name, has_comment] = [2, 4, 8, 16].map(|it| flags & it != 0);
    let mut len = 10;
    if has_extra {
        len += 2 + number_at::<2>(data, len)?;
    }
    for _ in [has_name, has_comment].into_iter().filter(|has_text| *has_text) {
        len += memchr::memchr(0, data.get(len..)?)? + 1;
    }
    if has_checksum {
        len += 2;
    }
    (len < data.len()).then_some(len)
}

/// The length of the local header with which `data` begins, if its member is deflated and not encrypted.
fn zip_header_len(data: &[u8]) -> Option<usize> {
    const DEFLATED: usize = 8;
    let is_readable = data.starts_with(ZIP_MAGIC)
        && number_at::<2>(data, 6)? % 2 == 0
        && number_at::<2>(data, 8)? == DEFLATED;
    let len = 30 + number_at::<2>(data, 26)? + number_at::<2>(data, 28)?;
    (is_readable && len < data.len()).then_some(len)
}

/// The length of a chunk of `pg_dump`, with which `data` begins. The stream's end is no chunk.
fn pg_chunk_len(data: &[u8]) -> Option<usize> {
    number_at::<4>(data.strip_prefix(&[0])?, 0).filter(|len| (1..1 << 24).contains(len))
}

fn is_zlib_header(data: &[u8]) -> bool {
    matches!(data, [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..])
}

/// The little-endian number of `N` bytes at `offset`.
fn number_at<const N: usize>(data: &[u8], offset: usize) -> Option<usize> {
    let bytes = data.get(offset..)?.first_chunk::<N>()?;
    Some(bytes.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

/// Looks for the beginnings of streams.
#[derive(Default)]
pub(super) struct StreamFinder {
    /// The bytes before a stream of `pg_dump` tell so little that they count only after its header.
    has_seen_pg_dump: bool,
}

impl StreamFinder {
    /// The first stream whose signature begins in the `searched` part of `data`, and how many bytes
    /// come before it from the start of that part on.
    pub fn find(&mut self, data: &[u8], searched: Range<usize>) -> Option<(usize, OpenStream)> {
        let start = searched.start;
        for offset in memchr::memchr3_iter(GZIP_MAGIC[0], ZIP_MAGIC[0], 0x78, &data[searched]) {
            let (before, here) = data.split_at(start + offset);
            self.has_seen_pg_dump |= here.starts_with(PG_DUMP_MAGIC);
            if let Some(stream) = OpenStream::of_gzip(here) {
                return Some((offset, stream));
            }
            if let Some(header_len) = zip_header_len(here) {
                return Some((offset + header_len, OpenStream::new(Container::Zip)));
            }
            if self.has_seen_pg_dump
                && is_zlib_header(here)
                && let Some(length) = before.last_chunk::<PG_LENGTH_LEN>()
                && let Some(left_in_chunk) = pg_chunk_len(length).and_then(|it| it.checked_sub(2))
            {
                let container = Container::PgDump { left_in_chunk, is_at_start: true };
                return Some((offset + 2, OpenStream::new(container)));
            }
        }
        None
    }
}

/// The stream with which some data begins, without its container's bytes.
struct Payload<'a> {
    bytes: Cow<'a, [u8]>,
    /// What has been left out, each with its offset in `bytes`.
    left_out: Vec<(usize, &'a [u8])>,
    /// For `pg_dump`, the offset at which the last chunk ends, or would if the data went on.
    end: usize,
}

impl<'a> Payload<'a> {
    fn of_pg_dump(mut data: &'a [u8], mut left_in_chunk: usize) -> Self {
        let mut bytes = Vec::new();
        let mut left_out = Vec::new();
        loop {
            let end = bytes.len() + left_in_chunk;
            let (chunk, rest) = data.split_at(left_in_chunk.min(data.len()));
            bytes.extend_from_slice(chunk);
            let Some(len) = pg_chunk_len(rest) else {
                return Self { bytes: bytes.into(), left_out, end };
            };
            left_out.push((end, &rest[..PG_LENGTH_LEN]));
            data = &rest[PG_LENGTH_LEN..];
            left_in_chunk = len;
        }
    }

    /// The same, but only about as far as the stream's first stretch needs it. A false find must not
    /// cost the copying of all `data`.
    fn of_new_pg_dump(data: &'a [u8], left_in_chunk: usize, limit: usize) -> Self {
        const LONGEST_TOKEN: usize = 8;
        let mut len = 64;
        while len < data.len() {
            let start = Self::of_pg_dump(&data[..len], left_in_chunk);
            match Inflater::default().next(&start.bytes, limit) {
                Err(seen) if seen.input_len + LONGEST_TOKEN >= start.bytes.len() => len *= 16,
                _ => return start,
            }
        }
        Self::of_pg_dump(data, left_in_chunk)
    }

    fn after_header(data: &'a [u8], header_len: usize) -> Self {
        let (header, bytes) = data.split_at(header_len);
        let left_out = if header.is_empty() { Vec::new() } else { vec![(0, header)] };
        Self { bytes: bytes.into(), left_out, end: 0 }
    }
}

impl OpenStream {
    fn new(container: Container) -> Self {
        Self { container, inflater: Inflater::default() }
    }

    /// The stream of the gzip member with which `data` begins.
    pub fn of_gzip(data: &[u8]) -> Option<Self> {
        let header_len = gzip_header_len(data)?;
        Some(Self::new(Container::Gzip { header_len, checksum: Default::default(), plain_len: 0 }))
    }

    /// Decodes the stretch with which `data` begins. If that fails, it tells how many bytes it has seen.
    pub fn next(&mut self, data: &[u8], limit: usize) -> Result<Framed, usize> {
        let Payload { bytes, mut left_out, end } = match &mut self.container {
            Container::Gzip { header_len, .. } => {
                Payload::after_header(data, std::mem::take(header_len))
            }
            Container::Zip => Payload::after_header(data, 0),
            Container::PgDump { left_in_chunk, is_at_start: true } => {
                Payload::of_new_pg_dump(data, *left_in_chunk, limit)
            }
            Container::PgDump { left_in_chunk, .. } => Payload::of_pg_dump(data, *left_in_chunk),
        };
        let stretch = self.inflater.next(&bytes, limit).map_err(|malformed| malformed.input_len)?;
        let len = stretch.input_len;
        let passed = left_out.partition_point(|(offset, _)| *offset < len);
        let end_of_chunk = left_out.get(passed).map_or(end, |(offset, _)| *offset);
        left_out.truncate(passed);

        let mut is_sound_gzip = false;
        match &mut self.container {
            Container::Gzip { checksum, plain_len, .. } => {
                let plain = &stretch.plain[stretch.history_len..];
                checksum.update(plain);
                *plain_len = plain_len.wrapping_add(plain.len() as u32);
                is_sound_gzip = stretch.last_bits.is_none();
                if !is_sound_gzip && let Some(trailer) = bytes[len..].get(..GZIP_TRAILER_LEN) {
                    let right = [checksum.clone().finalize(), *plain_len].map(u32::to_le_bytes);
                    is_sound_gzip = trailer == right.as_flattened();
                    left_out.push((len, trailer));
                }
            }
            Container::Zip => {}
            Container::PgDump { left_in_chunk, is_at_start } => {
                *left_in_chunk = end_of_chunk - len;
                *is_at_start = false;
            }
        }

        let mut framed =
            Framed { stretch, insertions: Vec::new(), original_len: len, is_sound_gzip };
        let mut previous = 0;
        for (offset, bytes) in left_out {
            framed
                .insertions
                .push(Insertion { gap: (offset - previous) as u32, bytes: bytes.into() });
            framed.original_len += bytes.len();
            previous = offset;
        }
        Ok(framed)
    }
}
