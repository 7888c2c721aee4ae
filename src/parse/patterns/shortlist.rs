//! Finds the few globs of a long list that could match a path.
//!
//! Each glob is filed under one short piece of its plain text. Only the globs that are filed under
//! a piece of the path need to be tried.

use foldhash::HashMap;

use super::glob::{Glob, fold_case};

const LONGEST_PIECE: usize = 8;

/// Finds the few rules that could match a path.
#[derive(Clone, Debug, Default)]
pub(super) struct Shortlist {
    /// The numbers of the globs that are filed under each piece of folded text.
    by_piece: HashMap<u64, Vec<u32>>,
    /// For each length, whether some piece has it.
    lengths: [bool; LONGEST_PIECE + 1],
    /// Globs without plain text, such as `*`.
    unfiled: Vec<u32>,
}

fn key(piece: &[u8]) -> u64 {
    piece.iter().fold(0, |key, &byte| key << 8 | u64::from(byte))
}

impl Shortlist {
    pub fn add(&mut self, number: u32, glob: &Glob) {
        let texts: Vec<Vec<u8>> = glob.texts().into_iter().map(fold_case).collect();
        let pieces = texts.iter().flat_map(|text| text.windows(text.len().min(LONGEST_PIECE)));
        // A piece that few globs share tells them apart, and a long one is in few paths.
        let cost = |piece: &&[u8]| {
            let sharing = self.by_piece.get(&key(piece)).map_or(0, Vec::len);
            (sharing + 1) << (LONGEST_PIECE - piece.len())
        };
        match pieces.min_by_key(cost) {
            Some(piece) => {
                self.lengths[piece.len()] = true;
                let new_list = || Vec::with_capacity(1);
                self.by_piece.entry(key(piece)).or_insert_with(new_list).push(number);
            }
            None => self.unfiled.push(number),
        }
    }

    /// The numbers of the globs that may match this folded path, in rising order.
    pub fn candidates(&self, folded_path: &[u8]) -> Vec<u32> {
        let mut numbers = self.unfiled.clone();
        for length in (1..=LONGEST_PIECE).filter(|&length| self.lengths[length]) {
            for piece in folded_path.windows(length) {
                numbers.extend(self.by_piece.get(&key(piece)).into_iter().flatten());
            }
        }
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }
}
