//! Predicts the tokens of a deflate stream from its plain content, as zlib and GNU gzip choose them.
//!
//! What it predicts is part of the format, and docs/format.md defines it. It must never change.
//!
//! By that definition, a search goes back through the positions whose first three bytes have the same
//! hash. Most of them match no further. So this follows a second chain, by four bytes, and tells from
//! a position's *rank* in the first chain whether the search would have come that far.

use super::deflate::{LONGEST_MATCH, SHORTEST_MATCH, Token, WINDOW};

const FARTHEST: usize = WINDOW - 263;
/// A lazy search takes no match of three bytes from further away.
const FARTHEST_SHORT_MATCH: usize = 4096;
const HASH_BITS: u32 = 15;
const BUCKETS: usize = 1 << HASH_BITS;
/// A distance that leads out of every chain.
const TOO_FAR: u32 = u16::MAX as u32;

/// The settings of one of zlib's levels.
#[derive(Clone, Copy)]
pub struct Level {
    pub is_lazy: bool,
    /// After a match this long, a search for a better one tries only a quarter of the `chain`.
    good: usize,
    /// Lazy: a match this long is taken at once. Greedy: the positions in a longer one are not entered.
    patience: usize,
    /// A search ends at a match this long.
    nice: usize,
    /// How many positions a search tries.
    chain: u16,
}

impl Level {
    pub fn numbered(number: u8) -> Option<Self> {
        let (good, patience, nice, chain) = match number {
            1 => (4, 4, 8, 4),
            2 => (4, 5, 16, 8),
            3 => (4, 6, 32, 32),
            4 => (4, 4, 16, 16),
            5 => (8, 16, 32, 32),
            6 => (8, 16, 128, 128),
            7 => (8, 32, 128, 256),
            8 => (32, 128, 258, 1024),
            9 => (32, 258, 258, 4096),
            _ => return None,
        };
        Some(Self { is_lazy: number >= 4, good, patience, nice, chain })
    }
}

/// The latest position with one hash of three bytes.
#[derive(Clone, Copy, Default)]
struct Bucket {
    latest: u32,
    /// How many positions it has had. Only differences count, so it may wrap.
    rank: u16,
}

/// The distances from one position back to the one before it in each chain.
#[derive(Clone, Copy, Default)]
struct Links {
    by_three: u16,
    by_four: u16,
    rank: u16,
}

/// The chains of positions. They serve one stream after another without being cleared.
pub struct Chains {
    by_three: Box<[Bucket; BUCKETS]>,
    by_four: Box<[u32; BUCKETS]>,
    links: Box<[Links; WINDOW]>,
    /// Beyond every position so far.
    end: u32,
}

fn table<T: Clone + Default, const N: usize>() -> Box<[T; N]> {
    let items = vec![T::default(); N].into_boxed_slice();
    items.try_into().unwrap_or_else(|_| unreachable!("it has N items"))
}

impl Default for Chains {
    fn default() -> Self {
        Self { by_three: table(), by_four: table(), links: table(), end: 0 }
    }
}

/// What a search is after.
#[derive(Clone, Copy)]
struct Search {
    position: usize,
    /// Only a match that is longer counts.
    longer_than: usize,
    nice: usize,
    chain: u16,
    farthest: usize,
}

/// Goes through the plain content of one stretch of a stream.
pub struct Matcher<'a> {
    chains: &'a mut Chains,
    /// What the chains call position 0.
    origin: u32,
    level: Level,
    data: &'a [u8],
    position: usize,
    /// The positions before this have been entered in the chains, or passed over.
    entered: usize,
    /// The match for the next position, for whose sake a literal has been predicted.
    held: Option<Token>,
}

/// The four bytes at `position`, with zeros past the end.
#[inline(always)]
fn word_at(data: &[u8], position: usize) -> u32 {
    let rest = &data[position..];
    match rest.first_chunk() {
        Some(bytes) => u32::from_le_bytes(*bytes),
        None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)),
    }
}

