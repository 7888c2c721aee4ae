//! Retention in an append-only repository, which goes by the store's clock.

use seqbak::internal::Time;

use crate::support::*;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// A repository that has been served for a year. All its times are offsets from a midnight.
struct Served {
    world: World,
    last_midnight: i64,
}

impl Served {
    fn new() -> Self {
        let world = World::new();
        world.ok("init --no-encryption");
        world.write("src/file", "content");
        let served = Self { world, last_midnight: Time::now().seconds / DAY * DAY };
        served.world.write("repo/append-only", format!("{}\n", served.time(-365 * DAY)));
        served
    }

    fn time(&self, offset: i64) -> Time {
        Time { seconds: self.last_midnight + offset, nanoseconds: 0 }
    }

    /// Adds a snapshot with this tag, which has one date and arrived at another.
    fn add(&self, tag: &str, dated: i64, arrived: i64) {
        let id = self.world.backup(&format!("src --tag {tag} --time {}", self.time(dated)));
        self.set_arrival(&id, arrived);
    }

    fn set_arrival(&self, id: &str, arrived: i64) {
        self.world.sh(&format!("touch -d @{} repo/snapshots/{id}", self.time(arrived).seconds));
    }

    /// Adds the snapshots that `history` names, such as `5 4p 4r`. The number says how many days
    /// ago each was made. After it, `p` makes it partial, `l` makes it later that day, and `r`
    /// rewrites the one before on the next morning.
    fn add_history(&self, history: &str) {
        let world = &self.world;
        world.write("src/junk", "junk");
        let mut previous = String::new();
        for name in history.split(' ') {
            let days: i64 = name.trim_end_matches(['p', 'l', 'r']).parse().unwrap();
            let dated = -days * DAY + if name.contains('l') { 9 * HOUR } else { 5 * HOUR };
            if name.contains('r') {
                let rewritten = world.json(&format!("rewrite {previous} --exclude junk"));
                let id = rewritten["rewritten"][0]["new_id"].as_str().unwrap();
                self.set_arrival(id, dated + 21 * HOUR);
                continue;
            }
            world.write("disk/file", "content");
            if name.contains('p') {
                world.remove("disk");
            }
            let time = self.time(dated);
            let saved = world.run(&format!("--json backup src disk --tag={name} --time {time}"));
            previous = saved.json()["snapshot_id"].as_str().unwrap().to_owned();
            self.set_arrival(&previous, dated.min(0) + HOUR);
        }
    }

    /// Adds the backups of these nights, tagged with how long ago they were.
    fn add_nights(&self, days_ago: std::ops::RangeInclusive<i64>) {
        for days in days_ago.rev() {
            self.add(&days.to_string(), -days * DAY + 2 * HOUR, -days * DAY + 3 * HOUR);
        }
    }

    /// The tags of the snapshots that a policy would keep, but for the forged ones.
    fn kept(&self, policy: &str) -> String {
        let result = self.world.json(&format!("forget --dry-run {policy}"));
        let name = |kept: &serde_json::Value| {
            let mark = if kept["tags"][1] == "rewrite" { "r" } else { "" };
            format!("{}{mark}", kept["tags"][0].as_str().unwrap())
        };
        let names = result["kept"].as_array().unwrap().iter().map(name);
        names.filter(|name| name != "forged").collect::<Vec<_>>().join(" ")
    }
}

const POLICIES: [&str; 4] =
    ["--keep-last 3", "--keep-daily 3", "--keep-within 3d", "--keep-within-daily 3d"];

#[test]
fn forged_dates_push_nothing_out() {
    let served = Served::new();
    served.add_nights(3..=7);
    assert_eq!(POLICIES.map(|policy| served.kept(policy)), ["5 4 3"; 4]);
    // Late on each of the same days, on the days after, and far ahead.
    for days in [-500, 5, 4, 3, 2] {
        served.add("forged", -days * DAY + 23 * HOUR, -20 * DAY);
        served.add("forged", -days * DAY + 22 * HOUR, 0);
    }
    assert_eq!(POLICIES.map(|policy| served.kept(policy)), ["5 4 3"; 4]);
    assert_eq!(served.kept("--keep-daily 3 --clock snapshot"), "");
    served
        .world
        .ok("forget -d 3")
        .says("Arrived")
        .says("kept 8 snapshots whose date is not")
        .says("in the future");
    assert_eq!(served.world.snapshot_ids().len(), 13);
}

