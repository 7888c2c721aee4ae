//! To every command, an unpacked file is its original bytes.

use std::os::unix::fs::FileExt;

use rustix::process::Signal;
use seqbak::internal::{
    Body, ChunkKind, Content, Entry, Extent, Node, PackKind, Segment, TreeReader, find_path,
};

use crate::support::forger::{ForgedFrame, ForgedPiece, Forger};
use crate::support::share::{Quirk, Share};
use crate::support::*;

const BACKUP: &str = "backup src --unpack '*.gz'";

/// It has three segments.
fn dump_of(night: u64) -> Vec<u8> {
    gzip(&[prose(night, 50), edited(&prose(0, 2200 * KIB), night, 20)].concat(), "-4")
}

/// Backs up the dump of this night, and returns the snapshot's id.
fn night(world: &World, night: u64) -> String {
    world.write("src/db.gz", dump_of(night));
    world.backup("src --unpack '*.gz'")
}

#[test]
fn every_reader_gives_the_original() {
    let world = World::encrypted();
    world.write("src/db.gz", dump_of(1));
    world.write("src/small.gz", gzip(b"small", "-6"));
    world.sh("ln src/db.gz src/link.gz; echo between >src/m");
    world.ok(BACKUP).says("after unpacking 2 files");
    let original = world.read("src/db.gz");

    assert_eq!(number(&world.json("ls latest /src/db.gz")[0]["size"]), original.len() as u64);
    assert_eq!(number(&world.json("du latest -d 0")[0]["total_bytes"]), world.size_of("src"));
    let restored = world.json("restore latest -t out --verify --sparse");
    assert!(number(&restored["bytes_fetched"]) > 100 * KIB as u64);
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
    world
        .sh("mkdir untarred; $SEQBAK dump latest src | tar -xC untarred; diff -r src untarred/src");
    assert_eq!(world.ok("diff latest --live").out(), "");
    flip(&world.path("src/db.gz"), original.len() as u64 - 1);
    assert_eq!(world.ok("diff latest --live").lines(), ["M /src/db.gz", "M /src/link.gz"]);

    if requires_fuse() {
        let mount = Mounted::start(&world, "");
        let file = std::fs::File::open(world.path("mnt/latest/src/db.gz")).unwrap();
        for offset in [original.len() - 5000, original.len() / 2, 17] {
            let mut bytes = [0; 5000];
            file.read_exact_at(&mut bytes, offset as u64).unwrap();
            assert!(bytes == original[offset..][..5000]);
        }
        drop(file);
        world.sh("diff -r out/src mnt/latest/src");
        mount.stop(Signal::INT).exits(130);
    }
}

#[test]
fn a_file_is_the_same_whether_or_not_it_is_unpacked() {
    let world = World::new();
    world.ok("init --no-encryption --format 3");
    world.write("src/db.gz", dump_of(1));
    let as_it_is = world.backup("src");
    let unpacked = world.backup("src --force --unpack '*'");
    assert_eq!(world.ok(&format!("diff {as_it_is} {unpacked}")).out(), "");
    assert_eq!(world.ok(&format!("diff {unpacked} {as_it_is}")).out(), "");
    assert_eq!(world.json("find db.gz").as_array().unwrap().len(), 1);
    flip(&world.path("src/db.gz"), len(&world.path("src/db.gz")) - 1);
    world.ok("backup src");
    assert_eq!(world.ok(&format!("diff {unpacked} latest")).lines(), ["M /src/db.gz"]);
}

#[test]
fn a_restore_in_place_or_to_a_device_writes_only_the_segments_that_differ() {
    let world = World::new();
    night(&world, 1);
    let original = world.read("src/db.gz");
    flip(&world.path("src/db.gz"), 100);
    let written = number(&world.json("restore latest -t . --in-place")["bytes_written"]);
    assert!(world.read("src/db.gz") == original && written < original.len() as u64 / 2);

    world.write("disk", vec![7; 2 * MIB]);
    if let Some(device) = LoopDevice::new(&world, "disk") {
        world.ok(&format!("restore latest:/src/db.gz --to-device {} --verify", device.0));
        assert!(world.read(&device.0).starts_with(&original));
    }

    // Nothing is overwritten if a chunk is known to be gone.
    std::fs::remove_file(&world.packs_of(PackKind::Data)[0]).unwrap();
    world.write("src/db.gz", "the only copy of something");
    world.run("restore latest -t . --in-place").exits(1);
    assert_eq!(world.read("src/db.gz"), b"the only copy of something");
}

