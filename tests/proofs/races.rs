//! Real processes back up, restore, forget and prune at once, while being killed and suspended.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use seqbak::internal::SplitMix;

use crate::support::*;

/// Drawn from a small pool, so that backups keep reviving chunks which prune wants to delete.
/// A few edits give deltas, whose bases prune wants to replace.
fn files(version: u64) -> impl Iterator<Item = (String, Vec<u8>)> {
    let mut random = SplitMix(version);
    (0..4).map(move |n| {
        let original = noise(4 * random.below(3) as u64 + n, 300 * KIB);
        (format!("file{n}"), edited(&original, random.below(3) as u64, 10))
    })
}

struct Arena {
    world: World,
    stop: AtomicBool,
    /// Backups, restores, forgets and prunes that got through; and processes killed and suspended.
    counts: [AtomicUsize; 6],
    /// Snapshots that were reported as saved, and that no policy removes.
    promised: Mutex<Vec<String>>,
}

impl Arena {
    /// `None` if it was killed.
    fn harass(&self, random: &mut SplitMix, line: &str) -> Option<Ran> {
        let mut process = self.world.start(&format!("--json {line}"));
        let fate = random.below(10);
        std::thread::sleep(Duration::from_micros(random.below(120_000) as u64));
        if fate < 5 && !process.has_ended() {
            process.signal(if fate < 3 { Signal::KILL } else { Signal::STOP });
            self.counts[4 + usize::from(fate >= 3)].fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(Duration::from_millis(random.below(200) as u64));
            process.signal(Signal::CONT);
        }
        Some(process.finish()).filter(|ran| ran.code.is_some())
    }

    fn tally(&self, kind: usize, ran: Option<Ran>) -> Option<Ran> {
        let ran = ran.filter(|ran| ran.code != Some(11))?.exits(0);
        self.counts[kind].fetch_add(1, Ordering::Relaxed);
        Some(ran)
    }

    fn back_up(&self, random: &mut SplitMix, host: usize) {
        let version = random.next_u64();
        for (name, content) in files(version) {
            self.world.write(format!("host{host}/{name}"), content);
        }
        let keep = random.below(8) == 0;
        let line = format!(
            "backup host{host} --as-path src --host h{host} --cache-dir cache{host} --retry-lock 2s --tag {version}{}",
            if keep { ",keep" } else { "" }
        );
        if let Some(ran) = self.tally(0, self.harass(random, &line)).filter(|_| keep) {
            self.promised
                .lock()
                .unwrap()
                .push(ran.json()["snapshot_id"].as_str().unwrap().to_owned());
        }
        // Leaves gaps in which a prune can get its lease.
        std::thread::sleep(Duration::from_millis(random.below(300) as u64));
    }

    fn assert_holds(&self, target: &str, snapshot: &serde_json::Value) {
        for (name, content) in files(snapshot["tags"][0].as_str().unwrap().parse().unwrap()) {
            assert!(
                self.world.read(format!("{target}/src/{name}")) == content,
                "{name} of {snapshot}"
            );
        }
    }

    fn restore(&self, random: &mut SplitMix) {
        let listed = self.world.json("snapshots");
        let Some(snapshot) = listed.get(random.below(listed.as_array().unwrap().len())) else {
            return;
        };
        self.world.remove("out");
        let ran =
            self.harass(random, &format!("restore {} -t out --cache-dir cache0", snapshot["id"]));
        // It may only fail if the snapshot was forgotten meanwhile.
        let excused = |ran: &Ran| {
            ran.code == Some(1)
                && !self.world.has(format!("repo/snapshots/{}", snapshot["id"].as_str().unwrap()))
        };
        if self.tally(1, ran.filter(|ran| !excused(ran))).is_some() {
            self.assert_holds("out", snapshot);
        }
    }

    fn tidy(&self, random: &mut SplitMix) {
        self.tally(2, self.harass(random, "forget --keep-last 1 --keep-tag keep --retry-lock 1s"));
        let cache = random.below(3);
        self.tally(
            3,
            self.harass(
                random,
                &format!("prune --max-unused 0 --retry-lock 2s --cache-dir cache{cache}"),
            ),
        );
    }
}

#[test]
fn every_surviving_snapshot_restores() {
    let arena = &Arena {
        world: World::new(),
        stop: false.into(),
        counts: Default::default(),
        promised: Mutex::default(),
    };
    arena.world.ok("init --no-encryption");
    let goal = if crate::is_long() { 300 } else { 12 };
    let start = Instant::now();
    let counts = || arena.counts.each_ref().map(|count| count.load(Ordering::Relaxed));
    std::thread::scope(|scope| {
        let role = |role: usize| {
            let mut random = SplitMix(crate::seed() * 10 + role as u64);
            while !arena.stop.load(Ordering::Relaxed) {
                match role {
                    0 | 1 => arena.back_up(&mut random, role),
                    2 => arena.restore(&mut random),
                    _ => arena.tidy(&mut random),
                }
            }
        };
        let workers: Vec<_> = (0..4).map(|n| scope.spawn(move || role(n))).collect();
        let patience = Duration::from_secs(15 * goal as u64);
        while counts().iter().any(|&count| count < goal)
            && start.elapsed() < patience
            && !workers.iter().any(|worker| worker.is_finished())
        {
            std::thread::sleep(Duration::from_millis(50));
        }
        arena.stop.store(true, Ordering::Relaxed);
    });
    assert!(counts().iter().all(|&count| count > 0), "something never got through: {:?}", counts());
    println!("backups, restores, forgets, prunes, kills, suspensions: {:?}", counts());

    let world = &arena.world;
    world.ok("prune --max-unused 0");
    world.ok("check --read-data");
    let surviving = world.snapshot_ids();
    assert!(arena.promised.lock().unwrap().iter().all(|id| surviving.contains(id)));
    for snapshot in world.json("snapshots").as_array().unwrap() {
        world.remove("out");
        world.ok(&format!("restore {} -t out", snapshot["id"]));
        arena.assert_holds("out", snapshot);
    }
}
