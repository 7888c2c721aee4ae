//! What makes a segment's original bytes out of its plain content. docs/format.md has the layout.

use serde::{Deserialize, Serialize};

use super::deflate::{BitReader, BitWriter, Bits, Block, BlockKind, Encoder, Token};
use super::matcher::{Chains, Level, Matcher};
use crate::common::ByteString;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentRecipe {
    /// How much of the plain content is that of the segment before, for the first step to match with.
    pub history_len: u32,
    pub steps: Vec<RecipeStep>,
}

/// Each takes the next bytes of the plain content.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RecipeStep {
    Copy { len: u32 },
    Deflate(Box<Deflation>),
}

/// A stretch of a deflate stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deflation {
    pub plain_len: u32,
    pub level: u8,
    pub first_bits: Bits,
    pub starts_in_block: bool,
    pub blocks: Vec<Block>,
    pub ends_in_block: bool,
    pub last_bits: Bits,
    pub exceptions: Vec<Exception>,
    pub insertions: Vec<Insertion>,
}

/// A token that is not the one which the matcher predicts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exception {
    /// How many tokens since the exception before it are as predicted.
    pub gap: u32,
    pub token: Token,
}

/// Bytes of the container, such as gzip's header, that stand before, in or after the stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Insertion {
    /// How many bytes of the stream come since the insertion before it.
    pub gap: u32,
    pub bytes: ByteString,
}

impl SegmentRecipe {
    /// The original, unless the recipe does not fit `plain`, or makes more than `size` bytes. Only
    /// its hash tells whether it is the right one.
    pub fn rebuild(&self, plain: &[u8], size: usize) -> Option<Vec<u8>> {
        let mut original = Vec::with_capacity(size);
        let mut chains = Chains::default();
        let mut history_len = self.history_len as usize;
        let mut rest = plain;
        for step in &self.steps {
            let len = match step {
                RecipeStep::Copy { len } => *len,
                RecipeStep::Deflate(deflation) => deflation.plain_len,
            };
            let data = rest.split_off(..history_len.checked_add(len as usize)?)?;
            match step {
                RecipeStep::Copy { .. } => original.extend_from_slice(&data[history_len..]),
                RecipeStep::Deflate(deflation) => {
                    let level = Level::numbered(deflation.level)?;
                    let stream =
                        deflation.compress(Matcher::new(&mut chains, level, data, history_len))?;
                    deflation.frame(&stream, &mut original)?;
                }
            }
            if original.len() > size {
                return None;
            }
            history_len = 0;
        }
        rest.is_empty().then_some(original)
    }
}

/// The tokens of a stretch: the matcher's, but for the exceptions.
struct Tokens<'a> {
    matcher: Matcher<'a>,
    exceptions: &'a [Exception],
    since_exception: u32,
}

impl Tokens<'_> {
    #[inline]
    fn write_next(&mut self, encoder: &mut Encoder<'_>) -> Option<()> {
        let rest = self.matcher.rest();
        let first_byte = *rest.first()?;
        let token;
        if let [exception, later @ ..] = self.exceptions
            && exception.gap == self.since_exception
        {
            token = exception.token;
            if !token.is_valid() || usize::from(token.len) > rest.len() {
                return None;
            }
            self.exceptions = later;
            self.since_exception = 0;
            self.matcher.pass_exception(token);
        } else {
            token = self.matcher.predict();
            self.since_exception += 1;
            self.matcher.pass(token);
        }
        if token == Token::LITERAL { encoder.literal(first_byte) } else { encoder.copy(token) }
    }
}

impl Deflation {
    fn compress(&self, matcher: Matcher<'_>) -> Option<Vec<u8>> {
        let mut tokens = Tokens { matcher, exceptions: &self.exceptions, since_exception: 0 };
        let mut out = BitWriter::default();
        out.put_bits(&self.first_bits)?;
        for (number, block) in self.blocks.iter().enumerate() {
            if number > 0 || !self.starts_in_block {
                out.put_bits(&block.header)?;
            }
            let count = block.count as usize;
            let mut header = BitReader::new(&block.header.bytes, 1);
            let BlockKind::Coded(codes) = BlockKind::read(&mut header)? else {
                out.put_bytes(tokens.matcher.rest().get(..count)?)?;
                tokens.matcher.pass_stored(count);
                continue;
            };
            let mut encoder = Encoder { codes: &codes, out: &mut out };
            for _ in 0..count {
                tokens.write_next(&mut encoder)?;
            }
            if number + 1 < self.blocks.len() || !self.ends_in_block {
                encoder.end_block()?;
            }
        }
        out.put_bits(&self.last_bits)?;
        let has_used_all = tokens.matcher.rest().is_empty() && tokens.exceptions.is_empty();
        has_used_all.then(|| out.into_whole_bytes())
    }

    /// Appends `stream` to `original`, with the insertions.
    fn frame(&self, mut stream: &[u8], original: &mut Vec<u8>) -> Option<()> {
        for Insertion { gap, bytes } in &self.insertions {
            original.extend_from_slice(stream.split_off(..*gap as usize)?);
            original.extend_from_slice(bytes);
        }
        original.extend_from_slice(stream);
        Some(())
    }
}
