use crate::support::*;

const BERLIN: &str = "CET-1CEST,M3.5.0,M10.5.0/3";

/// Each snapshot is tagged with its position in `times`.
fn history(times: &[&str]) -> World {
    let world = World::new();
    world.write("src/file", "content");
    for (n, time) in times.iter().enumerate() {
        world.ok(&format!("backup src --time {time} --tag {n}"));
    }
    world
}

fn kept(world: &World, policy: &str) -> Vec<usize> {
    let result = world.json(&format!("forget --dry-run {policy}"));
    result["kept"]
        .as_array()
        .unwrap()
        .iter()
        .map(|snapshot| snapshot["tags"][0].as_str().unwrap().parse().unwrap())
        .collect()
}

#[test]
fn periods_across_a_year_end() {
    let world = history(&[
        "2019-06-01",
        "2020-11-30",
        "2020-12-27",
        "2020-12-28",
        "2020-12-31T23:59",
        "2021-01-01",
        "2021-01-03T10:00",
        "2021-01-03T10:30",
        "2021-01-04",
    ]);
    for (policy, expected) in [
        ("--keep-last 2", &[7, 8][..]),
        ("-H 3", &[5, 7, 8]),
        ("--keep-daily 4", &[4, 5, 7, 8]),
        // The 28th to the 3rd are one week.
        ("--keep-weekly 3", &[2, 7, 8]),
        ("--keep-monthly 3", &[1, 4, 8]),
        ("--keep-yearly unlimited", &[0, 4, 8]),
        ("--keep-within 1w", &[4, 5, 6, 7, 8]),
        ("--keep-within 1m6d", &[1, 2, 3, 4, 5, 6, 7, 8]),
        ("--keep-within-monthly 1y", &[1, 4, 8]),
        ("--keep-tag 3 -l 1 -y 2", &[3, 4, 8]),
    ] {
        assert_eq!(kept(&world, policy), expected, "{policy}");
    }
    assert_eq!(world.snapshot_ids().len(), 9);
    world.ok("forget -d 1 -y 2").says("daily, yearly").says("removed 7 snapshots");
    assert_eq!(kept(&world, "-l 9"), [4, 8]);
}

#[test]
fn periods_across_daylight_saving_changes() {
    // 02:30 comes twice on the 25th of October, a day of 25 hours.
    let world = history(&[
        "2020-10-24T21:30Z",
        "2020-10-24T22:30Z",
        "2020-10-25T00:30Z",
        "2020-10-25T01:30Z",
        "2020-10-25T22:30Z",
        "2020-10-25T23:30Z",
    ])
    .with("TZ", BERLIN);
    assert_eq!(kept(&world, "--keep-hourly 9"), [0, 1, 2, 3, 4, 5]);
    assert_eq!(kept(&world, "--keep-daily 9"), [0, 4, 5]);
    assert_eq!(kept(&world, "--keep-within 1d"), [2, 3, 4, 5]);
    // The 29th of March has 23.
    let world = history(&[
        "2020-03-28T22:30Z",
        "2020-03-28T23:30Z",
        "2020-03-29T21:30Z",
        "2020-03-29T22:30Z",
    ])
    .with("TZ", BERLIN);
    assert_eq!(kept(&world, "--keep-daily 9"), [0, 2, 3]);
    world.with("TZ", "Nowhere/Town").run("forget -d 1").exits(1).says("time zone");
}

#[test]
fn days_without_a_snapshot_do_not_count() {
    let world = history(&["2020-01-01", "2020-01-02", "2020-01-03", "2020-03-01"]);
    assert_eq!(kept(&world, "--keep-daily 3"), [1, 2, 3]);
}

