//! Finds the level at which the matcher predicts a stretch best, and what it still gets wrong.

use super::deflate::{Inflated, Token};
use super::matcher::{Chains, Level, Matcher};
use super::recipe::Exception;

/// The levels that people use most come first.
const LEVELS: [u8; 9] = [6, 9, 1, 5, 4, 7, 8, 2, 3];
pub(super) const USUAL_LEVEL: u8 = LEVELS[0];
/// With more than one exception in this many tokens, a stream is from another compressor.
const FOREIGN_ONE_IN: usize = 32;
/// With no more than one in this many, no other level is tried.
const GOOD_ONE_IN: usize = 1000;
/// A greedy matcher cannot know which positions of the history the compressor had passed over. That
/// may cost this many exceptions.
const GREEDY_RESTART: usize = 6000;

pub(super) struct Prediction {
    pub level: u8,
    pub exceptions: Vec<Exception>,
}

/// The first tokens of a stretch, or all of them.
pub(super) struct Sample<'a> {
    stretch: &'a Inflated,
    tokens: &'a [Token],
}

impl<'a> Sample<'a> {
    pub fn of(stretch: &'a Inflated, most_tokens: usize) -> Self {
        Self { stretch, tokens: &stretch.tokens[..stretch.tokens.len().min(most_tokens)] }
    }

    /// The best prediction, unless the stream is from a compressor that the matcher does not know.
    pub fn predict(&self, chains: &mut Chains, likely_level: u8) -> Option<Prediction> {
        let mut most = self.tokens.len() / FOREIGN_ONE_IN + 2;
        let mut best = None;
        let others = LEVELS.into_iter().filter(|level| *level != likely_level);
        for level in [likely_level].into_iter().chain(others) {
            let is_greedy = !Level::numbered(level)?.is_lazy;
            let excused =
                if is_greedy && self.stretch.history_len > 0 { GREEDY_RESTART } else { 0 };
            // A wrong level shows long before the end.
            let allowed = |done: usize| excused + most.min(48 + 2 * done / FOREIGN_ONE_IN);
            let Some(prediction) = self.predict_at(chains, level, allowed) else { continue };
            let count = prediction.exceptions.len().saturating_sub(excused);
            best = Some(prediction);
            if count <= self.tokens.len() / GOOD_ONE_IN + 1 {
                break;
            }
            most = count - 1;
        }
        best
    }

    /// The prediction at one `level`, unless most of it is wrong.
    pub fn predict_roughly(&self, chains: &mut Chains, level: u8) -> Option<Prediction> {
        self.predict_at(chains, level, |_| self.tokens.len() / 2 + GREEDY_RESTART)
    }

    /// It gives up when there are more exceptions than are `allowed` after that many tokens.
    fn predict_at(
        &self,
        chains: &mut Chains,
        level: u8,
        allowed: impl Fn(usize) -> usize,
    ) -> Option<Prediction> {
        let Inflated { plain, history_len, blocks, has_odd_token: false, .. } = self.stretch else {
            return None;
        };
        let mut matcher = Matcher::new(chains, Level::numbered(level)?, plain, *history_len);
        let mut exceptions = Vec::new();
        let mut gap = 0;
        let mut tokens = self.tokens.iter().enumerate();
        for block in blocks {
            if block.is_stored() {
                matcher.pass_stored(block.count as usize);
                continue;
            }
            for (done, &token) in tokens.by_ref().take(block.count as usize) {
                if matcher.predict() == token {
                    matcher.pass(token);
                    gap += 1;
                    continue;
                }
                matcher.pass_exception(token);
                exceptions.push(Exception { gap: std::mem::take(&mut gap), token });
                if exceptions.len() > allowed(done) {
                    return None;
                }
            }
        }
        Some(Prediction { level, exceptions })
    }
}
