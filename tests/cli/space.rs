//! The figures that say where the space goes, held against what the repository really takes.

use serde_json::Value;

use crate::support::*;

#[track_caller]
fn assert_within_5_percent(estimate: u64, real: u64) {
    assert!(estimate.abs_diff(real) <= real / 20, "{estimate} against {real}");
}

#[track_caller]
fn figure(rows: &Value, path: &str, field: &str) -> u64 {
    let row = rows.as_array().unwrap().iter().find(|row| row["path"] == path);
    number(&row.unwrap_or_else(|| panic!("no {path} in {rows}"))[field])
}

fn paths(rows: &Value) -> Vec<&str> {
    rows.as_array().unwrap().iter().map(|row| row["path"].as_str().unwrap()).collect()
}

#[test]
fn du_divides_a_snapshot_among_its_paths() {
    let world = World::new();
    world.write("src/a/copy", noise(1, MIB));
    world.write("src/b/copy", noise(1, MIB));
    // These three share frames.
    world.write("src/b/log", prose(2, 3 * MIB / 2));
    world.write("src/b/photo", noise(3, 600 * KIB));
    world.write("src/small", noise(4, 100 * KIB));
    world.sh("ln -s small src/link");
    world.ok("backup src");

    let rows = world.json("du latest:/src --depth 2");
    let by_size = ["b", "b/log", "b/copy", "b/photo", "a", "a/copy", "small", "link"];
    assert_eq!(paths(&rows), by_size.map(|name| format!("/src/{name}")));
    assert_eq!(figure(&rows, "/src/b", "total_bytes") as usize, 5 * MIB / 2 + 600 * KIB);
    for (name, stored) in [("a/copy", 512), ("b/copy", 512), ("b/photo", 600), ("small", 100)] {
        let path = format!("/src/{name}");
        assert_within_5_percent(figure(&rows, &path, "stored_bytes"), stored * KIB as u64);
        assert_eq!(figure(&rows, &path, "added_bytes"), figure(&rows, &path, "stored_bytes"));
    }
    let total = world.json("du --depth 0");
    assert_within_5_percent(figure(&total, "/", "stored_bytes"), world.size_of("repo"));
    assert_eq!(paths(&world.json("du latest:src/b --sort stored"))[0], "/src/b/photo");
    assert_eq!(paths(&world.json("du latest:src/small")), ["/src/small"]);
    world.ok("du").says("  /src/\n").says(" #######       b/\n");
    world.run("du latest:absent").exits(1).says("absent");
}

#[test]
fn du_explains_the_growth_of_a_night() {
    let world = World::new();
    let database = noise(1, 4 * MIB);
    world.write("src/database", &database);
    world.write("src/old/archive", noise(2, 5 * MIB));
    world.ok("backup src");
    let before = world.size_of("repo");
    world.write("src/database", edited_all_over(&database, 1));
    world.write("src/new/video", noise(3, 2 * MIB));
    world.sh("cp src/old/archive src/old/again");
    world.ok("backup src");

    let rows = world.json("du latest:src --sort added");
    assert_eq!(paths(&rows), ["/src/new", "/src/database", "/src/old"]);
    assert!(figure(&rows, "/src/database", "added_bytes") < 100 * KIB as u64);
    assert!(figure(&rows, "/src/database", "stored_bytes") > 4 * MIB as u64);
    let added = figure(&world.json("du"), "/src", "added_bytes");
    assert_within_5_percent(added, world.size_of("repo") - before);
}

#[test]
fn du_shows_odd_names_as_text_and_tells_of_missing_data() {
    let world = World::new();
    world.write("src/a\x1b[2J\n", noise(1, MIB));
    world.ok("backup src");
    assert!(!world.ok("du").out().contains('\x1b'));
    std::fs::remove_file(&world.packs()[0]).unwrap();
    world.run("du").exits(1).says("data of 1 path is missing");
}

/// Four nights of a database with deltas, a file that stays, and some that come and go.
fn with_four_nights() -> World {
    let world = World::new();
    let mut database = prose(1, 6 * MIB);
    world.write("src/stays", prose(2, MIB));
    for night in 0..4 {
        database = edited(&database, night, 400);
        world.write("src/database", &database);
        world.write("src/scratch", noise(10 + night, 700 * KIB));
        world.write("src/two-nights", noise(20 + night / 2, 300 * KIB));
        world.ok("backup src");
    }
    // Merging the small packs frees a little, whatever is forgotten.
    world.ok("prune --max-unused 0");
    world
}

/// What `forget` and `prune` with these arguments free in a copy of the repository.
fn really_freed(world: &World, forget: &str, prune: &str) -> u64 {
    world.sh("rm -rf clone; cp -a repo clone");
    world.ok(&format!("forget -r clone {forget}"));
    world.ok(&format!("prune -r clone {prune}"));
    world.size_of("repo") - world.size_of("clone")
}

