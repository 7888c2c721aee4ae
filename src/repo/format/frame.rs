//! A frame: a run of chunks, compressed together. It lists their lengths, so it can be saved from a
//! pack that has lost its table.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::CParameter;

use crate::error::{Error, Problem, Result, damaged};
use crate::repo::record;

const CODEC_NONE: u32 = 0;
const CODEC_ZSTD: u32 = 1;
/// The most that a frame may hold before compression.
pub const LARGEST_FRAME: usize = 32 << 20;

/// How frames are compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Compression {
    Off,
    /// Level 2, searching the whole frame and for longer matches only. docs/performance.md weighs
    /// it against level 3. A writer raises it while it would otherwise wait for a link.
    #[default]
    Auto,
    /// A level that `Auto` has been raised to. Its tables are small, since every thread has them.
    Raised(i32),
    Zstd(i32),
}

#[derive(Serialize, Deserialize)]
struct Header {
    codec: u32,
    lengths: Vec<u32>,
}

/// Turns chunks into frames. It keeps its compressor from one to the next.
pub struct FrameEncoder(Option<Compressor<'static>>);

impl FrameEncoder {
    pub fn new(compression: Compression) -> Result<Self> {
        let (level, tuning) = match compression {
            Compression::Off => return Ok(Self(None)),
            Compression::Auto => (2, &[CParameter::WindowLog(21), CParameter::MinMatch(7)][..]),
            Compression::Raised(level) => {
                (level, &[CParameter::HashLog(20), CParameter::ChainLog(20)][..])
            }
            Compression::Zstd(level) => (level, &[][..]),
        };
        let mut compressor = Compressor::new(level).map_err(Error::cannot("start zstd"))?;
        for &parameter in tuning {
            compressor.set_parameter(parameter).map_err(Error::cannot("tune zstd"))?;
        }
        Ok(Self(Some(compressor)))
    }

    /// Replaces `out` with the frame of the chunks that lie end to end in `data`.
    pub fn encode(&mut self, lengths: Vec<u32>, data: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let mut header = Header { codec: CODEC_ZSTD, lengths };
        if let Some(compressor) = &mut self.0 {
            out.clear();
            record::encode_into(&header, out)?;
            out.reserve(zstd::zstd_safe::compress_bound(data.len()));
            let start = out.len() as u64;
            let mut rest = std::io::Cursor::new(&mut *out);
            rest.set_position(start);
            if compressor.compress_to_buffer(data, &mut rest).map_err(Error::cannot("compress"))?
                < data.len()
            {
                return Ok(());
            }
        }
        header.codec = CODEC_NONE;
        out.clear();
        record::encode_into(&header, out)?;
        out.extend_from_slice(data);
        Ok(())
    }
}

/// Turns frames back into chunks. It keeps its buffer from one to the next.
pub struct FrameDecoder {
    zstd: Decompressor<'static>,
    buffer: Vec<u8>,
}

/// The chunks of a frame, end to end. They are not yet checked against their ids.
pub struct Decoded<D> {
    pub data: D,
    /// Whether `data` was decompressed into the decoder's buffer, and is not a part of the frame.
    pub was_compressed: bool,
    /// Where each chunk starts, and then where the last one ends.
    bounds: Vec<u32>,
}

impl FrameDecoder {
    pub fn new() -> Result<Self> {
        Ok(Self {
            zstd: Decompressor::new().map_err(Error::cannot("start zstd"))?,
            buffer: Vec::new(),
        })
    }

    pub fn decode<'a>(&'a mut self, frame: &'a [u8]) -> Result<Decoded<&'a [u8]>> {
        let (header, payload): (Header, _) = record::decode_prefix(frame)?;
        let mut bounds = vec![0];
        let mut total = 0;
        for len in header.lengths {
            if len == 0 || len as usize > LARGEST_FRAME - total {
                return damaged("a chunk's length is out of range");
            }
            total += len as usize;
            bounds.push(total as u32);
        }
        let data = match header.codec {
            CODEC_NONE => payload,
            CODEC_ZSTD => {
                self.buffer.clear();
                self.buffer.reserve_exact(total);
                if let Err(error) = self.zstd.decompress_to_buffer(payload, &mut self.buffer) {
                    let message = format!("it does not decompress ({error})");
                    return Err(Error::Damaged(Problem::caused_by(message, error)));
                }
                &self.buffer
            }
            other => return Err(Error::Unsupported(format!("it uses codec {other}"))),
        };
        if data.len() != total {
            return damaged("it is not as long as its chunks");
        }
        Ok(Decoded { data, was_compressed: header.codec == CODEC_ZSTD, bounds })
    }

    /// Takes the buffer with the latest decompressed frame, and leaves `spare` in its place.
    pub fn swap_buffer(&mut self, spare: Vec<u8>) -> Vec<u8> {
        std::mem::replace(&mut self.buffer, spare)
    }
}

impl<D> Decoded<D> {
    /// The same chunks, with their bytes held elsewhere.
    pub fn with_data<E>(self, data: E) -> Decoded<E> {
        Decoded { data, was_compressed: self.was_compressed, bounds: self.bounds }
    }
}

impl<D: AsRef<[u8]>> Decoded<D> {
    pub fn count(&self) -> usize {
        self.bounds.len() - 1
    }

    /// The bytes of `count` chunks from the one at `first`.
    pub fn run(&self, first: usize, count: usize) -> Result<&[u8]> {
        Ok(&self.data.as_ref()[self.range(first, count)?])
    }

    /// Where those bytes are in `data`.
    pub fn range(&self, first: usize, count: usize) -> Result<Range<usize>> {
        match (self.bounds.get(first), self.bounds.get(first + count)) {
            (Some(&start), Some(&end)) => Ok(start as usize..end as usize),
            _ => damaged("a frame has fewer chunks than its table says"),
        }
    }

    pub fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        self.bounds.windows(2).map(|pair| &self.data.as_ref()[pair[0] as usize..pair[1] as usize])
    }

    pub fn into_owned(self) -> Decoded<Bytes> {
        let data = Bytes::copy_from_slice(self.data.as_ref());
        self.with_data(data)
    }
}
