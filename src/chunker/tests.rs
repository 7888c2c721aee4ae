//! Every kernel against the published vectors and a plain reading of the rule. These tests touch no
//! file, so that they run inside the AVX-512 emulator.

use std::io::{Read, Write};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use sha2::{Digest, Sha256};

use super::*;
#[cfg(feature = "cli")]
use crate::common::SplitMix;
#[cfg(not(feature = "cli"))]
use crate::random::SplitMix;

/// The kernels that this architecture has.
const KERNEL_NAMES: &[&str] = if cfg!(target_arch = "x86_64") {
    &["avx512", "avx2", "sse", "scalar"]
} else if cfg!(target_arch = "aarch64") {
    &["neon", "scalar"]
} else {
    &["scalar"]
};

fn kernels() -> Vec<Kernel> {
    let kernels = Kernel::available();
    #[cfg(target_arch = "x86_64")]
    let kernels = kernels
        .chain(simd::Vector::detect().filter_map(simd::Vector::sibling).map(|v| Kernel(Some(v))));
    kernels.collect()
}

/// The rule of docs/chunking.md, sharing no code with the kernels.
fn reference_cut(p: &Params, data: &[u8]) -> usize {
    let n = data.len();
    let min = p.min_size as usize;
    let max = p.max_size as usize;
    if n <= min {
        return n;
    }
    let mut i = min - p.seq_length as usize;
    let mut run = 0;
    let mut opposing = 0;
    while i < n && i < max {
        let order = data[i].cmp(&data[i - 1]);
        match if p.mode == Mode::Decreasing { order.reverse() } else { order } {
            std::cmp::Ordering::Greater => run += 1,
            std::cmp::Ordering::Equal => run = 0,
            std::cmp::Ordering::Less => (run, opposing) = (0, opposing + 1),
        }
        if run == p.seq_length {
            return i + 1;
        }
        if opposing == p.skip_trigger {
            opposing = 0;
            i += p.skip_size as usize;
        }
        i += 1;
    }
    if n <= max {
        return n;
    }
    if !p.fallback || data[min - 4..max].iter().all(|&byte| byte == data[min - 4]) {
        return max;
    }
    let word = |c: usize| u32::from_le_bytes(data[c - 4..c].try_into().unwrap());
    (min..=max).min_by_key(|&c| word(c).wrapping_add(0x7F4A7C15).wrapping_mul(0x9E3779B1)).unwrap()
}

fn reference_lengths(params: &Params, mut data: &[u8]) -> Vec<usize> {
    let mut lengths = Vec::new();
    while !data.is_empty() {
        let len = reference_cut(params, data);
        lengths.push(len);
        data = &data[len..];
    }
    lengths
}

fn lengths(params: Params, kernel: Kernel, data: &[u8]) -> Vec<usize> {
    Chunker::new(params, kernel).unwrap().chunks(data).map(<[u8]>::len).collect()
}

#[test]
fn every_kernel_matches_the_vectors() {
    let random = SplitMix(1).bytes(1_000_003);
    assert_eq!(random[..4], [0xc1, 0x5c, 0x02, 0x89]);
    let rows: Vec<&str> = include_str!("../../fixtures/chunker-vectors.tsv").lines().collect();
    assert_eq!(rows.len(), 61);
    for row in &rows[1..] {
        let cells: Vec<&str> = row.split('\t').collect();
        let mask = u8::from_str_radix(cells[0], 16).unwrap();
        let data: Vec<u8> = random.iter().map(|byte| byte & mask).collect();
        let kibibytes: u32 = cells[1].trim_end_matches('K').parse().unwrap();
        let mut params = Params::preset(kibibytes << 10).unwrap();
        params.mode = if cells[2] == "increasing" { Mode::Increasing } else { Mode::Decreasing };
        params.fallback = cells[3] == "on";
        for kernel in kernels() {
            let cuts: Vec<String> =
                lengths(params, kernel, &data).iter().map(usize::to_string).collect();
            assert_eq!(cuts.len().to_string(), cells[4], "{kernel}: {row}");
            assert_eq!(hex::encode(Sha256::digest(cuts.join(","))), cells[6], "{kernel}: {row}");
        }
    }
    let verdict = |name: &&str| match name.parse::<Kernel>() {
        Ok(_) => format!("{name} ran"),
        Err(_) => format!("{name} SKIPPED (this CPU lacks it; see scripts/test-avx512)"),
    };
    // Straight to the stream, which the test harness does not capture.
    let verdicts: Vec<String> = KERNEL_NAMES.iter().map(verdict).collect();
    writeln!(std::io::stderr(), "chunker kernels: {}", verdicts.join(", ")).unwrap();
}

#[test]
#[ignore = "needs every kernel: scripts/test-avx512 and scripts/test-aarch64 run it, emulated if need be"]
fn all_kernels_are_under_test() {
    assert_eq!(Kernel::available().map(Kernel::name).collect::<Vec<_>>(), KERNEL_NAMES);
}