#[test]
fn a_policy_that_would_empty_a_group_removes_nothing() {
    let world = history(&["2020-01-01", "2020-01-02"]);
    world.ok("backup src --host other --tag precious");
    world.ok("backup src --host other");
    for policy in [
        "--keep-last 0 --keep-daily 0",
        "--keep-tag precios",
        "--keep-tag precious",
        "--keep-within 0d",
    ] {
        world.run(&format!("forget {policy}")).exits(1).says("would remove every snapshot");
    }
    world.run("forget").exits(2);
    world.run("forget latest --keep-last 1").exits(2);
    world.run(&format!("forget {} ffffffffff", world.snapshot_ids()[0])).exits(1);
    assert_eq!(world.snapshot_ids().len(), 4);
}

#[test]
fn a_snapshot_from_the_future_is_kept_and_fills_no_slot() {
    let world = history(&["2020-01-01", "2020-01-02", "2999-01-01"]);
    assert_eq!(kept(&world, "--keep-last 1"), [1, 2]);
    assert_eq!(kept(&world, "--keep-within 1h"), [1, 2]);
    world.ok("forget -l 1 -q").says("dated in the future");
    assert_eq!(world.json("snapshots latest")[0]["tags"][0], "1");
}

#[test]
fn the_newest_complete_snapshot_outlives_partial_ones() {
    let world = World::new();
    world.write("src/file", "content");
    world.write("disk/file", "content");
    for n in 0..5 {
        if n == 2 {
            world.remove("disk");
        }
        world.run(&format!("backup src disk --tag {n}")).exits(if n < 2 { 0 } else { 3 });
    }
    assert_eq!(kept(&world, "--keep-last 2"), [1, 3, 4]);
    world.ok("forget -l 2").says("newest complete");
}

#[test]
fn groups_and_filters() {
    let world = history(&["2020-01-01", "2020-01-02"]);
    world.write("other/file", "content");
    world.ok("backup src --host b --time 2020-01-03 --tag 2");
    world.ok("backup other --host b --time 2020-01-04 --tag 3");
    let sorted = |policy| {
        std::collections::BTreeSet::from_iter(kept(&world, policy)).into_iter().collect::<Vec<_>>()
    };
    assert_eq!(sorted("-l 1"), [1, 2, 3]);
    assert_eq!(sorted("-l 1 --group-by host"), [1, 3]);
    assert_eq!(sorted("-l 1 --group-by tags"), [0, 1, 2, 3]);
    assert_eq!(sorted("-l 1 --group-by ''"), [3]);
    world.ok("forget -l 1 --host b --group-by ''");
    assert_eq!(sorted("-l 9"), [0, 1, 3]);
    world.ok("forget latest --path src");
    assert_eq!(sorted("-l 9"), [0, 3]);
}

#[test]
fn tags_are_edited() {
    let world = history(&["2020-01-01", "2020-01-02"]);
    let tags = || {
        world
            .json("snapshots")
            .as_array()
            .unwrap()
            .iter()
            .map(|snapshot| snapshot["tags"].to_string())
            .collect::<String>()
    };
    world.ok("tag --add a,b");
    world.ok("tag --remove a --add c --tag 1");
    assert_eq!(tags(), r#"["0","a","b"]["1","b","c"]"#);
    world.ok("tag latest --set ''");
    world.ok("tag latest --set ''").says("0 snapshots");
    assert_eq!(tags(), r#"["0","a","b"][]"#);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn utc_needs_no_zone_files() {
    let world = history(&["2020-01-01T23:30Z", "2020-01-02T00:30Z", "2020-01-02T01:30Z"]);
    // A folder without the zone stands for a machine without any.
    world.write("zones/Other", "TZif");
    let mut world = world.with("TZDIR", "zones");
    for name in ["UTC", "Etc/UTC", ":Etc/UTC", "GMT"] {
        world.set("TZ", name);
        assert_eq!(kept(&world, "--keep-daily 9"), [0, 2], "{name}");
    }
    world.with("TZ", "Europe/Berlin").run("forget -d 1").exits(1).says("time zone");
}
