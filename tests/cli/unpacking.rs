//! Which files `--unpack` takes apart, and that each comes back as it was.

use std::io::{Seek, SeekFrom, Write};

use seqbak::internal::SplitMix;

use crate::support::share::{Quirk, Share};
use crate::support::*;

const BACKUP: &str = "backup src --unpack '*'";

fn unpacked_count(summary: &serde_json::Value) -> u64 {
    number(&summary["files_unpacked"])
}

/// Python's zlib, with some flushes, and then as a zip with stored and empty members.
const PYTHON: &str = "
import sys, zlib, zipfile
text = open('text', 'rb').read()
packer = zlib.compressobj(6, wbits=31)
parts = [packer.compress(text[at:at + 99999]) + packer.flush(zlib.Z_SYNC_FLUSH) for at in range(0, len(text), 99999)]
open('src/flushed.gz', 'wb').write(b''.join(parts) + packer.flush())
with zipfile.ZipFile('src/many.zip', 'w', zipfile.ZIP_DEFLATED) as archive:
    archive.writestr(zipfile.ZipInfo('mimetype'), text[:500])
    archive.writestr('empty', b'')
    archive.writestr('large', text)
    for number in range(300):
        archive.writestr(f'part{number}', text[number * 1500:][:1500], compresslevel=1 + number // 40)
";

#[test]
fn every_kind_deduplicates_from_night_to_night() {
    if !requires_program("python3") {
        return;
    }
    let world = World::new();
    world.write("make.py", PYTHON);
    let night = |night: u64| {
        let text = [&prose(night, 100)[..], &edited(&prose(0, 1200 * KIB), night, 10)].concat();
        world.write("text", &text);
        let (first, second) = text.split_at(50 * KIB);
        world.write(
            "src/members.gz",
            [gzip(first, "-9"), gzip(b"", "-6"), gzip(second, "-1")].concat(),
        );
        world.write("src/pg.dump", pg_dump(&[gzip(first, "-6"), gzip(second, "-6")], 4096));
        world.sh("python3 make.py; gzip -k text; head -c 99k text | tee plain | gzip >small.gz");
        world.sh("tar -cf src/all.tar plain small.gz text.gz; rm text.gz");
        let summary = world.json(BACKUP);
        assert_eq!(unpacked_count(&summary), 5);
        assert_eq!(number(&summary["bytes_read"]), world.size_of("src"));
        world.assert_restores("latest", &world.manifest("src"));
        number(&summary["bytes_stored"])
    };
    night(1);
    let added = night(2);
    assert!(added < world.size_of("src") / 20, "{added}");
}

#[test]
fn an_archive_is_begun_again_only_for_a_stream_that_can_be_unpacked() {
    let world = World::new();
    let text = prose(1, 400 * KIB);
    let packed = gzip(&text, "-6");
    world.write("plain", noise(1, 5 * MIB));
    world.sh("mkdir src; tar -cf plain.tar plain");
    let tar = world.read("plain.tar");
    // Returns whether the file is unpacked, and how much more than all of it has been read.
    let back_up = |name: &str, file: &[u8]| {
        world.write(format!("src/{name}"), file);
        let summary = world.json(&format!("backup src/{name} --unpack '*' --force"));
        assert!(world.ok(&format!("dump latest src/{name}")).stdout == file, "{name}");
        (unpacked_count(&summary) == 1, number(&summary["bytes_read"]) as usize - file.len())
    };
    let with = |offset: usize, stream: &[u8]| [&tar[..offset], stream, &tar[offset..]].concat();

    assert_eq!(back_up("plain", &tar), (false, 0));
    assert_eq!(back_up("damaged", &with(2 * MIB, &packed[..99])), (false, 0));
    assert_eq!(back_up("early", &with(KIB, &packed)), (true, 0));
    assert_eq!(back_up("at-end-of-block", &with(3 * MIB - 512, &packed)), (true, 2 * MIB));
    let late = with(4 * MIB + KIB, &packed);
    assert_eq!(back_up("late", &late), (true, 4 * MIB));
    assert_eq!(back_up("late", &late), (true, 0));

    // Its streams count only after its header, which is in an earlier block.
    let dump = pg_dump(&[packed], 4096);
    let header = pg_dump(&[], 1);
    let apart = [&header[..], &tar, &dump[5..]].concat();
    assert_eq!(back_up("dump", &apart), (true, 5 * MIB));

    // What was read twice has been stored once.
    assert!(world.size_of("repo") < 6 * MIB as u64);
    world.ok("check --read-data");
}

#[test]
fn every_level_of_gzip_needs_only_a_small_recipe() {
    let world = World::new();
    let text = [prose(1, 1100 * KIB), noise(1, 100 * KIB), vec![0; 100 * KIB]].concat();
    world.write("src/0.gz", gzip(&text, "-6"));
    world.ok(BACKUP);
    for flag in ["-1", "-2", "-3", "-4", "-5", "-7", "-8", "-9", "--rsyncable"] {
        world.write(format!("src/{flag}.gz"), gzip(&text, flag));
        settle();
        let summary = world.json(BACKUP);
        let size = world.size_of(&format!("src/{flag}.gz"));
        assert!(number(&summary["bytes_stored"]) < size / 20, "{flag}: {summary}");
    }
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn what_other_compressors_make_is_stored_as_it_is() {
    if !["pigz", "libdeflate-gzip", "xz"].into_iter().all(requires_program) {
        return;
    }
    let world = World::new();
    world.write("text", prose(1, 1500 * KIB));
    world.sh("mkdir src; libdeflate-gzip <text >src/other.gz; xz -0 <text >src/text.xz");
    world.sh("head -c 20k text | pigz -11 >src/zopfli.gz; tar -cf src/plain.tar text src/other.gz");
    world.write("src/empty.gz", "");
    assert_eq!(unpacked_count(&world.json(BACKUP)), 0);
    let as_they_are = world.json("backup src --force --skip-if-unchanged");
    assert!(as_they_are["snapshot_id"].is_null());
    assert_eq!(world.ok("dump latest src/other.gz --unpacked").stdout, world.read("text"));
    world.run("dump latest src/text.xz --unpacked").exits(1).says("no gzip file");

    // A stream that cannot be unpacked does not keep those beside it from being so.
    world.sh("pigz <text >src/pigz.gz; cat src/zopfli.gz src/pigz.gz src/other.gz >mixed");
    world.sh("tar -cf src/mixed.tar mixed");
    let summary = world.json(BACKUP);
    assert_eq!(unpacked_count(&summary), 2);
    assert!(number(&summary["bytes_new"]) < 200 * KIB as u64, "{summary}");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn cut_flipped_and_joined_streams_come_back_as_they_were() {
    let world = World::new();
    let mut random = SplitMix(1);
    let long = gzip(&prose(1, 2200 * KIB), "-1");
    let short = gzip(&prose(2, 30 * KIB), "-6");
    let wholes = [short.clone(), zip_member(&short), pg_dump(std::slice::from_ref(&short), 1000)];
    for number in 0..90 {
        let mut bytes = if number < 6 { long.clone() } else { wholes[random.below(3)].clone() };
        let at = random.below(bytes.len());
        match number % 3 {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << random.below(8),
            _ => drop(bytes.splice(at..at, wholes[random.below(3)].clone())),
        }
        if random.below(2) == 0 {
            bytes.extend(&wholes[random.below(3)]);
        }
        world.write(format!("src/{number}"), bytes);
    }
    let summary = world.ok(&format!("{BACKUP} --json"));
    assert!((20..90).contains(&unpacked_count(&summary.json())), "{}", summary.out());
    world.assert_restores("latest", &world.manifest("src"));
    world.ok("check --read-data");
}

#[test]
fn a_stream_that_changes_its_compressor_midway_keeps_its_end_as_it_is() {
    if !requires_program("python3") {
        return;
    }
    let world = World::new();
    world.write("text", prose(1, 1100 * KIB));
    let script = "import zlib
text = open('text', 'rb').read()
stream = b''
for strategy in 0, zlib.Z_HUFFMAN_ONLY, zlib.Z_HUFFMAN_ONLY, 0:
    packer = zlib.compressobj(1, wbits=-15, strategy=strategy)
    stream += packer.compress(text) + packer.flush(zlib.Z_SYNC_FLUSH)
trailer = zlib.crc32(4 * text).to_bytes(4, 'little') + (4 * len(text)).to_bytes(4, 'little')
open('src', 'wb').write(b'\\x1f\\x8b\\x08' + bytes(7) + stream + b'\\x03\\0' + trailer)";
    world.write("make.py", script);
    world.sh("python3 make.py");
    assert_eq!(unpacked_count(&world.json(BACKUP)), 1);
    assert!(number(&world.json("stats")["unpacked_bytes"]) < 4 * 1000 * KIB as u64);
    assert!(world.ok("dump latest src").stdout == world.read("src"));
    assert!(world.ok("dump latest src --unpacked").stdout == world.read("text").repeat(4));
}

#[test]
fn dump_gives_the_plain_content_only_where_gunzip_would() {
    let world = World::new();
    let text = prose(1, 50 * KIB);
    let whole = gzip(&text, "-6");
    let mut wrong_sum = whole.clone();
    wrong_sum[whole.len() - 6] ^= 1;
    world.write("src/twice", whole.repeat(2));
    world.write("src/padded", [&whole[..], &[0; 700]].concat());
    world.write("src/wrong-sum", wrong_sum);
    world.write("src/cut", &whole[..whole.len() - 3]);
    world.write("src/followed", [&whole[..], b"junk"].concat());
    world.write("src/zip", zip_member(&whole));
    // Sixteen stored blocks fill a segment, and the last block never comes.
    let stored_block = [&b"\0\xff\xff\0\0"[..], &[7; 0xffff]].concat();
    world.write("src/cut-at-segment", [&whole[..10], &stored_block.repeat(16)].concat());
    assert_eq!(unpacked_count(&world.json(BACKUP)), 7);
    assert!(world.ok("dump latest src/twice --unpacked").stdout == text.repeat(2));
    assert!(world.ok("dump latest src/padded --unpacked").stdout == text);
    for (name, cause) in [
        ("wrong-sum", "damaged"),
        ("cut", "cut short"),
        ("cut-at-segment", "cut short"),
        ("followed", "other data"),
        ("zip", "no gzip"),
    ] {
        world.run(&format!("dump latest src/{name} --unpacked")).exits(1).says(cause);
    }
    world.run("dump latest src --unpacked").exits(2);
}

#[test]
fn a_small_file_of_zeros_is_unpacked_only_up_to_the_limit() {
    let world = World::new();
    world.write("src/bomb.gz", gzip(&vec![0; 8 * MIB], "-6").repeat(20));
    world.ok(BACKUP);
    let limit = 66 * MIB as u64 + 101 * world.size_of("src");
    assert!((60 * MIB as u64..limit).contains(&number(&world.json("stats")["unpacked_bytes"])));
    assert!(world.ok("dump latest src/bomb.gz").stdout == world.read("src/bomb.gz"));
}

/// Work that grows with the square of this file's size would outlast the test's patience.
#[test]
fn a_flood_of_false_streams_is_quickly_passed() {
    let world = World::new();
    world.write(
        "src",
        [&pg_dump(&[], 1)[..], &b"\0\x03\0\0\0\x78\x9c\x07".repeat(150_000)].concat(),
    );
    assert_eq!(unpacked_count(&world.json(BACKUP)), 0);
    assert!(world.ok("dump latest src").stdout == world.read("src"));
}

#[test]
fn patterns_choose_files_folders_and_streams() {
    let world = World::new().with("SEQBAK_CONFIG", "config.toml");
    let file = gzip(&prose(1, KIB), "-6");
    for name in ["a.gz", "b.jar", "dumps/deep/c", "dumps/d.not"] {
        world.write(format!("src/{name}"), &file);
    }
    world.write("config.toml", "[profiles.default]\n[profiles.p]\nunpack = ['*.gz', 'dumps/']");
    world.ok("init --no-encryption --format 3");
    for (flags, count) in [
        ("", 0),
        ("--unpack '*.gz'", 1),
        ("-P p", 3),
        ("-P p --unpack '!*.not'", 2),
        (&format!("--unpack {}", world.path("src").display()), 4),
        ("--unpack db --command 'db/x=cat src/a.gz' --command 'y=cat src/a.gz'", 1),
    ] {
        assert_eq!(
            unpacked_count(&world.json(&format!("backup src --force {flags}"))),
            count,
            "{flags}"
        );
    }
    let stream = "$SEQBAK backup --stdin --unpack '*' --skip-if-unchanged --json <src/a.gz";
    assert_eq!(unpacked_count(&world.sh(stream).json()), 1);
    assert!(world.sh(stream).json()["snapshot_id"].is_null());
    assert_eq!(world.ok("dump latest stdin").stdout, file);

    let failing = "backup src --unpack '*' --command 'a=cat src/a.gz; false' --command 'b=echo b'";
    world.run(failing).exits(3);
    assert_eq!(world.ok("dump latest b").out(), "b\n");
}

#[test]
fn init_and_a_dry_run_heed_the_unpack_of_a_profile() {
    let mut world = World::new().with("SEQBAK_CONFIG", "config.toml");
    world.unset("SEQBAK_REPOSITORY");
    world.write("src/a.gz", gzip(b"content", "-6"));
    let here = "repository = 'here'\nsources = ['src']\nunpack = ['*.gz']\ncopy-to = ['far']";
    let far = "repository = 'far'\nunpack = ['*.gz']";
    world.write("config.toml", format!("[profiles.here]\n{here}\n[profiles.far]\n{far}"));
    assert_eq!(world.json("init --no-encryption -P here")["format_version"], 3);
    assert_eq!(world.json("init --no-encryption -P far --format 2")["format_version"], 2);

    for line in ["run here --dry-run", "run here"] {
        let ran = world.run(line).exits(1).says("unpacking needs format 3");
        assert!(!ran.err.contains("stored there as they were"), "{}", ran.err);
    }
    world.ok("upgrade --format 3 -P far");
    world.ok("run here");
}

#[test]
fn a_file_that_grows_or_hides_its_size_is_saved_as_any_other() {
    let world = World::new();
    let Some(share) = Share::new(&world, Quirk::HalfSizes) else { return };
    let file = gzip(&prose(1, 100 * KIB), "-6").repeat(4);
    world.write("back/longer.gz", &file);
    world.ok("backup share --unpack '*'");
    assert!(world.ok("dump latest share/longer.gz").stdout == file);

    share.set(Quirk::None);
    share.during_each_read(world.write("back/log.gz", &file), |mut log| {
        log.seek(SeekFrom::End(0)).unwrap();
        log.write_all(&gzip(b"a line", "-6")).unwrap();
    });
    assert_eq!(unpacked_count(&world.json("backup share/log.gz --unpack '*'")), 1);
    let saved = world.ok("dump latest share/log.gz").stdout;
    assert!(saved.len() >= file.len() && world.read("back/log.gz").starts_with(&saved));
}