#[test]
fn prune_rewrite_and_stats_know_the_plain_content_and_the_recipes() {
    let world = World::new();
    world.write("src/secret.gz", gzip(b"telltale, telltale", "-6"));
    for number in 1..=3 {
        world.write("src/db.gz", dump_of(number));
        world.ok(&format!("{BACKUP} --compression off"));
    }
    let stats = world.json("stats");
    let total = number(&stats["total_bytes"]);
    assert!(number(&stats["unpacked_bytes"]).abs_diff(3 * 2200 * KIB as u64) < 2 * KIB as u64);
    let saved = total as i64 - number(&stats["stored_bytes"]) as i64;
    let estimate = stats["bytes_saved_by_unpacking"].as_i64().unwrap();
    assert!(saved.abs_diff(estimate) < total / 50, "{stats}");
    assert!(stats["dedup_savings"].as_f64().unwrap() > 0.4);
    world.ok("stats").says("by unpacking");

    world.sh("grep -r -q telltale repo");
    world.ok("rewrite --exclude secret.gz --forget");
    world.ok("forget --keep-last 1 --prune --max-unused 0");
    world.shell("grep -r -q telltale repo").exits(1);
    world.ok("check --read-data");
    assert!(world.ok("dump latest src/db.gz").stdout == dump_of(3));
}

#[test]
fn status_weighs_new_plain_content_against_all_plain_content() {
    let world = World::new();
    let rows = |count: u32| (0..count).map(|row| format!("{row}\tpaid\tshipped\n"));
    for count in [50_000, 70_000] {
        world.write("src/db.gz", gzip(rows(count).collect::<String>().as_bytes(), "-6"));
        world.ok(&format!("{BACKUP} --deltas never"));
    }
    world.ok("status --max-added 50%");
    world.run("status --max-added 20%").exits(1).says("of its 1.3 MiB are new");
}

#[test]
fn lost_recipes_are_noticed_and_the_next_backup_brings_them_back() {
    let world = World::new();
    let plain = [prose(1, 50), edited(&prose(0, 2200 * KIB), 1, 20)].concat();
    world.write("src/plain", plain);
    world.ok(BACKUP);
    let with_plain = world.packs_of(PackKind::Data);
    world.write("src/db.gz", dump_of(1));
    settle();
    let id = world.backup("src --unpack '*.gz'");
    let packs = world.packs_of(PackKind::Data);
    std::fs::remove_file(packs.iter().find(|pack| !with_plain.contains(pack)).unwrap()).unwrap();

    world.run("check").exits(1).says("/src/db.gz");
    world.run("restore latest -t out").exits(1).says("db.gz");
    assert!(world.has("out/src/plain") && !world.has("out/src/db.gz"));
    world.run("repair").exits(1);
    world.ok(BACKUP);
    world.assert_restores(&id, &world.manifest("src"));
}

/// Adds a snapshot whose only file is `/src/db.gz` of the first, with a changed first segment.
fn forge(world: &World, change: impl Fn(&mut Segment, &Segment)) -> String {
    let mut forger = Forger::new(world, 1);
    let mut snapshot = forger.snapshots().remove(0).record;
    let mut trees = TreeReader::new(&forger.repository).unwrap();
    let entry = find_path(&mut trees, &snapshot.root, b"/src/db.gz").unwrap();
    let Body::UnpackedFile(mut file) = entry.body.clone() else { panic!("it is not unpacked") };
    let mut segments = Node::load_segments(&mut trees, &file.segments.extents[0]).unwrap();
    drop(trees);
    let second = segments[1];
    change(&mut segments[0], &second);

    let mut pieces = Vec::new();
    let mut add = |node: Node| {
        let bytes = seqbak::internal::record::encode(&node).unwrap();
        let id = forger.keys.chunk_id(ChunkKind::Tree, &bytes);
        pieces.push(ForgedPiece::whole(id, bytes.clone()));
        Extent { id: Some(id), len: bytes.len() as u64 }
    };
    file.segments.extents[0].id = add(Node::Segments(segments)).id;
    let page = add(Node::Page(vec![Entry { body: Body::UnpackedFile(file), ..entry }]));
    forger.pack(PackKind::Tree, &[ForgedFrame::of(pieces)]);
    snapshot.root.body = Body::Folder(Content { level: 0, extents: vec![page] });
    forger.snapshot(&snapshot)
}

