//! Where a member has its data. GNU tar has four ways of writing that down for a file with holes.

use std::io::Read;
use std::ops::Range;

use tar::{GnuExtSparseHeader, GnuSparseHeader};

use super::archive::{Archive, Headers, LARGEST_HEADERS, malformed};
use super::records::number;
use crate::error::{Result, damaged};

/// The size of a file, and the ranges of it that the archive has, one after the other.
pub(super) struct DataMap {
    pub ranges: Vec<Range<u64>>,
    pub size: u64,
}

fn bad_map<T>() -> Result<T> {
    damaged("the archive has a sparse file with a malformed map")
}

impl DataMap {
    /// The map of a file with offsets and lengths in turn, which must add up to `stored_len`.
    fn new(numbers: &[u64], size: u64, stored_len: u64) -> Result<Self> {
        let (pairs, []) = numbers.as_chunks() else { return bad_map() };
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for &[offset, len] in pairs {
            let end = offset.saturating_add(len);
            if end > size || ranges.last().is_some_and(|last| offset < last.end) {
                return bad_map();
            }
            ranges.push(offset..end);
        }
        let data_len: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        if data_len != stored_len || size > i64::MAX as u64 {
            return bad_map();
        }
        Ok(Self { ranges, size })
    }

    /// The map of a member of the old GNU format, whose header may go on in further blocks.
    pub fn of_old_gnu(
        archive: &mut Archive<impl Read>,
        headers: &Headers,
        stored_len: u64,
    ) -> Result<Self> {
        let Some(header) = headers.plain.as_gnu() else { return bad_map() };
        let start = archive.position();
        let mut numbers = Vec::new();
        add_old_entries(&header.sparse, &mut numbers)?;
        let mut has_more = header.is_extended();
        while has_more {
            if archive.position() - start > LARGEST_HEADERS {
                return bad_map();
            }
            let mut block = GnuExtSparseHeader::new();
            *block.as_mut_bytes() = archive.read_block()?;
            add_old_entries(block.sparse(), &mut numbers)?;
            has_more = block.is_extended();
        }
        Self::new(&numbers, header.real_size().map_err(malformed)?, stored_len)
    }

    /// The map of any other regular file. If that comes before its data, it is read.
    pub fn of_file(
        archive: &mut Archive<impl Read>,
        headers: &Headers,
        mut stored_len: u64,
    ) -> Result<Self> {
        let records = &headers.records;
        let real_size =
            records.number("GNU.sparse.realsize")?.or(records.number("GNU.sparse.size")?);
        let Some(size) = real_size else {
            return Self::new(&[0, stored_len], stored_len, stored_len);
        };
        let numbers: Result<Vec<u64>> =
            if records.get("GNU.sparse.major").is_some_and(|major| major != b"0") {
                let start = archive.position();
                let numbers = read_map_lines(archive, stored_len.min(LARGEST_HEADERS));
                stored_len = stored_len.saturating_sub(archive.position() - start);
                numbers
            } else if let Some(map) = records.get("GNU.sparse.map") {
                map.split(|&byte| byte == b',').map(number).collect()
            } else {
                let is_of_map =
                    |key: &[u8]| matches!(key, b"GNU.sparse.offset" | b"GNU.sparse.numbytes");
                records
                    .iter()
                    .filter(|record| is_of_map(&record.key))
                    .map(|record| number(&record.value))
                    .collect()
            };
        Self::new(&numbers?, size, stored_len)
    }
}

fn add_old_entries(entries: &[GnuSparseHeader], numbers: &mut Vec<u64>) -> Result<()> {
    for entry in entries.iter().filter(|entry| !entry.is_empty()) {
        numbers.push(entry.offset().map_err(malformed)?);
        numbers.push(entry.length().map_err(malformed)?);
    }
    Ok(())
}

/// Reads the blocks with a count of pairs and then their numbers, one a line.
fn read_map_lines(archive: &mut Archive<impl Read>, most_bytes: u64) -> Result<Vec<u64>> {
    let start = archive.position();
    let mut numbers: Vec<u64> = Vec::new();
    let mut line = Vec::new();
    while archive.position() - start < most_bytes {
        for byte in archive.read_block()? {
            if byte != b'\n' {
                line.push(byte);
                continue;
            }
            numbers.push(number(&std::mem::take(&mut line))?);
            if numbers.len() as u64 > numbers[0].saturating_mul(2) {
                return Ok(numbers.split_off(1));
            }
        }
    }
    bad_map()
}
