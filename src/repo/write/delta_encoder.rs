//! Makes the delta of a new chunk from the old chunks that it may resemble.

use std::cmp::Reverse;

use bytes::Bytes;

use super::matcher::Matcher;
use crate::error::Result;
use crate::repo::ChunkId;
use crate::repo::format::delta::{Delta, MOST_BASES, Match};
use crate::repo::format::pack::faulty_hardware;

/// What naming one base costs in a pack's table.
const TABLE_BYTES_PER_BASE: usize = 32;
/// A candidate that gives fewer bytes is not worth naming, nor reading at each restore.
const LEAST_USE_OF_A_BASE: usize = 96;
/// Candidates beyond this many bytes are left out, which keeps each jump within the format's limit.
const MOST_OLD_BYTES: usize = 32 << 20;

/// A chunk that is stored whole, and may serve as a base.
#[derive(Clone)]
pub struct Candidate {
    pub id: ChunkId,
    pub data: Bytes,
}

/// A delta that is worth storing.
pub struct NewDelta {
    pub bytes: Vec<u8>,
    pub bases: Vec<ChunkId>,
    /// Which of the candidates those are.
    pub candidates: Vec<usize>,
    /// The base of the last copy.
    pub last_base: ChunkId,
    /// The offset in that base, or beyond it, which corresponds to the end of the chunk.
    pub end_offset: usize,
}

impl NewDelta {
    /// Fails unless applying it to the data of its `bases` gives `chunk`.
    pub fn verify(&self, chunk: &[u8], bases: &[&[u8]], scratch: &mut Vec<u8>) -> Result<()> {
        scratch.clear();
        let applied = Delta::parse(&self.bytes).and_then(|delta| delta.apply(bases, scratch));
        if applied.is_ok() && scratch == chunk { Ok(()) } else { Err(faulty_hardware()) }
    }
}

/// A match within one candidate.
#[derive(Clone, Copy)]
struct CandidateMatch {
    candidate: usize,
    /// Its `from` is an offset in that candidate.
    within: Match,
}

/// Makes deltas. It keeps its buffers from one to the next.
#[derive(Default)]
pub struct DeltaEncoder {
    matcher: Matcher,
    scratch: Vec<u8>,
}

/// Cuts `matches` in the candidates, laid end to end, where they cross from one into the next.
fn split_by_candidate(matches: &[Match], candidates: &[Candidate]) -> Vec<CandidateMatch> {
    let mut parts = Vec::with_capacity(matches.len() + candidates.len());
    for whole in matches {
        let mut start = 0;
        for (candidate, Candidate { data, .. }) in candidates.iter().enumerate() {
            let from = whole.from.max(start);
            let end = (whole.from + whole.len).min(start + data.len());
            if from < end {
                let at = whole.at + (from - whole.from);
                let within = Match { at, from: from - start, len: end - from };
                parts.push(CandidateMatch { candidate, within });
            }
            start += data.len();
        }
    }
    parts
}

/// The numbers of the candidates that give the most, in their first order.
fn choose_bases(parts: &[CandidateMatch], candidate_count: usize) -> Vec<usize> {
    let mut bytes_given = vec![0; candidate_count];
    for part in parts {
        bytes_given[part.candidate] += part.within.len;
    }
    let mut chosen: Vec<usize> = (0..candidate_count).collect();
    chosen.retain(|&candidate| bytes_given[candidate] >= LEAST_USE_OF_A_BASE);
    chosen.sort_by_key(|&candidate| Reverse(bytes_given[candidate]));
    chosen.truncate(MOST_BASES);
    chosen.sort();
    chosen
}

