//! Back up, restore and report savings.

use seqbak::chunker::Kernel;
use seqbak::internal::{LocalStore, content_name};

use crate::support::*;

fn sample(world: &World) {
    world.write("src/ledger.txt", prose(1, 3 * MIB));
    world.write("src/sub/copy.txt", prose(1, 3 * MIB));
    world.write("src/sub/noise", noise(2, 300 * KIB));
    world.write("src/empty", "");
    world.sh("mkdir src/hollow; ln -s sub/noise src/link; ln -s /nowhere src/dangling; chmod 751 src/sub");
}

#[test]
fn the_local_store_conforms() {
    conformance::run(&LocalStore::new(World::new().path("a/repo")));
}

#[test]
fn every_kind_of_repository_round_trips() {
    for (world, init, backup) in [
        (World::encrypted(), "", ""),
        (World::encrypted(), "--hash sha256 --chunk-size 4K", "--compression 9"),
        (
            World::new(),
            "--no-encryption --mode decreasing --no-fallback",
            "--compression off --threads 1",
        ),
        (
            World::new(),
            "--no-encryption --hash sha256 --chunk-size 1M",
            "--no-extra-verify --threads 7",
        ),
        (
            World::new(),
            "--no-encryption --min-size 32 --max-size 128 --seq-length 3 --skip-size 0",
            "",
        ),
    ] {
        sample(&world);
        world.ok(&format!("init {init}"));
        let summary = world.json(&format!("backup src {backup}"));
        assert_eq!(number(&summary["total_bytes"]), (6 * MIB + 300 * KIB) as u64);
        assert!(number(&summary["bytes_new"]) <= (3 * MIB + 300 * KIB) as u64, "{summary}");
        world.assert_restores("latest", &world.manifest("src"));
        world.ok("check --read-data");
    }
}

#[test]
fn reports_agree_with_the_disk() {
    let world = World::encrypted();
    sample(&world);
    world.ok("init");
    let empty = world.size_of("repo");
    let first = world.json("backup src");
    assert_eq!(number(&first["bytes_stored"]), world.size_of("repo") - empty);
    assert_eq!((number(&first["files_new"]), number(&first["errors"])), (4, 0));
    assert_eq!(first["kernel"], Kernel::best().name());
    world.write("src/more", noise(3, 100 * KIB));
    world.ok("backup src").says("after deduplication").says("after compression");

    let stats = world.json("stats");
    let unique = (3 * MIB + 400 * KIB) as u64;
    let total = 2 * number(&first["total_bytes"]) + 100 * KIB as u64;
    assert_eq!(
        [&stats["snapshots"], &stats["total_bytes"], &stats["unique_bytes"]].map(number),
        [2, total, unique]
    );
    assert_eq!(number(&stats["stored_bytes"]), world.size_of("repo"));
    assert_eq!(number(&stats["mean_chunk_size"]), unique / number(&stats["chunks"]));
    assert!(
        (stats["dedup_savings"].as_f64().unwrap() - (1.0 - unique as f64 / total as f64)).abs()
            < 1e-9
    );
    assert!(stats["total_savings"].as_f64() > stats["dedup_savings"].as_f64());
    assert_eq!(number(&stats["by_snapshot"][1]["added_bytes"]), 100 * KIB as u64);
    assert_eq!(
        world.json(&format!("stats {}", first["snapshot_id"]))["unique_bytes"],
        first["bytes_new"]
    );
    world.ok("stats").says("by deduplication").says("by compression");

    let restored = world.json("restore latest -t out");
    assert_eq!(number(&restored["files_restored"]), 5);
    assert!(
        (400 * KIB as u64..world.size_of("repo")).contains(&number(&restored["bytes_fetched"]))
    );
}

#[test]
fn unchanged_files_are_not_read() {
    let world = World::new();
    sample(&world);
    settle();
    world.ok("backup src");
    let packs = world.packs();
    let again = world.json("backup src");
    assert_eq!(
        [&again["files_unmodified"], &again["bytes_read"], &again["bytes_new"]].map(number),
        [4, 0, 0]
    );
    assert_eq!(world.packs(), packs);
    let forced = world.json("backup src --force");
    assert_eq!((&forced["bytes_read"], number(&forced["bytes_new"])), (&forced["total_bytes"], 0));
}

