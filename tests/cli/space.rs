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
