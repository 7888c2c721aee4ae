//! The matcher against its definition in docs/format.md.

use super::deflate::Token;
use super::matcher::{Chains, Level, Matcher};
use crate::common::SplitMix;

/// `good`, `patience`, `nice` and `chain`, for the levels from 1 up.
const LEVELS: [[usize; 4]; 9] = [
    [4, 4, 8, 4],
    [4, 5, 16, 8],
    [4, 6, 32, 32],
    [4, 4, 16, 16],
    [8, 16, 32, 32],
    [8, 16, 128, 128],
    [8, 32, 128, 256],
    [32, 128, 258, 1024],
    [32, 258, 258, 4096],
];

/// Words, runs, noise and long repeats.
fn mixed_data(seed: u64, len: usize) -> Vec<u8> {
    let mut random = SplitMix(seed);
    let mut data = b"start".to_vec();
    while data.len() < len {
        let count = 1 + random.below(300);
        match random.below(12) {
            0 => data.extend(random.bytes(count)),
            1 => data.resize(data.len() + count, b' '),
            2 => {
                let from = random.below(data.len());
                data.extend_from_within(from..data.len().min(from + count));
            }
            _ => data.extend((0..count).map(|_| b"eta "[random.below(4)])),
        }
    }
    data.truncate(len);
    data
}

/// Follows the definition word for word, and shares no code with the matcher.
struct Reference<'a> {
    data: &'a [u8],
    level: usize,
    /// For each hash, its positions in rising order.
    positions: Vec<Vec<usize>>,
    is_passed_over: Vec<bool>,
}

impl<'a> Reference<'a> {
    fn new(data: &'a [u8], level: usize) -> Self {
        let mut positions = vec![Vec::new(); 1 << 15];
        for (position, bytes) in data.windows(3).enumerate().skip(1) {
            positions[Self::hash(bytes)].push(position);
        }
        Self { data, level, positions, is_passed_over: vec![false; data.len()] }
    }

    fn hash(bytes: &[u8]) -> usize {
        ((bytes[0] as usize * 1024) ^ (bytes[1] as usize * 32) ^ bytes[2] as usize) % 32768
    }

    fn search(&self, position: usize, beaten: usize) -> Option<Token> {
        let [good, _, nice, chain] = LEVELS[self.level - 1];
        let wanted = &self.data[position..self.data.len().min(position + 258)];
        if wanted.len() < 3 {
            return None;
        }
        let same_hash = &self.positions[Self::hash(wanted)];
        let earlier = same_hash[..same_hash.partition_point(|&it| it < position)].iter().rev();
        let candidates = earlier
            .take_while(|&it| position - it <= 32505)
            .filter(|&&it| !self.is_passed_over[it])
            .take(if beaten >= good { chain / 4 } else { chain });
        let mut best = None;
        let mut best_len = beaten;
        for &candidate in candidates {
            let len = self.data[candidate..].iter().zip(wanted).take_while(|(a, b)| a == b).count();
            if len > best_len {
                best_len = len;
                best = Some(Token { len: len as u16, distance: (position - candidate) as u16 });
                if len >= nice {
                    break;
                }
            }
        }
        best.filter(|it| self.level < 4 || it.len > 3 || it.distance <= 4096)
    }

    /// Every 97th token is a literal by exception.
    fn tokens(&mut self, mut position: usize) -> Vec<Token> {
        let patience = LEVELS[self.level - 1][1];
        let mut tokens = Vec::new();
        let mut held = None;
        while position < self.data.len() {
            let mut token = Token::LITERAL;
            let here = held.take().or_else(|| self.search(position, 2));
            if let Some(here) = here.filter(|_| tokens.len() % 97 != 96) {
                if self.level >= 4 && usize::from(here.len) < patience {
                    held = self.search(position + 1, here.len.into());
                }
                token = if held.is_some() { Token::LITERAL } else { here };
            }
            let len = usize::from(token.len);
            if self.level < 4 && len > patience {
                self.is_passed_over[position + 1..position + len].fill(true);
            }
            position += len;
            tokens.push(token);
        }
        tokens
    }
}

fn matcher_tokens(
    chains: &mut Chains,
    data: &[u8],
    level: usize,
    history_len: usize,
) -> Vec<Token> {
    let mut matcher =
        Matcher::new(chains, Level::numbered(level as u8).unwrap(), data, history_len);
    let mut tokens = Vec::new();
    while !matcher.rest().is_empty() {
        let token = if tokens.len() % 97 == 96 {
            matcher.pass_exception(Token::LITERAL);
            Token::LITERAL
        } else {
            let token = matcher.predict();
            matcher.pass(token);
            token
        };
        tokens.push(token);
    }
    tokens
}

#[test]
fn the_matcher_keeps_to_its_definition() {
    let chains = &mut Chains::default();
    let mut inputs: Vec<_> = (0..40).map(|len| (mixed_data(len as u64, len), len / 3)).collect();
    inputs.extend([(mixed_data(1, 90_000), 0), (mixed_data(2, 50_000), 32_768)]);
    // Words that all have the same hash of four bytes, which lead the quick search astray.
    let mut random = SplitMix(3);
    let colliding = (0..5000).map(|_| (random.below(3000) as u32).wrapping_mul(0x0E8B_2F51));
    inputs.push((colliding.flat_map(u32::to_le_bytes).collect(), 0));
    for (data, history_len) in &inputs {
        for level in 1..=9 {
            let expected = Reference::new(data, level).tokens(*history_len);
            let actual = matcher_tokens(chains, data, level, *history_len);
            assert!(actual == expected, "level {level}, {} bytes", data.len());
        }
    }
}

/// If this fails, stored files can no longer be rebuilt. Change the code and not the test.
#[test]
fn the_matcher_gives_the_tokens_that_it_always_has() {
    let data = mixed_data(7, 100_000);
    let digest = |level| {
        let mut hasher = blake3::Hasher::new();
        for token in matcher_tokens(&mut Chains::default(), &data, level, 1000) {
            hasher.update(&token.len.to_le_bytes()).update(&token.distance.to_le_bytes());
        }
        hasher.finalize().to_hex()[..8].to_owned()
    };
    let digests: Vec<String> = (1..=9).map(digest).collect();
    assert_eq!(
        digests.join(" "),
        "c028de56 fc30fc97 dd41ef95 3ce0df47 f0ca36fc db435f76 82c948f6 ce09cc49 5564e697"
    );
}
