//! Plans a file that has changed in places, so that only the blobs around those are read.

use std::ops::Range;

use foldhash::HashMap;

use super::blobs::Blob;
use super::id::ResticId;
use crate::error::Result;
use crate::repo::TreeReader;
use crate::snapshot::{Content, Extents};

/// This much unchanged data is cut again before and after a change. By its end the cuts are back
/// where a backup would make them.
const MARGIN: u64 = 128 << 10;

/// Where one stretch of a file comes from.
pub(super) enum Piece {
    /// A part of a blob.
    Read { blob: Blob, range: Range<usize> },
    /// The chunks of the earlier version that make up this range of it.
    Reuse(Range<u64>),
}

/// The blobs of a file, with their offsets in it.
pub(super) struct BlobList {
    blobs: Vec<Blob>,
    /// Where each blob starts, and then the size of the file.
    offsets: Vec<u64>,
}

impl BlobList {
    pub fn new(blobs: Vec<Blob>) -> Self {
        let mut offsets = vec![0];
        let mut size = 0;
        for blob in &blobs {
            size += blob.copy.plain_len();
            offsets.push(size);
        }
        Self { blobs, offsets }
    }

    pub fn size(&self) -> u64 {
        self.offsets[self.blobs.len()]
    }

    /// The pieces that read a range of the file.
    pub fn read(&self, range: Range<u64>) -> impl Iterator<Item = Piece> {
        let first = self.offsets.partition_point(|&offset| offset <= range.start) - 1;
        let end = self.offsets.partition_point(|&offset| offset < range.end);
        let numbers = if range.is_empty() { 0..0 } else { first..end };
        numbers.map(move |number| {
            let offset = self.offsets[number];
            let start = range.start.saturating_sub(offset);
            let end = range.end.min(self.offsets[number + 1]) - offset;
            Piece::Read { blob: self.blobs[number], range: start as usize..end as usize }
        })
    }
}

/// Bytes that both versions have.
struct Match {
    old: Range<u64>,
    new_start: u64,
}

/// The runs of blobs that both versions have, in the order of the new one.
fn matches(old: &BlobList, new: &BlobList) -> Vec<Match> {
    let numbers: HashMap<ResticId, usize> =
        old.blobs.iter().enumerate().rev().map(|(number, blob)| (blob.id, number)).collect();
    let mut matches: Vec<Match> = Vec::new();
    let mut expected = 0;
    for (blob, &new_start) in new.blobs.iter().zip(&new.offsets) {
        // A blob may repeat, as one of zeros does, so the place that is in step comes first.
        let is_in_step = old.blobs.get(expected).is_some_and(|other| other.id == blob.id);
        let found = if is_in_step { Some(expected) } else { numbers.get(&blob.id).copied() };
        expected = found.unwrap_or(expected) + 1;
        let Some(number) = found else { continue };
        let range = old.offsets[number]..old.offsets[number + 1];
        match matches.last_mut() {
            Some(last) if last.old.end == range.start && last.new_end() == new_start => {
                last.old.end = range.end;
            }
            _ => matches.push(Match { old: range, new_start }),
        }
    }
    matches
}

impl Match {
    fn new_end(&self) -> u64 {
        self.in_new(self.old.end)
    }

    fn in_new(&self, old_offset: u64) -> u64 {
        self.new_start + (old_offset - self.old.start)
    }
}

/// The range of the chunk that has this offset of a file in it.
fn chunk_at(trees: &mut TreeReader<'_>, content: &Content, offset: u64) -> Result<Range<u64>> {
    let found = Extents::starting_at(content, offset).next(trees)?;
    Ok(found.map_or(offset..offset, |(start, extent)| start..start + extent.len))
}

/// The pieces of the file `new`. Its earlier version is `old` in restic, and `content` here.
pub(super) fn plan(
    trees: &mut TreeReader<'_>,
    content: &Content,
    old: &BlobList,
    new: &BlobList,
) -> Result<Vec<Piece>> {
    let mut pieces = Vec::new();
    let mut planned = 0;
    for found in matches(old, new) {
        let Range { mut start, mut end } = found.old;
        let starts_both = start == 0 && found.new_start == 0;
        let ends_both = end == old.size() && found.new_end() == new.size();
        if !starts_both {
            start = chunk_at(trees, content, start + MARGIN)?.end;
        }
        if !ends_both {
            end = chunk_at(trees, content, end.saturating_sub(MARGIN))?.start;
        }
        if start < end {
            pieces.extend(new.read(planned..found.in_new(start)));
            pieces.push(Piece::Reuse(start..end));
            planned = found.in_new(end);
        }
    }
    pieces.extend(new.read(planned..new.size()));
    Ok(pieces)
}
