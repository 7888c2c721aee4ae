//! `rewrite` takes out what it is asked to, and nothing else.

use serde_json::Value;

use crate::support::*;

const SECRET: &[u8] = b"the password of the payroll server is swordfish";

fn listed(world: &World, snapshot: &str) -> Vec<String> {
    let entries = world.json(&format!("ls {snapshot}"));
    entries.as_array().unwrap().iter().map(|entry| entry["path"].as_str().unwrap().into()).collect()
}

fn repository_holds(world: &World, text: &[u8]) -> bool {
    let has_text = |bytes: Vec<u8>| bytes.windows(text.len()).any(|window| window == text);
    world.files("repo").iter().any(|file| has_text(world.read(file)))
}

fn snapshots(world: &World) -> Vec<Value> {
    world.json("snapshots").as_array().unwrap().clone()
}

fn with_three_nights() -> World {
    let world = World::new();
    world.write("src/docs/letter", "dear reader");
    for night in 0..3 {
        world.write(format!("src/docs/night-{night}"), noise(night, 50 * KIB));
        world.write("src/videos/raw/film", noise(10 + night, MIB));
        world.ok(&format!("backup src --tag nightly --time 2020-01-0{}T00:00:00Z", night + 1));
    }
    world
}

#[test]
fn a_folder_leaves_all_snapshots_and_the_forecast_holds() {
    let world = with_three_nights();
    let before = snapshots(&world);
    let size_before = world.size_of("repo");
    let packs = world.manifest("repo");
    world
        .ok("rewrite -e videos -n")
        .says("1.0 MiB  /src/videos/")
        .says("would rewrite 3 snapshots");
    let forecast = number(&world.json("rewrite -e videos --forget -n")["bytes_to_free"]);
    assert_same(&world.manifest("repo"), &packs);

    let report = world.json("rewrite --exclude videos --forget");
    assert_eq!(number(&report["rewritten"][0]["bytes_excluded"]) as usize, MIB);
    let after = snapshots(&world);
    assert_eq!(after.len(), 3);
    for (night, (old, new)) in before.iter().zip(&after).enumerate() {
        for field in ["time", "hostname", "username", "paths", "tags"] {
            assert_eq!(old[field], new[field]);
        }
        assert_eq!(report["rewritten"][night]["new_id"], new["id"]);
        assert_eq!(number(&new["files"]) as usize, 2 + night);
        assert_eq!(number(&new["total_bytes"]) as usize, 11 + (night + 1) * 50 * KIB);
    }
    world.ok("prune --max-unused 0");
    let freed = size_before - world.size_of("repo");
    assert!(forecast.abs_diff(freed) < freed / 20, "{forecast} against {freed}");
    world.ok("check --read-data");

    let mut expected = world.manifest("src");
    expected.retain(|path, _| !path.starts_with("videos"));
    world.assert_restores("latest", &expected);
    world.ok("rewrite -e videos --forget").says("nothing matches in 3 snapshots");
}

#[test]
fn originals_stay_until_it_is_run_with_forget() {
    let world = with_three_nights();
    let originals = world.snapshot_ids();
    for _ in 0..2 {
        world.ok("rewrite -e videos").says("the originals stay");
        assert_eq!(world.snapshot_ids().len(), 6);
    }
    assert_eq!(world.json("snapshots latest")[0]["id"], *originals[2]);
    assert!(!listed(&world, "latest --tag rewrite").contains(&"/src/videos".into()));
    let kept = world.json("forget --keep-daily 3 -n")["kept"].clone();
    assert!(
        kept.as_array().unwrap().iter().all(|each| each["tags"].as_array().unwrap().len() == 1)
    );

    world.ok("rewrite -e videos --forget");
    let left = snapshots(&world);
    assert_eq!(left.len(), 3);
    assert!(left.iter().all(|snapshot| snapshot["tags"].as_array().unwrap().len() == 1));
}