/// How many bytes of `wanted` the `earlier` data begins with. That is at least as long.
#[inline(always)]
fn common_len(earlier: &[u8], wanted: &[u8]) -> usize {
    let mut len = 0;
    for (one, other) in earlier.as_chunks().0.iter().zip(wanted.as_chunks().0) {
        let difference = u64::from_le_bytes(*one) ^ u64::from_le_bytes(*other);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + earlier[len..].iter().zip(&wanted[len..]).take_while(|(one, other)| one == other).count()
}

impl<'a> Matcher<'a> {
    /// Starts after the first `history_len` bytes of `data`, which has no more than a few MiB.
    pub fn new(chains: &'a mut Chains, level: Level, data: &'a [u8], history_len: usize) -> Self {
        if chains.end > u32::MAX / 2 {
            *chains = Chains::default();
        }
        let origin = chains.end + TOO_FAR;
        chains.end = origin + data.len() as u32;
        // zlib never matches the very first position.
        Self { chains, origin, level, data, position: history_len, entered: 1, held: None }
    }

    /// The bytes that are still to come.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        &self.data[self.position..]
    }

    /// The token that is likely to come next.
    #[inline]
    pub fn predict(&mut self) -> Token {
        let held = self.held.take();
        let Some(here) = held.or_else(|| self.longest(self.position, SHORTEST_MATCH - 1)) else {
            return Token::LITERAL;
        };
        if self.level.is_lazy && usize::from(here.len) < self.level.patience {
            self.held = self.longest(self.position + 1, here.len.into());
        }
        if self.held.is_some() { Token::LITERAL } else { here }
    }

    /// Moves past the token that has been predicted.
    #[inline]
    pub fn pass(&mut self, token: Token) {
        let len = usize::from(token.len);
        if !self.level.is_lazy && len > self.level.patience {
            self.enter_up_to(self.position + 1);
            self.entered = self.position + len;
        }
        self.position += len;
    }

    /// Moves past another token, which must fit into the rest.
    pub fn pass_exception(&mut self, token: Token) {
        self.held = None;
        self.pass(token);
    }

    /// Moves past the bytes of a stored block, which must fit into the rest.
    pub fn pass_stored(&mut self, len: usize) {
        self.held = None;
        self.position += len;
    }

    #[inline(always)]
    fn enter_up_to(&mut self, end: usize) {
        let chains = &mut *self.chains;
        for position in self.entered..end {
            let word = word_at(self.data, position);
            let [first, second, third, _] = word.to_le_bytes().map(usize::from);
            let bucket = &mut chains.by_three[(first << 10 ^ second << 5 ^ third) % BUCKETS];
            let hash_of_four = word.wrapping_mul(0x9E37_79B1) >> (32 - HASH_BITS);
            let latest_of_four = &mut chains.by_four[hash_of_four as usize];
            let own = self.origin + position as u32;
            chains.links[position % WINDOW] = Links {
                by_three: (own - bucket.latest).min(TOO_FAR) as u16,
                by_four: (own - *latest_of_four).min(TOO_FAR) as u16,
                rank: bucket.rank,
            };
            *bucket = Bucket { latest: own, rank: bucket.rank.wrapping_add(1) };
            *latest_of_four = own;
        }
        self.entered = self.entered.max(end);
    }

    /// The nearest of the longest matches that a search at `position` finds.
    #[inline(always)]
    fn longest(&mut self, position: usize, longer_than: usize) -> Option<Token> {
        let left = self.data.len() - position;
        if position == 0 || left <= longer_than {
            return None;
        }
        self.enter_up_to(position + 1);
        let Level { is_lazy, good, nice, chain, .. } = self.level;
        let search = Search {
            position,
            longer_than: longer_than.max(SHORTEST_MATCH),
            nice: nice.min(left),
            chain: if longer_than >= good { chain / 4 } else { chain },
            farthest: FARTHEST,
        };
        let found = if left > SHORTEST_MATCH { self.search_by_four(search) } else { None };
        if found.is_some() || longer_than >= SHORTEST_MATCH {
            return found;
        }
        let farthest = if is_lazy { FARTHEST_SHORT_MATCH } else { FARTHEST };
        self.search_by_three(Search { longer_than, nice: SHORTEST_MATCH, farthest, ..search })
    }

    #[inline(always)]
    fn wanted(&self, position: usize) -> &'a [u8] {
        let rest = &self.data[position..];
        &rest[..rest.len().min(LONGEST_MATCH)]
    }

    /// The search as it is defined.
    #[inline(always)]
    fn search_by_three(&self, search: Search) -> Option<Token> {
        let wanted = self.wanted(search.position);
        let mut best = Token { len: search.longer_than as u16, distance: 0 };
        let mut distance = 0;
        for _ in 0..search.chain {
            let links = self.chains.links[(search.position - distance) % WINDOW];
            distance += usize::from(links.by_three);
            if distance > search.farthest {
                break;
            }
            let len = common_len(&self.data[search.position - distance..], wanted);
            if len > best.len.into() {
                best = Token { len: len as u16, distance: distance as u16 };
                if len >= search.nice {
                    break;
                }
            }
        }
        (best.distance > 0).then_some(best)
    }

    /// The same, for matches of at least four bytes.
    #[inline(always)]
    fn search_by_four(&self, search: Search) -> Option<Token> {
        let wanted = self.wanted(search.position);
        let word = word_at(wanted, 0);
        let own = self.chains.links[search.position % WINDOW];
        let mut best = Token { len: search.longer_than as u16, distance: 0 };
        let mut distance = usize::from(own.by_four);
        let mut strangers = 0;
        while distance <= search.farthest {
            let earlier = &self.data[search.position - distance..];
            let links = self.chains.links[(search.position - distance) % WINDOW];
            if word_at(earlier, 0) != word {
                // Other bytes with the same hash must not make a search longer than it is defined.
                strangers += 1;
                if strangers > search.chain {
                    return self.search_by_three(search);
                }
            } else if own.rank.wrapping_sub(links.rank) > search.chain {
                break;
            } else {
                let len = common_len(earlier, wanted);
                if len > best.len.into() {
                    best = Token { len: len as u16, distance: distance as u16 };
                    if len >= search.nice {
                        break;
                    }
                }
            }
            distance += usize::from(links.by_four);
        }
        (best.distance > 0).then_some(best)
    }
}