#[test]
fn an_insertion_stores_little() {
    let world = World::new();
    let mut image = noise(1, 40 * MIB);
    world.write("src/image", &image);
    world.ok("backup src");
    image.splice(20 * MIB..20 * MIB, *b"a few more bytes");
    world.write("src/image", &image);
    let second = world.json("backup src");
    assert_eq!(number(&second["files_changed"]), 1);
    assert!(number(&second["bytes_new"]) < MIB as u64, "{second}");
    // The whole list of its 3,000 chunks would be over 100 KiB.
    assert!(number(&second["bytes_stored"]) < 10 * KIB as u64, "{second}");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_large_folder_is_paged() {
    let world = World::new();
    for n in 0..5000 {
        world.write(format!("src/file-{n}"), n.to_string());
    }
    let first = world.json("backup src");
    world.write("src/file-2500x", "new");
    let second = world.json("backup src");
    assert!(
        20 * number(&second["bytes_stored"]) < number(&first["bytes_stored"]),
        "{first} {second}"
    );
    for n in [0, 1, 999, 2500, 4999] {
        assert_eq!(world.ok(&format!("dump latest /src/file-{n}")).out(), n.to_string());
    }
    world.run("dump latest /src/file-2500a").exits(1).says("has no");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn all_kernels_share_their_chunks() {
    let world = World::new();
    sample(&world);
    world.ok("backup src --kernel scalar");
    for kernel in Kernel::available() {
        let again =
            Ran::of(world.command("backup src --force --json").env("SEQBAK_KERNEL", kernel.name()))
                .exits(0)
                .json();
        assert_eq!(
            (again["kernel"].as_str(), number(&again["bytes_new"])),
            (Some(kernel.name()), 0)
        );
    }
}

#[test]
fn encryption_hides_names_and_content_and_files_are_named_by_their_hash() {
    let world = World::encrypted();
    world.write("src/telltale-name", "telltale content ".repeat(50));
    world
        .ok("backup src --compression off --tag telltale --host telltale")
        .says("created an encrypted repository");
    for path in world.files("repo").into_iter().chain(world.files("cache")) {
        let bytes = std::fs::read(&path).unwrap();
        assert!(!bytes.windows(8).any(|window| window == b"telltale"), "{path:?}");
        let has_other_name =
            path.ends_with("config") || path.starts_with(world.path("repo/labels"));
        if path.starts_with(world.path("repo")) && !has_other_name {
            assert!(path.ends_with(hex::encode(content_name(&bytes))), "{path:?}");
        }
    }
}

#[test]
fn snapshots_are_listed_oldest_first_and_chosen_by_filters() {
    let world = World::new();
    world.write("a/f", "a");
    world.write("b/f", "b");
    let newer = world.backup("a --host one --tag x,y --time 2020-02-03T04:05:06+01:00");
    let older = world.backup("b --host two --tag x --time '2019-01-01 00:00:00'");
    let listed = world.json("snapshots");
    assert_eq!(
        (&listed[0]["id"], &listed[1]["id"]),
        (&older.clone().into(), &newer.clone().into())
    );
    assert_eq!(
        (&listed[1]["time"], &listed[1]["hostname"]),
        (&"2020-02-03T03:05:06Z".into(), &"one".into())
    );
    assert_eq!(listed[1]["tags"], serde_json::json!(["x", "y"]));
    assert_eq!(listed[1]["paths"], serde_json::json!([world.path("a")]));
    for (filter, id) in [
        ("", &newer),
        ("--host two", &older),
        ("--tag x,y", &newer),
        ("--path b", &older),
        ("--path /b", &older),
    ] {
        assert_eq!(
            world.json(&format!("restore latest -n -t out {filter}"))["snapshot_id"],
            **id,
            "{filter}"
        );
    }
    assert_eq!(world.json(&format!("restore {} -n -t out", &older[..6]))["snapshot_id"], older);
}

#[test]
fn quiet_runs_print_nothing_and_closed_pipes_are_no_error() {
    let world = World::new();
    for n in 0..3000 {
        world.write(format!("src/{n:0100}"), "");
    }
    world.ok("-q init --no-encryption").says("unencrypted");
    for line in [
        "backup src",
        "restore latest -t out",
        "check",
        "forget -l 1 --prune",
        "repair",
        "unlock",
        "tag --add a",
    ] {
        let ran = world.ok(&format!("-q {line}"));
        assert_eq!((ran.out(), ran.err), Default::default(), "{line}");
    }
    let ran = world.sh("{ $SEQBAK ls latest; echo $? >code; } | head -1");
    assert_eq!(
        (ran.out(), ran.err, world.read("code")),
        ("/src\n".into(), String::new(), b"0\n".into())
    );
    world.shell("$SEQBAK snapshots >/dev/full").exits(1).says("cannot write the output");
}

#[test]
fn a_dry_run_writes_nothing() {
    let world = World::new();
    sample(&world);
    let dry = world.json("backup src --dry-run");
    assert!(dry["snapshot_id"].is_null() && !world.has("repo") && !world.has("cache"));
    assert_eq!(world.json("backup src")["bytes_new"], dry["bytes_new"]);
    world.write("src/more", noise(9, MIB));
    let before = world.manifest("repo");
    assert_eq!(number(&world.json("backup src -n")["bytes_new"]), MIB as u64);
    assert_same(&world.manifest("repo"), &before);
    assert_eq!(number(&world.json("backup src")["bytes_new"]), MIB as u64);
}

#[test]
fn the_readme_example_saves_space_and_runs_twice() {
    let world = World::new();
    let top = env!("CARGO_MANIFEST_DIR");
    let readme = std::fs::read_to_string(format!("{top}/README.md")).unwrap();
    let line =
        readme.lines().find_map(|line| line.strip_prefix("cargo run --release -- ")).unwrap();
    world.sh(&format!("cp -R '{top}/fixtures' ."));
    let first = world.json(line);
    assert!(2 * number(&first["bytes_new"]) < number(&first["total_bytes"]), "{first}");
    assert!(2 * number(&first["bytes_stored"]) < number(&first["bytes_new"]), "{first}");
    assert_eq!(number(&world.json(line)["bytes_new"]), 0);
}
