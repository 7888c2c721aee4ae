//! GNU tar's way of storing a file with holes: a map of its data, and then only that data.

use std::ops::Range;

use super::BLOCK_BYTES;
use crate::error::Result;
use crate::repo::TreeReader;
use crate::snapshot::{Content, Extents};

/// Where a sparse file has data.
pub(super) struct SparseMap {
    /// The map as it goes before the data, padded to whole blocks.
    pub encoded: Vec<u8>,
    pub data_bytes: u64,
}

impl SparseMap {
    /// The map of a file, or `None` if it has no holes or tar could not place them.
    pub fn of(trees: &mut TreeReader<'_>, content: &Content) -> Result<Option<Self>> {
        let mut stretches = data_stretches(trees, content)?;
        let len = |stretch: &Range<u64>| stretch.end - stretch.start;
        let data_bytes = stretches.iter().map(len).sum();
        // GNU tar reads each stretch but the last in whole blocks.
        let mut all_but_last = stretches.iter().rev().skip(1);
        let fits_blocks = all_but_last.all(|stretch| len(stretch) % BLOCK_BYTES as u64 == 0);
        if data_bytes == content.size() || !fits_blocks {
            return Ok(None);
        }

        stretches.push(content.size()..content.size());
        let mut encoded = format!("{}\n", stretches.len()).into_bytes();
        for stretch in &stretches {
            encoded.extend(format!("{}\n{}\n", stretch.start, len(stretch)).bytes());
        }
        encoded.resize(encoded.len().next_multiple_of(BLOCK_BYTES), 0);
        Ok(Some(Self { encoded, data_bytes }))
    }
}

fn data_stretches(trees: &mut TreeReader<'_>, content: &Content) -> Result<Vec<Range<u64>>> {
    let mut stretches: Vec<Range<u64>> = Vec::new();
    let mut extents = Extents::new(content);
    while let Some((offset, extent)) = extents.next(trees)? {
        if extent.id.is_none() {
            continue;
        }
        match stretches.last_mut() {
            Some(last) if last.end == offset => last.end += extent.len,
            _ => stretches.push(offset..offset + extent.len),
        }
    }
    Ok(stretches)
}
