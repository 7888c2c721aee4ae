//! Finds the stretches that a new chunk has in common with some old data.
//!
//! Most edits leave the rest in place. So the two are compared in step, and the old data is hashed
//! and searched only when that has failed for a while.

use crate::repo::format::delta::Match;

/// A shorter match would cost as much as its bytes.
const SHORTEST_MATCH: usize = 6;
/// A match of this length shows that the two are in step. After this many bytes without one, the
/// search begins.
const CONVINCING_LEN: usize = 24;
/// The search knows the hashes of windows of this length, one for every `STRIDE` bytes. Each
/// convincing match holds such a window.
const WINDOW: usize = 16;
const STRIDE: usize = 8;

/// How far to move on from a byte without a match, after `unmatched_len` such bytes in a row. A long
/// gap mostly goes on. The steps are odd, so that they still meet the windows of a long match.
fn step_after(unmatched_len: usize) -> usize {
    match unmatched_len {
        ..128 => 1,
        128..512 => 3,
        _ => 7,
    }
}

/// Finds matches. It keeps its table from one chunk to the next, to reuse the memory.
#[derive(Default)]
pub(super) struct Matcher {
    /// By a window's hash, where the old data has such a window. It is empty until it is needed.
    windows: Vec<u32>,
}

/// Which byte of two words is the first to differ, unless they are the same.
fn first_difference(word: &[u8; 8], other: &[u8; 8]) -> Option<usize> {
    let difference = u64::from_le_bytes(*word) ^ u64::from_le_bytes(*other);
    if difference == 0 { None } else { Some(difference.trailing_zeros() as usize / 8) }
}

/// This runs twice for each byte that has no match, and then nearly always ends in the first word.
#[inline(always)]
fn common_prefix_len(one: &[u8], other: &[u8]) -> usize {
    if let Some(word) = one.first_chunk()
        && let Some(other_word) = other.first_chunk()
        && let Some(len) = first_difference(word, other_word)
    {
        return len;
    }
    long_common_prefix_len(one, other)
}

fn long_common_prefix_len(one: &[u8], other: &[u8]) -> usize {
    // Blocks of this size are compared with vector instructions.
    let blocks = one.as_chunks::<32>().0.iter().zip(other.as_chunks::<32>().0);
    let mut len = 32 * blocks.take_while(|(block, other_block)| block == other_block).count();
    let words = one[len..].as_chunks::<8>().0.iter().zip(other[len..].as_chunks::<8>().0);
    for (word, other_word) in words {
        if let Some(position) = first_difference(word, other_word) {
            return len + position;
        }
        len += 8;
    }
    len + one[len..].iter().zip(&other[len..]).take_while(|(a, b)| a == b).count()
}

/// A match together with as much of the unmatched bytes `before` it as `old` has there too.
fn extended_back(Match { at, from, len }: Match, before: &[u8], old: &[u8]) -> Match {
    let pairs = before.iter().rev().zip(old[..from].iter().rev());
    let more = pairs.take_while(|(one, other)| one == other).count();
    Match { at: at - more, from: from - more, len: len + more }
}

/// The place of a window in a table of `slots`, which is a power of two.
fn slot_of(window: &[u8; WINDOW], slots: usize) -> usize {
    let window = u128::from_le_bytes(*window);
    let low = (window as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let high = ((window >> 64) as u64).wrapping_mul(0xC2B2_AE3D_27D4_EB4F);
    (low.wrapping_add(high) >> (64 - slots.trailing_zeros())) as usize
}

impl Matcher {
    /// The matches of `chunk` in `old`, in order. The chunk is expected to start at `start` there.
    /// Returns `None` as soon as more than `most_unmatched` bytes have no match.
    pub fn find(
        &mut self,
        chunk: &[u8],
        old: &[u8],
        start: usize,
        most_unmatched: usize,
    ) -> Option<Vec<Match>> {
        self.windows.clear();
        let mut matches = Vec::new();
        let mut matched_bytes = 0;
        let mut matched_until = 0;
        let mut in_step_until = 0;
        let mut at = 0;
        let mut from = start;
        while at < chunk.len() {
            let len = common_prefix_len(&chunk[at..], old.get(from..).unwrap_or_default());
            let mut found = Match { at, from, len };
            if len < SHORTEST_MATCH && at - in_step_until >= CONVINCING_LEN {
                found = self.search(chunk, at, matched_until, old).unwrap_or(found);
            }
            if found.len < SHORTEST_MATCH {
                let step = step_after(at - matched_until);
                at += step;
                from += step;
                if at - matched_bytes > most_unmatched {
                    return None;
                }
                continue;
            }
            let found = extended_back(found, &chunk[matched_until..found.at], old);
            matches.push(found);
            matched_bytes += found.len;
            at = found.at + found.len;
            from = found.from + found.len;
            matched_until = at;
            if found.len >= CONVINCING_LEN {
                in_step_until = at;
            }
        }
        Some(matches)
    }

    /// A convincing match, anywhere in `old`, around `at`. It starts no sooner than `earliest`.
    fn search(&mut self, chunk: &[u8], at: usize, earliest: usize, old: &[u8]) -> Option<Match> {
        let window = chunk[at..].first_chunk()?;
        if self.windows.is_empty() {
            self.hash_windows(old);
        }
        let from = self.windows[slot_of(window, self.windows.len())] as usize;
        let ahead = common_prefix_len(&chunk[at..], &old[from..]);
        if ahead < WINDOW {
            return None;
        }
        let found = extended_back(Match { at, from, len: ahead }, &chunk[earliest..at], old);
        if found.len >= CONVINCING_LEN { Some(found) } else { None }
    }

    fn hash_windows(&mut self, old: &[u8]) {
        let slots = (2 * old.len() / STRIDE).next_power_of_two().max(2);
        self.windows.resize(slots, 0);
        let mut from = 0;
        while let Some(window) = old.get(from..).and_then(<[u8]>::first_chunk) {
            self.windows[slot_of(window, slots)] = from as u32;
            from += STRIDE;
        }
    }
}