#[test]
fn a_bad_segment_gives_an_error_and_never_wrong_bytes() {
    let world = World::new();
    let genuine = night(&world, 1);
    type Change = fn(&mut Segment, &Segment);
    let changes: [(Change, &str); 6] = [
        (|first, _| first.hash[0] ^= 1, "does not match its hash"),
        (|first, _| first.plain_start += 1, "recipe does not fit"),
        (|first, second| first.recipe = second.recipe, "recipe does not fit"),
        (|first, _| first.recipe = None, "does not match its hash"),
        (|first, _| first.plain_start = 1 << 40, "past the end"),
        (|first, _| first.plain_len = u32::MAX, "out of range"),
    ];
    world.sh("cp -a repo genuine");
    for (change, cause) in changes {
        world.sh("rm -r repo; cp -a genuine repo");
        world.remove("cache");
        let id = forge(&world, change);
        assert_eq!(world.run(&format!("dump {id} db.gz")).exits(1).says(cause).stdout, b"");
        world.run(&format!("restore {id} -t out")).exits(1).says(cause);
        assert!(!world.has("out/db.gz"));
        let checked = world.run("check --read-data").exits(1).says(cause).says(&id[..8]);
        assert!(!checked.out().contains(&genuine[..8]));
    }
}

#[test]
fn copy_keeps_unpacks_or_rebuilds_as_the_target_allows() {
    let world = World::new().with("SEQBAK_KEY_FILE", "key").with("SEQBAK_FROM_KEY_FILE", "key");
    world.ok("init --format 3");
    for number in 1..=3 {
        night(&world, number);
    }
    let one_night = world.size_of("src");
    let copy = |from: &str, to: &str, format: u8, flags: &str| {
        world.ok(&format!("init -r {to} --format {format}"));
        let copied = world.ok(&format!("copy --from-repo {from} -r {to} {flags}"));
        world.assert_restores(&format!("latest -r {to}"), &world.manifest("src"));
        (copied, world.size_of(to))
    };
    assert!(copy("repo", "kept", 3, "").1 < one_night * 3 / 2);
    assert_eq!(number(&world.json("copy --from-repo repo -r kept --no-cache")["already_there"]), 3);
    let (copied, size) = copy("repo", "old", 2, "");
    copied.says("lacks format 3");
    assert!(size > one_night * 5 / 2);
    assert!(copy("old", "unpacked", 3, "--unpack '*.gz'").1 < one_night * 3 / 2);
    world.ok("check --read-data -r kept");
    world.run("copy --from-repo repo -r old --unpack '*'").exits(1).says("upgrade --format 3");
}

#[test]
fn a_copy_is_known_and_healed_whichever_way_its_files_would_be_stored_now() {
    let world = World::new();
    world.write("src/deep/same.gz", gzip(&prose(1, 20 * KIB), "-6"));
    for (source_flags, format, first_flags, later_flags) in
        [("", 3, "--unpack '*'", ""), ("", 3, "", "--unpack '*'"), ("--unpack '*'", 2, "", "")]
    {
        world.sh("rm -rf repo source cache");
        world.ok(&format!("init --no-encryption --format {format}"));
        for number in 0..2 {
            world.write("src/other.gz", gzip(&noise(number, 20 * KIB), "-6"));
            world.ok(&format!("backup src -r source {source_flags}"));
        }
        world.ok(&format!("copy --from-repo source {first_flags}"));
        world.ok("upgrade --format 3");
        let again = format!("copy --from-repo source {later_flags}");
        assert_eq!(number(&world.json(&format!("{again} --no-cache"))["already_there"]), 2);
        let back = world.json("copy --from-repo repo -r source --no-cache");
        assert_eq!(number(&back["already_there"]), 2);

        std::fs::remove_file(&world.packs_of(PackKind::Data)[0]).unwrap();
        world.ok(&again);
        world.ok("check --read-data");
        assert_eq!(world.snapshot_ids().len(), 2);
    }
}

