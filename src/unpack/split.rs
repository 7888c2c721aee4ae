//! Divides a file into segments, and decodes the streams in them. That must go in order, and is quick.

use std::io::{self, Read};

use super::containers::{Framed, OpenStream, StreamFinder};
use super::draft::{Draft, Fragment};
use super::lookahead::{BEHIND, Lookahead};
use super::matcher::Chains;
use super::predict::{Sample, USUAL_LEVEL};

/// A segment ends once it has this much plain content or as many original bytes, and so does a stretch.
const SEGMENT_LEN: usize = 1 << 20;
const MOST_FRAGMENTS: usize = 2048;
/// It also ends after one in this many streams, by their content. The segments of an archive's
/// unchanged members then stay the same.
const BOUNDARY_ONE_IN: u32 = 64;
/// A stream that fills a segment is judged by this many tokens.
const TRIAL_TOKENS: usize = 1 << 14;
/// Nothing more is decoded while the plain content is larger than this, plus so many times the input.
const FREE_EXPANSION: u64 = 64 << 20;
const MOST_EXPANSION: u64 = 100;

/// A stream that goes on in the next segment.
struct LongStream {
    stream: OpenStream,
    level: u8,
}

pub struct Splitter<R> {
    input: Lookahead<R>,
    segment_len: usize,
    pub(super) finder: StreamFinder,
    long_stream: Option<LongStream>,
    /// Made for the first trial.
    chains: Option<Chains>,
    plain_len: u64,
}

impl<R: Read> Splitter<R> {
    pub fn new(input: R) -> Self {
        Self::with_segment_len(input, SEGMENT_LEN)
    }

    /// One that makes shorter segments.
    pub fn with_segment_len(input: R, segment_len: usize) -> Self {
        Self {
            input: Lookahead::new(input),
            segment_len,
            finder: StreamFinder::default(),
            long_stream: None,
            chains: None,
            plain_len: 0,
        }
    }

    /// The next segment, or `None` at the end of the input.
    pub fn next_draft(&mut self) -> io::Result<Option<Draft>> {
        let mut draft = Draft::default();
        self.input.fill()?;
        // If the segment before is stored as it is, so must this be. So it has nothing else.
        if let Some(LongStream { stream, level }) = self.long_stream.take() {
            self.add_stretch(&mut draft, stream, Some(level));
        }
        let mut is_at_boundary = !draft.original.is_empty();
        while !is_at_boundary && !self.input.ahead().is_empty() {
            let has_ended_stream = self.add_up_to_end_of_stream(&mut draft)?;
            let ending = draft.original.last_chunk::<16>().filter(|_| has_ended_stream);
            is_at_boundary = self.long_stream.is_some()
                || draft.plain_len.max(draft.original.len()) >= self.segment_len
                || draft.fragments.len() >= MOST_FRAGMENTS
                || ending.is_some_and(|it| crc32fast::hash(it).is_multiple_of(BOUNDARY_ONE_IN));
            self.input.fill()?;
        }
        Ok((!draft.original.is_empty()).then_some(draft))
    }

    /// Adds the bytes up to the next stream, and its first stretch. Returns whether there was one.
    fn add_up_to_end_of_stream(&mut self, draft: &mut Draft) -> io::Result<bool> {
        let room = self.segment_len - draft.original.len();
        let searched_len = room.min(self.input.ahead().len());
        let found = self.finder.find(self.input.behind_and_ahead(), BEHIND..BEHIND + searched_len);
        let Some((offset, stream)) = found else {
            draft.add_verbatim(self.input.pass(searched_len));
            return Ok(false);
        };
        draft.add_verbatim(self.input.pass(offset));
        self.input.fill()?;
        Ok(self.add_stretch(draft, stream, None))
    }

    /// Returns whether it could be decoded. The `level` is known for all but a stream's first stretch.
    fn add_stretch(
        &mut self,
        draft: &mut Draft,
        mut stream: OpenStream,
        level: Option<u8>,
    ) -> bool {
        let ahead = self.input.ahead();
        let has_grown_too_much =
            self.plain_len > FREE_EXPANSION + MOST_EXPANSION * self.input.passed;
        let decoded =
            if has_grown_too_much { Err(0) } else { stream.next(ahead, self.segment_len) };
        let framed = match decoded {
            Ok(framed) => framed,
            Err(len_seen) => {
                // At least one byte, or the same stream would be found again.
                draft.add_verbatim(self.input.pass(len_seen.max(1).min(ahead.len())));
                return false;
            }
        };
        let goes_on = framed.stretch.last_bits.is_none();
        let level = level.or_else(|| if goes_on { self.try_out(&framed) } else { None });
        self.plain_len += (framed.stretch.plain.len() - framed.stretch.history_len) as u64;
        let original = self.input.pass(framed.original_len);
        match level {
            None if goes_on => draft.add_foreign(original),
            _ => draft.add(original, Fragment::Deflated { framed: Box::new(framed), level }),
        }
        self.long_stream = level.filter(|_| goes_on).map(|level| LongStream { stream, level });
        true
    }

    /// The level of a long stream, unless it is from another compressor.
    fn try_out(&mut self, first: &Framed) -> Option<u8> {
        let chains = self.chains.get_or_insert_default();
        let prediction = Sample::of(&first.stretch, TRIAL_TOKENS).predict(chains, USUAL_LEVEL);
        prediction.map(|prediction| prediction.level)
    }
}