#[test]
fn the_exclusive_bytes_of_a_snapshot_are_what_forgetting_it_frees() {
    let world = with_four_nights();
    let stats = world.json("stats");
    assert!(stats["delta_savings"].as_f64().unwrap() > 0.3);
    for snapshot in stats["by_snapshot"].as_array().unwrap() {
        let id = snapshot["id"].as_str().unwrap();
        let exclusive = number(&snapshot["exclusive_bytes"]);
        assert_within_5_percent(exclusive, really_freed(&world, id, "--max-unused 0"));
        let alone = world.json(&format!("stats {id}"));
        assert_eq!(number(&alone["by_snapshot"][0]["exclusive_bytes"]), exclusive);
    }
    world.ok("stats").says("beyond all earlier snapshots");
    world.ok("stats latest").says("others do not count");
}

#[test]
fn the_figures_hold_where_only_rebasing_frees_anything() {
    let world = World::new();
    let mut database = prose(1, 4 * MIB);
    for night in 0..4 {
        database = edited(&database, night, 300);
        world.write("src/database", &database);
        world.ok("backup src");
    }
    world.ok("prune --max-unused 0");
    let before = world.manifest("repo/packs");
    let first = &world.json("stats")["by_snapshot"][0];
    let id = first["id"].as_str().unwrap();
    let forecast = world.json(&format!("forget -n {id} --max-unused 0"));
    assert_same(&world.manifest("repo/packs"), &before);
    assert_eq!(world.snapshot_ids().len(), 4);

    let real = really_freed(&world, id, "--max-unused 0");
    assert_eq!(first["exclusive_is_rough"], false);
    assert_within_5_percent(number(&first["exclusive_bytes"]), real);
    assert_within_5_percent(number(&forecast["bytes_to_free"]), real);

    // Without room for a rehearsal, the figures say that they are rough.
    let world = world.with("TMPDIR", "/nonexistent");
    assert_eq!(world.json("stats")["by_snapshot"][0]["exclusive_is_rough"], true);
    world.ok("stats").says("~: a rough figure");
    world.ok(&format!("forget -n {id} --max-unused 0")).says("a rough figure");
}

#[test]
fn the_text_of_stats_stays_short_and_narrow_with_many_snapshots() {
    let world = World::new();
    for night in 0..40 {
        world.write("src/file", noise(night, 10 * KIB));
        world.ok("backup src --as-path /home");
    }
    let lines = world.ok("stats").says("30 earlier snapshots").says("......##").lines();
    assert!(lines.len() < 40 && lines.iter().all(|line| line.len() <= 80), "{lines:#?}");
    assert!(world.ok("stats --all").lines().len() > 55);
}

#[test]
fn a_dry_run_of_forget_tells_what_a_prune_then_frees() {
    let world = with_four_nights();
    for policy in ["--keep-last 1", "--keep-last 2", "--keep-last 3"] {
        for flags in ["", "--max-unused 0"] {
            let forecast = world.json(&format!("forget --dry-run {policy} {flags}"));
            let real = really_freed(&world, policy, flags);
            assert_within_5_percent(number(&forecast["bytes_to_free"]), real);
        }
    }
    world.ok("forget -n --keep-last 1").says("a prune would then free about");
    std::fs::remove_file(&world.packs()[0]).unwrap();
    world.ok("forget -n --keep-last 1").says("cannot tell what that would free");
}

#[test]
fn summaries_leave_out_what_says_nothing() {
    let world = World::new();
    world.write("src/file", noise(1, 200 * KIB));
    for command in ["backup src", "restore latest -t out", "prune", "prune --dry-run"] {
        let text = world.ok(command).out();
        for empty in ["no savings", " 0 B", "0 unused", "0 packs", "0 leftover"] {
            assert!(!text.contains(empty), "{text}");
        }
    }
    world.ok("prune").says("nothing to free");
}

#[test]
fn diff_gives_sizes_and_totals() {
    let world = World::new();
    world.write("src/goes/file", [0; 300]);
    world.write("src/grows", [0; 100]);
    let first = world.backup("src");
    world.remove("src/goes");
    world.write("src/grows", [0; 150]);
    world.write("src/new/file", [0; 20]);
    let totals =
        "1 file added (+20 B), 1 file removed (-300 B), 1 file modified (+50 B); -230 B in all";
    world.ok("diff latest --live --stat").says(totals);
    world.ok("backup src");
    world
        .ok(&format!("diff {first} latest --stat"))
        .says(totals)
        .says("150 B       +50 B  /src/grows");
    world.ok("diff latest latest --stat").says("no file has changed");
    assert_eq!(world.json("diff latest latest --stat")["changes"], serde_json::json!([]));
}

#[test]
fn stats_says_whose_snapshot_each_is() {
    let world = World::new();
    world.write("src/file", "content");
    let ids = ["alpha", "bravo"].map(|host| (world.backup(&format!("src --host {host}")), host));
    let lines = world.ok("stats").lines();
    for (id, host) in ids {
        assert!(lines.iter().any(|line| line.starts_with(&id[..8]) && line.contains(host)));
    }
}