impl DeltaEncoder {
    /// The delta of `chunk`, if one can be had that is under half its length. The chunk is
    /// expected to begin at `start` in the `candidates`, laid end to end.
    pub fn encode(
        &mut self,
        chunk: &[u8],
        candidates: &[Candidate],
        start: usize,
    ) -> Option<NewDelta> {
        let largest_delta = chunk.len() / 2;
        self.scratch.clear();
        for candidate in candidates {
            if self.scratch.len() + candidate.data.len() > MOST_OLD_BYTES {
                break;
            }
            self.scratch.extend_from_slice(&candidate.data);
        }
        let matches = self.matcher.find(chunk, &self.scratch, start, largest_delta)?;

        let mut parts = split_by_candidate(&matches, candidates);
        let chosen = choose_bases(&parts, candidates.len());
        parts.retain(|part| chosen.contains(&part.candidate));
        let last = parts.last()?;
        let in_chosen_bases = |part: &CandidateMatch| {
            let earlier = chosen.iter().filter(|&&base| base < part.candidate);
            let start: usize = earlier.map(|&base| candidates[base].data.len()).sum();
            Match { from: start + part.within.from, ..part.within }
        };
        let matches: Vec<Match> = parts.iter().map(in_chosen_bases).collect();
        let bases: Vec<ChunkId> = chosen.iter().map(|&base| candidates[base].id).collect();
        let bytes = Delta::encode(chunk, &bases, &matches);
        if bytes.len() + TABLE_BYTES_PER_BASE * bases.len() >= largest_delta {
            return None;
        }
        Some(NewDelta {
            bytes,
            bases,
            candidates: chosen,
            last_base: candidates[last.candidate].id,
            end_offset: last.within.from + (chunk.len() - last.within.at),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::SplitMix;

    fn candidates(old: &[u8], len: usize) -> Vec<Candidate> {
        let candidate = |(data, number): (&[u8], u8)| Candidate {
            id: ChunkId([number; 32]),
            data: Bytes::copy_from_slice(data),
        };
        old.chunks(len).zip(0..).map(candidate).collect()
    }

    fn round_trip(chunk: &[u8], candidates: &[Candidate], start: usize) -> Option<NewDelta> {
        let delta = DeltaEncoder::default().encode(chunk, candidates, start)?;
        let data_of = |id: &ChunkId| &*candidates[usize::from(id.0[0])].data;
        let bases: Vec<&[u8]> = delta.bases.iter().map(data_of).collect();
        let mut rebuilt = Vec::new();
        Delta::parse(&delta.bytes).unwrap().apply(&bases, &mut rebuilt).unwrap();
        assert!(rebuilt == chunk);
        Some(delta)
    }

    #[test]
    fn one_changed_byte_costs_a_few_and_names_one_base() {
        let old = SplitMix(1).bytes(30_000);
        let mut chunk = old[10_000..20_000].to_vec();
        chunk[5000] ^= 1;
        for start in [10_000, 0, 99_999] {
            let delta = round_trip(&chunk, &candidates(&old, 10_000), start).unwrap();
            assert_eq!(delta.bases, [ChunkId([1; 32])]);
            assert_eq!(delta.bytes.len(), 21);
            assert_eq!(delta.end_offset, 10_000);
        }
    }

    #[test]
    fn a_match_after_a_long_gap_is_found_from_its_first_byte() {
        let old = SplitMix(1).bytes(10_000);
        for gap in 2000..2064 {
            let new = SplitMix(2).bytes(gap);
            // The old data goes on in step, or where it had stopped.
            for rest in [&old[1000 + gap..], &old[1000..]] {
                let chunk = [&old[..1000], &new, rest].concat();
                let delta = round_trip(&chunk, &candidates(&old, 10_000), 0).unwrap();
                assert!(delta.bytes.len() <= gap + 23, "{gap}: {}", delta.bytes.len());
            }
        }
    }

    #[test]
    fn a_delta_with_a_flipped_bit_fails_its_verification() {
        let old = SplitMix(1).bytes(10_000);
        let mut chunk = old.clone();
        chunk[5000] ^= 1;
        let mut delta = round_trip(&chunk, &candidates(&old, 10_000), 0).unwrap();
        assert!(delta.verify(&chunk, &[&old], &mut Vec::new()).is_ok());
        *delta.bytes.last_mut().unwrap() ^= 2;
        assert!(delta.verify(&chunk, &[&old], &mut Vec::new()).is_err());
    }

    #[test]
    fn unrelated_data_gives_no_delta() {
        let chunk = SplitMix(2).bytes(10_000);
        assert!(round_trip(&chunk, &candidates(&SplitMix(1).bytes(30_000), 10_000), 0).is_none());
        assert!(round_trip(&chunk, &[], 0).is_none());
    }

    #[test]
    fn any_edits_give_the_chunk_back() {
        let mut random = SplitMix(3);
        let mut delta_count = 0;
        for _ in 0..2000 {
            let old_len = 1 + random.below(6000);
            let mut old = random.bytes(old_len);
            if random.below(2) == 0 {
                // Few distinct bytes give many matches by chance.
                old.iter_mut().for_each(|byte| *byte &= 1);
            }
            let mut chunk = old[random.below(old_len)..].to_vec();
            for _ in 0..random.below(12) {
                let at = random.below(chunk.len() + 1);
                let end = chunk.len().min(at + random.below(60));
                let len = random.below(60);
                chunk.splice(at..end, random.bytes(len));
            }
            let candidates = candidates(&old, 100 + random.below(3000));
            if let Some(delta) = round_trip(&chunk, &candidates, random.below(old_len)) {
                assert!(delta.bases.len() <= MOST_BASES);
                delta_count += 1;
            }
        }
        assert!(delta_count > 1000, "{delta_count}");
    }
}