#[test]
fn a_flood_costs_no_more_history_than_the_days_that_it_lasts() {
    let served = Served::new();
    served.add_nights(3..=7);
    for _ in 0..4 {
        served.world.ok("backup src --tag forged");
    }
    assert_eq!(POLICIES.map(|policy| served.kept(policy)), ["5 4 3"; 4]);
    served.world.run("forget --keep-tag forged").exits(1).says("would remove every snapshot");

    for hour in 4..8 {
        served.add("forged", -3 * DAY + hour * HOUR, -3 * DAY + hour * HOUR);
    }
    assert_eq!(POLICIES.map(|policy| served.kept(policy)), ["5 4 3"; 4]);
    served.add("forged", -2 * DAY + 4 * HOUR, -2 * DAY + 4 * HOUR);
    assert_eq!(POLICIES.map(|policy| served.kept(policy)), ["4 3"; 4]);
}

#[test]
fn history_from_before_the_marker_keeps_its_own_dates() {
    let served = Served::new();
    for days in [403, 402, 401] {
        served.add(&days.to_string(), -days * DAY, -366 * DAY);
    }
    served.add_nights(3..=3);
    assert_eq!(served.kept("--keep-daily 2"), "401 3");
    // Copying the repository without its times must not make anything trusted.
    served.world.sh("touch repo/snapshots/* && touch -d tomorrow repo/append-only");
    assert_eq!(served.kept("--keep-daily 2"), "403 402 401 3");
}

#[test]
fn only_serve_or_a_setting_changes_the_clock() {
    let served = Served::new();
    served.world.remove("repo/append-only");
    served.add_nights(3..=4);
    served.add("forged", -3 * DAY + 23 * HOUR, 0);
    assert_eq!(served.kept("--keep-daily 1"), "");
    assert_eq!(served.kept("--keep-daily 1 --clock store"), "3");
    served.world.write("config.toml", "[profiles.p]\nretention.clock = 'store'");
    assert_eq!(served.kept("--keep-daily 1 --config config.toml -P p --tag 3 --tag forged"), "3");

    served.world.ok("serve --read-only repo");
    assert!(!served.world.has("repo/append-only"));
    served.world.ok("serve --append-only repo");
    served.world.ok("backup src --tag forged");
    served.world.ok("forget -d 1 -n").says("arrived within a day");
}

#[test]
fn every_guard_holds_by_both_clocks() {
    const REFUSED: &str = "would remove every snapshot";
    let table: [(&str, &[(&str, &str)]); 5] = [
        (
            "6 5 4",
            &[
                ("--keep-daily 2", "5 4"),
                ("--keep-tag typo", REFUSED),
                ("--keep-last 0", REFUSED),
                ("--keep-daily 0 --keep-yearly 0", REFUSED),
                ("--keep-within 0d", REFUSED),
                ("--keep-last 1 --keep-tag 6", "6 4"),
                // One group that would be emptied spares the others too.
                ("--keep-tag 6 --group-by tags", REFUSED),
            ],
        ),
        (
            "5 4 -9",
            &[("--keep-last 1", "4 -9"), ("--keep-within 1h", "4 -9"), ("--keep-tag=-9", REFUSED)],
        ),
        ("7 6 5p 4p", &[("--keep-last 1", "6 4p"), ("--keep-daily 2", "6 5p 4p")]),
        (
            "7 6 6r 5 5r 4",
            &[
                ("--keep-last 2", "5r 5 4"),
                ("--keep-daily 3", "6 5 4"),
                ("--keep-within 36h", "5r 5 4"),
                ("--keep-within-daily 60h", "6 5 4"),
            ],
        ),
        ("5p 5l 4", &[("--keep-daily 2 --keep-tag 5p", "5p 5l 4")]),
    ];
    for (history, policies) in table {
        let served = Served::new();
        served.add_history(history);
        let count = served.world.snapshot_ids().len();
        for clock in ["snapshot", "store"] {
            for (policy, expected) in policies {
                let policy = format!("{policy} --clock {clock}");
                if *expected == REFUSED {
                    served.world.run(&format!("forget {policy}")).exits(1).says(REFUSED);
                    assert_eq!(served.world.snapshot_ids().len(), count);
                } else {
                    assert_eq!(served.kept(&policy), *expected, "{history}: {policy}");
                }
            }
            let told = served.world.ok(&format!("forget -n -l 1 --clock {clock}"));
            assert_eq!(told.err.contains("dated in the future"), history.contains("-9"));
        }
    }
}