#[test]
fn impossible_parameters_name_their_cause() {
    let base = Params::default();
    for (params, cause) in [
        (Params { min_size: 40_000, ..base }, "above the maximum"),
        (Params { min_size: 5, ..base }, "minimum size is 5"),
        (Params { min_size: 3, seq_length: 1, ..base }, "minimum size is 3"),
        (Params { seq_length: 0, ..base }, "sequence length is 0"),
        (Params { seq_length: 65, ..base }, "sequence length is 65"),
        (Params { skip_trigger: 0, ..base }, "skip trigger"),
        (Params { skip_size: u32::MAX, ..base }, "skip size"),
        (Params { max_size: u32::MAX, ..base }, "maximum size is"),
    ] {
        let error = Chunker::new(params, Kernel::best()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

fn any_params() -> impl Strategy<Value = Params> {
    let sizes = (0..300u32, prop_oneof![0..70u32, 0..3000u32]);
    let seq_length = prop_oneof![Just(5u32), 1..10u32, 1..=64u32];
    let skip = (prop_oneof![1..8u32, 1..200u32], prop_oneof![0..3u32, 0..600u32]);
    (sizes, seq_length, skip, any::<[bool; 2]>()).prop_map(
        |((above, span), seq_length, (skip_trigger, skip_size), [falling, fallback])| {
            let min_size = (seq_length + 1).max(4) + above;
            let mode = if falling { Mode::Decreasing } else { Mode::Increasing };
            let max_size = min_size + span;
            Params { min_size, max_size, seq_length, skip_trigger, skip_size, mode, fallback }
        },
    )
}

/// Stretches of noise, few values, ramps, plateaus and repeats, so that every branch is reached.
fn textured(seed: u64, len: usize) -> Vec<u8> {
    let mut random = SplitMix(seed);
    let mut data = Vec::new();
    while data.len() < len {
        let longest = [80, 4000][random.below(2)];
        let count = 1 + random.below(longest);
        let first = random.next_u64() as u8;
        match random.below(6) {
            0 => data.extend(random.bytes(count)),
            1 => data.extend(random.bytes(count).iter().map(|byte| byte & 0x81)),
            2 => data.extend((0..count.min(80)).map(|n| first.wrapping_add(n as u8))),
            3 => data.extend((0..count.min(80)).map(|n| first.wrapping_sub(n as u8))),
            4 => data.extend(random.bytes(7).iter().cycle().take(count)),
            _ => data.extend(std::iter::repeat_n(first, count)),
        }
    }
    data.truncate(len);
    data
}

struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = buffer.len().min(self.1);
        self.0.read(&mut buffer[..len])
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn every_kernel_matches_the_reference(
        params in any_params(),
        seed: u64,
        len in 0..12_000usize,
        alignment in 0..64usize,
        read_size in prop_oneof![1..70usize, 1..9000usize],
    ) {
        let padded = textured(seed, alignment + len);
        let data = &padded[alignment..];
        let expected = reference_lengths(&params, data);
        for kernel in kernels() {
            prop_assert_eq!(&lengths(params, kernel, data), &expected, "{}", kernel);
            let chunker = Chunker::new(params, kernel).unwrap();
            let mut stream = chunker.stream(Trickle(data, read_size));
            let streamed: Vec<usize> =
                std::iter::from_fn(|| stream.next_chunk().unwrap().map(|chunk| chunk.data.len())).collect();
            prop_assert_eq!(&streamed, &expected, "{} streamed", kernel);
        }
    }
}

/// Data with a run only about every `spacing` bytes. Few distinct values make many scores tie.
fn with_rare_runs(seed: u64, len: usize, spacing: usize, params: &Params) -> Vec<u8> {
    let mut random = SplitMix(seed);
    let mask = [0x01, 0x03, 0x81][random.below(3)];
    let mut data: Vec<u8> = random.bytes(len).iter().map(|byte| byte & mask).collect();
    if random.below(2) == 0 {
        // Equal pairs leave no run, and few ties.
        data = random.bytes(len / 2 + 1).iter().flat_map(|&byte| [byte, byte]).take(len).collect();
    }
    let flip = if params.mode == Mode::Decreasing { u8::MAX } else { 0 };
    for _ in 0..len / spacing {
        let at = random.below(len);
        let bytes_in_run = params.seq_length as usize + random.below(2);
        for (byte, value) in data[at..].iter_mut().zip(10u8..).take(bytes_in_run) {
            *byte = value ^ flip;
        }
        if random.below(8) == 0 {
            let plateau = random.below(len);
            data[plateau..].iter_mut().take(random.below(6000)).for_each(|byte| *byte = 7);
        }
    }
    data
}

proptest! {
    #![proptest_config(Config {
        // All of them would take Bochs over ten minutes.
        cases: if std::env::var_os("SEQBAK_TEST_EMULATED").is_some() { 30 } else { 300 },
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn what_is_kept_between_chunks_changes_no_cut(
        params in any_params(),
        span in 1000..5000u32,
        seed: u64,
        spacing in 1000..12_000usize,
    ) {
        let params = Params { max_size: params.min_size + span, fallback: true, ..params };
        let data = with_rare_runs(seed, 40_000, spacing, &params);
        let expected = reference_lengths(&params, &data);
        for kernel in kernels() {
            prop_assert_eq!(&lengths(params, kernel, &data), &expected, "{}", kernel);
        }
    }
}

/// Fails at every second read.
struct Flaky<'a> {
    data: &'a [u8],
    fails_next: bool,
}

impl Read for Flaky<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.fails_next = !self.fails_next;
        if !self.fails_next {
            return Err(std::io::ErrorKind::WouldBlock.into());
        }
        (&mut self.data).take(7001).read(buffer)
    }
}

#[test]
fn a_stream_loses_nothing_to_a_failed_read() {
    let data = SplitMix(9).bytes(500_000);
    let chunker = Chunker::new(Params::default(), Kernel::best()).unwrap();
    let mut stream = chunker.stream(Flaky { data: &data, fails_next: false });
    let mut offset = 0;
    let mut failures = 0;
    for expected in chunker.chunks(&data) {
        loop {
            match stream.next_chunk() {
                Ok(chunk) => {
                    assert_eq!(
                        chunk.map(|chunk| (chunk.offset, chunk.data)),
                        Some((offset, expected))
                    );
                    break;
                }
                Err(_) => failures += 1,
            }
        }
        offset += expected.len() as u64;
    }
    assert!(failures > 50 && stream.next_chunk().unwrap().is_none());
}
