//! The Reed-Solomon code. Only this file knows `reed-solomon-simd`.
//!
//! It names the crate's high-rate code, since the default one changes with the numbers of shards.
//! Each 64 bytes of a shard are coded apart from the others. So the shards are gone through in narrow
//! columns, which keeps the working memory small and gives the same bytes.

use std::ops::Range;

use reed_solomon_simd::engine::DefaultEngine;
use reed_solomon_simd::rate::{HighRateDecoder, HighRateEncoder, RateDecoder, RateEncoder};

use super::SHARD_BYTES;
use crate::error::{Error, Result};

pub(super) type Shard = [u8; SHARD_BYTES];

const COLUMN_BYTES: usize = 512;

fn columns() -> impl Iterator<Item = Range<usize>> {
    (0..SHARD_BYTES).step_by(COLUMN_BYTES).map(|start| start..start + COLUMN_BYTES)
}

fn failed(error: reed_solomon_simd::Error) -> Error {
    Error::system(format!("cannot compute parity: {error}"))
}

pub(super) fn encode(data: &[&Shard], parity_count: usize) -> Result<Vec<Shard>> {
    let mut parity = vec![[0; SHARD_BYTES]; parity_count];
    let mut encoder =
        HighRateEncoder::new(data.len(), parity_count, COLUMN_BYTES, DefaultEngine::new(), None)
            .map_err(failed)?;
    for column in columns() {
        for shard in data {
            encoder.add_original_shard(&shard[column.clone()]).map_err(failed)?;
        }
        let encoded = encoder.encode().map_err(failed)?;
        for (shard, part) in parity.iter_mut().zip(encoded.recovery_iter()) {
            shard[column.clone()].copy_from_slice(part);
        }
    }
    Ok(parity)
}

/// Fills in the lost shards of `data`. That takes as many shards of `parity` as are lost.
pub(super) fn restore(
    data: &mut [Shard],
    is_lost: &[bool],
    parity: &[Option<&Shard>],
) -> Result<()> {
    let mut decoder =
        HighRateDecoder::new(data.len(), parity.len(), COLUMN_BYTES, DefaultEngine::new(), None)
            .map_err(failed)?;
    for column in columns() {
        for (number, shard) in data.iter().enumerate().filter(|(number, _)| !is_lost[*number]) {
            decoder.add_original_shard(number, &shard[column.clone()]).map_err(failed)?;
        }
        for (number, shard) in parity.iter().enumerate() {
            if let Some(shard) = shard {
                decoder.add_recovery_shard(number, &shard[column.clone()]).map_err(failed)?;
            }
        }
        let decoded = decoder.decode().map_err(failed)?;
        for (number, part) in decoded.restored_original_iter() {
            data[number][column.clone()].copy_from_slice(part);
        }
    }
    Ok(())
}
