//! Decodes a gzip file that has not been stored unpacked.

use std::io::Read;

use super::containers::OpenStream;
use super::lookahead::Lookahead;
use crate::error::{Error, Result, refused};

const STRETCH_LEN: usize = 1 << 20;

/// Gives the plain content of all members, a stretch at a time.
pub struct Gunzip<R> {
    input: Lookahead<R>,
    member: Option<OpenStream>,
}

impl<R: Read> Gunzip<R> {
    pub fn new(input: R) -> Self {
        Self { input: Lookahead::new(input), member: None }
    }

    pub fn next_stretch(&mut self) -> Result<Option<Vec<u8>>> {
        self.input.fill().map_err(Error::from_reader)?;
        let is_at_start = self.input.passed == 0;
        let mut member =
            match self.member.take().or_else(|| OpenStream::of_gzip(self.input.ahead())) {
                Some(member) => member,
                None if is_at_start => return refused("it is no gzip file"),
                None => return self.pass_zeros().map(|()| None),
            };
        let decoded = member.next(self.input.ahead(), STRETCH_LEN).ok();
        let Some(framed) = decoded.filter(|framed| framed.is_sound_gzip) else {
            return refused("the gzip file was damaged or cut short when it was saved");
        };
        self.input.pass(framed.original_len);
        let mut stretch = framed.stretch;
        self.member = stretch.last_bits.is_none().then_some(member);
        Ok(Some(stretch.plain.split_off(stretch.history_len)))
    }

    /// Tapes and tar fill a file's last block with them.
    fn pass_zeros(&mut self) -> Result<()> {
        while !self.input.ahead().is_empty() {
            if self.input.pass(self.input.ahead().len()).iter().any(|&byte| byte != 0) {
                return refused("the gzip file has other data after its end");
            }
            self.input.fill().map_err(Error::from_reader)?;
        }
        Ok(())
    }
}
