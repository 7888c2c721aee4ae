//! `chunks`, `analyze` and `tune`.

use seqbak::chunker::{Chunker, Kernel, Params};

use crate::support::*;

fn two_versions() -> World {
    let world = World::new();
    let data = noise(1, 18 * MIB);
    world.write("data/1/file", &data);
    world.write("data/2/file", [b"shifted", &data[..]].concat());
    world.write("data/small", "a small file");
    world
}

#[test]
fn chunks_prints_offset_length_and_hash() {
    let world = World::new();
    let data = noise(1, 1_000_003);
    world.write("file", &data);
    let lines = world.ok("chunks file --chunk-size 4K --mode decreasing --no-fallback").lines();
    assert_eq!(
        (lines.len(), &lines[1]),
        (264, &format!("1851\t6249\t{}", blake3::hash(&data[1851..8100])))
    );
    assert_eq!(number(&world.sh("$SEQBAK chunks - --json <file").json()[0]["length"]), 10712);
    world.run("chunks absent").exits(1).says("absent");
}

#[test]
fn analyze_foretells_what_a_backup_saves() {
    let world = two_versions();
    let analysis = world.json("analyze data --compare");
    let backup = world.json("backup data");
    assert_eq!(
        (&analysis["total_bytes"], &analysis["unique_bytes"]),
        (&backup["total_bytes"], &backup["bytes_new"])
    );
    assert_eq!(analysis["unique_chunks"], world.json("stats")["chunks"]);
    assert_eq!(
        analysis["histogram"]
            .as_array()
            .unwrap()
            .iter()
            .map(|bin| number(&bin["chunks"]))
            .sum::<u64>(),
        number(&analysis["chunks"])
    );
    assert!(number(&analysis["chunking_bytes_per_second"]) > 0);
    for row in analysis["compare"].as_array().unwrap() {
        assert_eq!(row["total_bytes"], backup["total_bytes"]);
        assert_eq!(
            row["dedup_savings"].as_f64() > Some(0.4),
            !row["name"].as_str().unwrap().ends_with("fixed"),
            "{row}"
        );
    }
    world.write("flat", noise(2, MIB).iter().map(|byte| byte & 3).collect::<Vec<_>>());
    assert!(world.json("analyze flat")["fallback_share"].as_f64() > Some(0.95));
    world.ok("analyze flat --compare").says("####").says("16K fixed");
    world.run("analyze absent").exits(1);
}

#[test]
fn tune_prints_flags_that_init_takes() {
    let world = two_versions();
    let tuned = world.json("tune --target 32K data");
    let flags = tuned["flags"].as_str().unwrap();
    let analysis = world.json(&format!("analyze data {flags}"));
    assert!(
        (24 * KIB as u64..40 * KIB as u64).contains(&number(&analysis["mean_chunk_size"])),
        "{analysis}"
    );
    assert_eq!(analysis["unique_bytes"], tuned["candidates"][0]["unique_bytes"]);
    world.ok(&format!("init --no-encryption {flags}"));
    world.ok("tune --target 1K").says("seqbak init --min-size");
    world.run("tune --target 1G").exits(1).says("4 MiB");
}

#[test]
fn the_large_presets_are_within_a_quarter_of_their_names() {
    let data = noise(7, 160 * MIB);
    for size in [64 << 10, 256 << 10, 1 << 20] {
        let chunks = Chunker::new(Params::preset(size).unwrap(), Kernel::best())
            .unwrap()
            .chunks(&data)
            .count();
        let ratio = data.len() as f64 / chunks as f64 / f64::from(size);
        assert!((0.75..=1.25).contains(&ratio), "{size}: {ratio}");
    }
}
