//! Files and values as people type them.

use std::time::Duration;

use seqbak::internal::{parse_calendar_span, parse_duration, parse_size};

use crate::excluding::saved;
use crate::support::*;

fn spellings(text: &str) -> Vec<Vec<u8>> {
    let windows = text.replace('\n', "\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    vec![
        text.into(),
        text.trim_end().into(),
        format!("\u{feff}{windows}").into(),
        text.replace('\n', "\r").into(),
        format!("\n  \n{}", text.replace('\n', "\n\n")).into(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        format!("\u{feff}{text}").chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
    ]
}

#[test]
fn every_spelling_of_a_file_reads_the_same() {
    let world = World::new();
    for name in ["#1", "$HOME", "[a]", "a", "café", "keep"].iter() {
        world.write(format!("src/{name}"), "");
    }
    for spelling in spellings("café\n# a comment\n$HOME\n") {
        world.write("typed", spelling);
        assert_eq!(saved(&world, "src --exclude-file typed"), "#1 [a] a keep");
    }
    for spelling in spellings("src/café\nsrc/[a]\nsrc/$HOME\nsrc/#1\n") {
        world.write("typed", spelling);
        assert_eq!(saved(&world, "--files-from typed"), "#1 $HOME [a] café");
    }
    for spelling in spellings("[profiles.p]\nsources = [\"src\"]\nexclude = [\"café\", \"?\"]\n") {
        world.write("typed", spelling);
        assert_eq!(saved(&world, "--config typed -P p"), "#1 $HOME [a] keep");
    }
    Ran::of(world.command("init -r locked").env("SEQBAK_PASSWORD", "pass wörd")).exits(0);
    for spelling in spellings("pass wörd\n") {
        world.write("typed", spelling);
        world.ok("snapshots -r locked -p typed");
    }
}

#[test]
fn raw_lists_hold_any_name() {
    let world = World::new();
    world.write("src/new\nline", "");
    world.write("src/ spaced ", "");
    world.write("list", "src/new\nline\0src/ spaced \0");
    assert_eq!(saved(&world, "--files-from-raw list"), " spaced  new\nline");
    world.sh("$SEQBAK backup --files-from-raw - <list");
    world.run("backup --files-from list").exits(1).says("--files-from-raw");
    world.write("list", "src/new\nline\0src/ spa");
    world.run("backup --files-from-raw list").exits(1).says("does not end in a NUL");
    world.write("list", "src\nsrc \n");
    world.run("backup --files-from list").exits(3).says("ends in white space");
    world.write("list", "\n");
    world.run("backup --files-from list").exits(1).says("nothing to back up");
}

#[test]
fn mistakes_are_reported_with_file_and_line_before_any_work() {
    let world = World::new();
    world.write("src/file", "");
    world.run("backup src --exclude-file absent").exits(1).says("exclude file absent");
    world.write("excludes", b"fine\n\ncaf\xe9\n");
    world.run("backup src --exclude-file excludes").exits(1).says("excludes, line 3").says("UTF-8");
    world.write("excludes", "fine\n[z-a]\n");
    world.run("backup src --exclude-file excludes").exits(1).says("excludes, line 2");
    world.run("backup src --exclude-file /dev/zero").exits(1).says("limit of 64 MiB");
    for (line, cause) in [
        ("exlude = [\"x\"]", "did you mean `exclude`"),
        ("password = \"hunter2\"", "unknown field `password`"),
        ("password-command = hunter2", "quot"),
        ("exclude-larger-than = \"5 parsecs\"", "unknown unit"),
        ("retention = { keep_daily = 7 }", "did you mean `keep-daily`"),
        ("check = \"150%\"", "percentage"),
    ] {
        world.write(
            "config.toml",
            format!("[profiles.p]\nsources = \"src\"\n{line}\nbefore = \"touch started\"\n"),
        );
        let ran = world
            .run("run p --config config.toml")
            .exits(1)
            .says("config.toml, line 3")
            .says(cause);
        assert!(!ran.err.contains("hunter2"), "{}", ran.err);
    }
    assert!(!world.has("repo") && !world.has("started"));
}

#[test]
fn sizes_and_durations() {
    for (text, bytes) in [
        ("16K", 16_384),
        ("16k", 16_384),
        ("16KiB", 16_384),
        ("16 kB", 16_000),
        ("1.5 GB", 1_500_000_000),
        (" 0.5M ", 524_288),
        ("7", 7),
        ("7B", 7),
        ("2T", 2 << 40),
    ] {
        assert_eq!(parse_size(text), Ok(bytes), "{text}");
    }
    for text in
        ["", "K", "-1", "1,5G", "1.2.3K", "16Q", "16KK", "1e3", "1.5", "99999999P", "1K 2K", "5é"]
    {
        assert!(parse_size(text).is_err(), "{text}");
    }
    for (text, seconds) in
        [("2w", 1_209_600), ("1h30m", 5400), ("1.5 hours", 5400), ("90s", 90), ("0", 0)]
    {
        assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)), "{text}");
    }
    for text in ["", "5", "5x", "h", "-1s", "999999999999w"] {
        assert!(parse_duration(text).is_err() && parse_calendar_span(text).is_err(), "{text}");
    }
    assert_eq!(parse_calendar_span("1y 6m2w1d36h").unwrap().to_string(), "P1Y6M15DT36H");
}