#[test]
fn a_run_that_stopped_before_forgetting_is_finished_by_the_next() {
    let world = with_three_nights();
    world.sh("cp -a repo/snapshots originals");
    world.ok("rewrite -e videos --forget");
    let rewritten = world.snapshot_ids();
    world.sh("cp -a originals/* repo/snapshots");
    world.ok("rewrite -e videos --forget");
    assert_eq!(world.snapshot_ids(), rewritten);
}

#[test]
fn a_secret_is_nowhere_after_a_thorough_prune_even_if_it_was_a_base() {
    let world = World::new();
    let data = noise(1, MIB);
    world.write("src/dump-1", [&data[..MIB / 2], SECRET, &data[MIB / 2..]].concat());
    world.write("src/other", "stays");
    world.ok("backup src --compression off");
    world.write("src/dump-2", edited_all_over(&data, 2));
    let second = world.json("backup src --compression off");
    assert!(number(&second["bytes_saved_by_deltas"]) as usize > MIB / 2);

    world.ok("rewrite -e dump-1 --forget");
    assert!(repository_holds(&world, SECRET));
    world.ok("prune --max-unused 0");
    assert!(!repository_holds(&world, SECRET));
    assert!(!repository_holds(&world, b"dump-1"));
    assert!(world.ok("dump latest /src/dump-2").stdout == world.read("src/dump-2"));
}