#[test]
fn hard_links_stay_links_if_only_one_name_is_unpacked() {
    let world = World::new();
    world.write("src/m.gz", gzip(&prose(1, 20 * KIB), "-6"));
    world.sh("ln src/m.gz src/a; ln src/m.gz src/z");
    world.ok("backup src -r source");
    world.ok("init --no-encryption --format 3");
    world.ok("copy --from-repo source --unpack '*.gz'");
    world.ok("restore latest -t out");
    assert_eq!(world.sh("stat -c %h out/src/m.gz").out(), "3\n");
}

#[test]
fn a_checkpoint_keeps_plain_content_but_no_run_takes_it_for_the_files_start() {
    let world = World::new();
    let file = gzip(&hex::encode(noise(1, 10 * MIB)).into_bytes(), "-1");
    world.write("back/db.gz", &file);
    let Some(share) = Share::new(&world, Quirk::HeldReads { name: "db.gz".into(), from: 10 << 20 })
    else {
        return;
    };
    settle();
    world.ok("init --no-encryption --format 3");
    let backup = "backup share --as-path src --read-concurrency 1 --threads 2";
    let unpacking = format!("{backup} --unpack '*'");
    let run = world.start(&format!("{unpacking} --checkpoint-every 1ms"));
    let has_come_far = |it: &serde_json::Value| number(&it["bytes_done"]) > 1500 * KIB as u64;
    wait_until("the checkpoint", || world.checkpoints().iter().any(has_come_far));
    run.signal(Signal::KILL);
    share.set(Quirk::None);
    run.finish();

    world.ok("prune --max-unused 0");
    world.sh("cp -a repo twin");
    assert!(number(&world.json(&unpacking)["bytes_new"]) < 19 * MIB as u64);
    world.ok(&format!("{backup} -r twin")).says("going on from checkpoint");
    assert!(world.ok("dump latest src/db.gz -r twin").stdout == file);
    assert!(world.ok("dump latest src/db.gz").stdout == file);
}

#[test]
fn nothing_shuts_out_the_released_binary_unasked() {
    let Some(world) = World::beside_released("1.1") else { return };
    world.write("src/db.gz", gzip(b"content", "-6"));
    world.ok("init --no-encryption --format 1");
    world.ok("upgrade");
    world.ok("backup src");
    world.run(BACKUP).exits(1).says("upgrade --format 3");
    world.sh("$OLD check --read-data && $OLD backup src && $OLD prune");

    world.ok("upgrade --format 3").says("1.1 cannot open");
    world.ok("upgrade").says("already has format 3");
    world.ok(&format!("{BACKUP} --force"));
    let before = world.manifest("repo");
    for command in ["prune --max-unused 0", "repair", "backup src", "restore latest -t out"] {
        world.shell(&format!("$OLD {command}")).exits(1).says("format version 3");
    }
    assert_same(&world.manifest("repo"), &before);
}

#[test]
fn a_backup_says_that_a_server_of_the_released_binary_is_too_old_for_the_parity_of_format_3() {
    let Some(world) = World::beside_released("1.1") else { return };
    world.write("src/file", "content");
    world.ok("init --no-encryption --format 3 --parity 2%");
    let backup = "$SEQBAK backup src -r sftp://server$PWD/repo \
                  --sftp-command \"$OLD serve --append-only $PWD/repo\"";
    world.shell(backup).exits(1).says("if the server runs seqbak 1.1, update it");
    world.sh(&backup.replace("$OLD", "$SEQBAK"));
    world.ok("prune");
    assert_eq!(world.json("check --read-data")["unprotected_files"], 0);
}

#[test]
fn a_released_binary_that_read_the_config_before_the_upgrade_harms_no_unpacked_file() {
    for command in ["prune --max-unused 0", "repair", "restore latest -t out"] {
        let Some(world) = World::beside_released("1.1") else { return };
        let world = world.with("SEQBAK_PASSWORD", PASSWORD);
        world.ok("init");
        let slow_password =
            format!("touch asked; until test -e go; do sleep 0.05; done; echo {PASSWORD}");
        let script = format!("exec $OLD {command} --password-command '{slow_password}'");
        let old = Started::of(world.program("/bin/sh").args(["-c", &script]));
        wait_until("the old binary", || world.has("asked"));

        world.ok("upgrade --format 3");
        world.write("src/db.gz", gzip(b"content", "-6"));
        world.ok(BACKUP);
        let packs = world.packs();
        world.write("go", "");
        old.finish().exits(1).says("version 3");
        assert_eq!(world.packs(), packs);
        assert!(!world.has("out/src/db.gz"));
    }
}
