//! Feeds file data that comes in pieces of any size.

use std::io::{self, Read};

use bytes::{Buf, Bytes};

use super::Feed;
use crate::error::{Error, Result};

/// Reads the pieces as one stream, which ends at the first reason to stop.
pub struct PieceReader<F, S> {
    next_piece: F,
    /// The rest of the latest piece.
    unread: Bytes,
    stop: Option<S>,
}

impl<F, S> PieceReader<F, S> {
    pub fn new(next_piece: F) -> Self {
        Self { next_piece, unread: Bytes::new(), stop: None }
    }

    /// Returns that reason. `fed` is the result of the reading.
    pub fn finish(self, fed: io::Result<u64>) -> Result<S> {
        fed.map_err(Error::from_reader)?;
        self.stop.ok_or_else(|| Error::system("a file was not read to its end"))
    }
}

impl<F: FnMut() -> Result<Bytes, S>, S> Read for PieceReader<F, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && self.stop.is_none() {
            match (self.next_piece)() {
                Ok(piece) => self.unread = piece,
                Err(stop) => self.stop = Some(stop),
            }
        }
        (&mut self.unread).reader().read(buffer)
    }
}

impl Feed<'_> {
    /// Adds pieces to the current file until `next_piece` gives a reason to stop, and returns that.
    /// They are cut as one stretch of data, so their own bounds leave no trace.
    pub fn pieces<S>(&mut self, next_piece: impl FnMut() -> Result<Bytes, S>) -> Result<S> {
        let mut reader = PieceReader::new(next_piece);
        let fed = self.data(&mut reader, u64::MAX)?;
        reader.finish(fed)
    }

    /// The same for pieces that are all of the file, which is unpacked if that looks worth it.
    pub fn unpack_pieces<S>(&mut self, next_piece: impl FnMut() -> Result<Bytes, S>) -> Result<S> {
        let mut reader = PieceReader::new(next_piece);
        let fed = self.unpack_if_worthwhile(&mut reader)?;
        reader.finish(fed)
    }
}