#[test]
fn the_flags_mean_what_they_mean_to_a_backup() {
    let world = World::new();
    for name in ["a.LOG", "keep.log", "x.log", "build/out/o", "lib/build/out/o", "tmp/t", "s/.skip"]
    {
        world.write(format!("src/{name}"), name);
    }
    world.write("src/s/skipped", "");
    world.write("src/large", noise(1, 200 * KIB));
    world.write("src/cache/CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
    world.write("src/cache/cached", "");
    world.write("src/false/CACHEDIR.TAG", "Signature: none");
    world.write("src/false/kept", "");
    for number in 0..400 {
        world.write(format!("src/many/{number}.{}", ["log", "txt"][number % 2]), "");
    }
    world.sh("ln src/x.log src/z-linked; ln -s x.log src/link");
    world.write("patterns", "*.log\n!keep.log\n");
    let absolute = format!("-e {}", world.path("src/tmp").display());
    for flags in [
        "--exclude-file patterns",
        "--iexclude *.log",
        "-e build/out",
        &absolute,
        "-e /src/lib/ -e link",
        "--exclude-caches --exclude-if-present .skip",
        "--exclude-larger-than 100K",
    ] {
        let whole = world.backup("src");
        let direct = world.backup(&format!("src {flags}"));
        let report = world.json(&format!("rewrite {whole} {flags} --forget"));
        let rewritten = report["rewritten"][0]["new_id"].as_str().unwrap();
        assert_eq!(listed(&world, rewritten), listed(&world, &direct), "{flags}");
        let records = world.json(&format!("snapshots {rewritten} {direct}"));
        for field in ["files", "total_bytes"] {
            assert_eq!(records[0][field], records[1][field], "{flags}");
        }
        world.remove("out");
        world.ok(&format!("restore {rewritten} -t out"));
        assert_eq!(world.read("out/src/z-linked"), b"x.log");
    }
}

#[test]
fn a_source_goes_only_by_its_absolute_path_and_never_the_last_one() {
    let world = World::new();
    world.write("cache/app/data", "precious");
    world.write("src/file", "text");
    let original = world.backup("cache/app src");
    world.ok("rewrite -e cache --forget").says("/cache matches, but stays");
    world.run("rewrite -e '*' --forget").exits(1).says("no file would be left");
    assert_eq!(world.snapshot_ids(), [original]);

    world.ok(&format!("rewrite -e {} --forget", world.path("cache").display()));
    assert_eq!(listed(&world, "latest"), ["/src", "/src/file"]);
    assert_eq!(number(&world.json("backup cache/app src")["files_new"]), 1);
}

#[test]
fn restore_with_delete_spares_what_was_taken_out() {
    let world = with_three_nights();
    world.ok("rewrite -e videos --forget");
    world.write("src/docs/stray", "");
    world.ok("restore latest -t . --delete");
    assert!(world.has("src/videos/raw/film") && !world.has("src/docs/stray"));
}

#[test]
fn filters_and_profiles_limit_it_and_a_profile_adds_no_excludes() {
    let world = with_three_nights();
    world.ok("backup src --host other");
    world.write(
        "config.toml",
        "[profiles.p]\nsources = 'src'\ntags = 'nightly'\nexclude = 'letter'",
    );
    let rewritten = |line: &str| world.json(line)["rewritten"].as_array().unwrap().len();
    assert_eq!(rewritten("rewrite -n -e videos"), 4);
    assert_eq!(rewritten("rewrite -n -e videos --host other"), 1);
    assert_eq!(rewritten("rewrite -n -e night-2 --tag nightly"), 1);
    assert_eq!(rewritten("rewrite -e videos --forget --config config.toml --profile p"), 3);
    assert!(listed(&world, "latest --tag nightly").contains(&"/src/docs/letter".into()));

    world.run("rewrite --forget").exits(2).says("say what to take out");
    world.run("rewrite -e '' --forget").exits(2).says("a pattern is empty");
    world.run("rewrite -e a -x").exits(2).says("--one-file-system");
}

#[test]
fn a_copy_tells_a_rewritten_snapshot_from_its_original_and_knows_one_that_lost_the_same() {
    let world = with_three_nights();
    world.ok("init -r second --no-encryption");
    world.ok("copy -r second --from-repo repo");
    world.ok("rewrite -e videos --forget");
    assert_eq!(
        world.json("copy -r second --from-repo repo")["copied"].as_array().unwrap().len(),
        3
    );
    world.ok("rewrite -r second -e videos --forget");
    assert_eq!(world.json("snapshots -r second").as_array().unwrap().len(), 3);
    assert_eq!(number(&world.json("copy -r second --from-repo repo")["already_there"]), 3);

    world.ok("rewrite -e letter --forget");
    world.ok("rewrite -r second -e /src/docs/letter --forget");
    assert_eq!(number(&world.json("copy -r second --from-repo repo")["already_there"]), 3);
    world.ok("rewrite -e night-2 --forget");
    world.ok("rewrite -r second -e night-1 --forget");
    assert_eq!(number(&world.json("copy -r second --from-repo repo")["already_there"]), 1);
}

#[test]
fn a_lost_file_can_be_taken_out_but_an_unreadable_tree_is_left_alone() {
    let world = World::new();
    world.write("src/kept", "kept");
    world.write("src/other", "other");
    world.ok("backup src");
    world.write("src/lost", noise(1, MIB));
    world.ok("backup src");
    std::fs::remove_file(&world.packs()[0]).unwrap();
    world.ok("rewrite -e other --forget").says("may be damaged");
    world.ok("rewrite -e lost --forget");
    world.ok("check --read-data");

    let ids = world.snapshot_ids();
    for pack in world.packs_of(seqbak::internal::PackKind::Tree) {
        flip(&pack, 40);
    }
    world.run("rewrite -e kept --forget").exits(1).says("was left as it is");
    assert_eq!(world.snapshot_ids(), ids);
}

#[test]
fn snapshots_beside_their_originals_cost_keep_last_no_history() {
    let world = World::new();
    for name in ["kept", "secret", "other"] {
        world.write(format!("src/{name}"), name);
    }
    let originals = [1, 2, 3].map(|day| world.backup(&format!("src --time 2026-01-0{day}")));
    world.ok("rewrite -e secret");
    world.ok("rewrite -e other");
    assert_eq!(world.snapshot_ids().len(), 12);
    world.ok("forget --keep-last 3").says("removed 0 snapshots");
    world.ok("forget --keep-last 2").says("removed 4 snapshots");
    world.ok("forget --keep-daily 2");
    assert_eq!(world.snapshot_ids(), originals[1..]);
}
