//! Chunking speed on one core, with the data in RAM, and with it in the CPU's cache.
//!
//! `SEQBAK_BENCH_DATA` names a folder from `scripts/make-datasets`; without it only random data is used.

#[cfg(target_arch = "x86_64")]
mod vector_ram;

use std::path::Path;
use std::time::{Duration, Instant};

use criterion::{Bencher, Criterion, SamplingMode, Throughput, criterion_group, criterion_main};
use seqbak::chunker::{Chunker, Kernel, Mode, Params};
use seqbak::internal::SplitMix;

const DATASETS: [(&str, &str); 3] =
    [("tar", "tar/1/linux.tar"), ("binary", "binary/1/image.tar"), ("dump", "dump/1/db.sql")];

#[cfg(target_arch = "x86_64")]
fn count_cuts(mut data: &[u8], cut: fn(&[u8]) -> usize) -> usize {
    let mut count = 0;
    while !data.is_empty() {
        data = &data[cut(data)..];
        count += 1;
    }
    count
}

/// Where the data is when a chunker comes to it.
#[derive(Clone, Copy)]
enum Place {
    Ram,
    /// Each block has just been copied, as the system does when a backup reads it.
    Cache,
}

const BLOCK_LEN: usize = 1 << 20;

impl Place {
    fn name(self) -> &'static str {
        match self {
            Self::Ram => "ram",
            Self::Cache => "cache",
        }
    }

    /// Times `count_chunks` on all of `data`. The copying is not timed.
    fn time(self, bencher: &mut Bencher<'_>, data: &[u8], count_chunks: impl Fn(&[u8]) -> usize) {
        if let Self::Ram = self {
            return bencher.iter(|| count_chunks(data));
        }
        let mut block = Vec::with_capacity(BLOCK_LEN);
        bencher.iter_custom(|iterations| {
            let mut elapsed = Duration::ZERO;
            for part in (0..iterations).flat_map(|_| data.chunks(BLOCK_LEN)) {
                block.clear();
                block.extend_from_slice(part);
                let start = Instant::now();
                std::hint::black_box(count_chunks(&block));
                elapsed += start.elapsed();
            }
            elapsed
        });
    }
}

fn measure(criterion: &mut Criterion, name: &str, data: &[u8]) {
    for place in [Place::Ram, Place::Cache] {
        measure_in(place, criterion, name, data);
    }
}

fn measure_in(place: Place, criterion: &mut Criterion, name: &str, data: &[u8]) {
    let mut group = criterion.benchmark_group(format!("{name}/{}", place.name()));
    group.throughput(Throughput::BytesDecimal(data.len() as u64));
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    group.warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));

    group.bench_function("peer/16K/fastcdc", |bencher| {
        place.time(bencher, data, |data| {
            fastcdc::v2020::FastCDC::new(data, 8192, 16384, 32768).count()
        })
    });
    group.bench_function("peer/16K/mincdc", |bencher| {
        place.time(bencher, data, |data| {
            mincdc::SliceChunker::new(data, 8192, 24576, mincdc::MinCdcHash4::new()).count()
        })
    });
    #[cfg(target_arch = "x86_64")]
    if let Some(cut) = vector_ram::detect() {
        let sample = &data[..data.len().min(16 << 20)];
        assert_eq!(count_cuts(sample, cut), count_cuts(sample, vector_ram::plain_cut));
        group.bench_function("peer/16K/vector-ram", |bencher| {
            place.time(bencher, data, |data| count_cuts(data, cut))
        });
    }

    for kernel in Kernel::available() {
        // Larger chunks would not fit a block.
        let fits = |size: &u32| matches!(place, Place::Ram) || *size as usize <= BLOCK_LEN / 64;
        for size in Params::preset_sizes().filter(fits) {
            for (mode, direction) in
                [(Mode::Increasing, "increasing"), (Mode::Decreasing, "decreasing")]
            {
                // Without skipping, this is what the paper calls BASE.
                for variant in ["skip", "base"] {
                    let mut params = Params::preset(size).expect("a listed preset");
                    params.mode = mode;
                    params.skip_size *= u32::from(variant == "skip");
                    let chunker = Chunker::new(params, kernel).expect("valid parameters");
                    let id = format!("{kernel}/{}K/{direction}/{variant}", size >> 10);
                    group.bench_function(id, |bencher| {
                        place.time(bencher, data, |data| chunker.chunks(data).count())
                    });
                }
            }
        }
    }
}

fn chunking(criterion: &mut Criterion) {
    measure(criterion, "random", &SplitMix(1).bytes(1 << 30));
    let Some(folder) = std::env::var_os("SEQBAK_BENCH_DATA") else { return };
    for (name, file) in DATASETS {
        let path = Path::new(&folder).join(file);
        let data =
            std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        measure(criterion, name, &data);
    }
}

criterion_group!(benches, chunking);
criterion_main!(benches);
