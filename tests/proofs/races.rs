//! Real processes back up, restore, forget and prune at once, while being killed and suspended.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, waitid};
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

/// What is counted. The first four are commands that got through.
#[derive(Clone, Copy)]
enum Event {
    Backup,
    Restore,
    Forget,
    Prune,
    Kill,
    Suspension,
}

struct Arena {
    world: World,
    stop: AtomicBool,
    /// By [`Event`].
    counts: [AtomicUsize; 6],
    /// How long each command took when it last got through unharmed.
    durations: Mutex<[Duration; 4]>,
    /// Snapshots that were reported as saved, and that no policy removes.
    promised: Mutex<Vec<String>>,
}

/// Stops all threads when one ends, even by a panic.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Returns whether the process has been suspended, as opposed to having ended first.
fn suspend(process: &Started) -> bool {
    process.signal(Signal::STOP);
    let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    waitid(WaitId::Pid(Pid::from_child(&process.child)), options).unwrap().unwrap().stopped()
}

impl Arena {
    fn is_over(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    fn count(&self, event: Event) -> usize {
        self.counts[event as usize].load(Ordering::Relaxed)
    }

    fn note(&self, event: Event) {
        self.counts[event as usize].fetch_add(1, Ordering::Relaxed);
    }

    /// Runs a command, and may kill or suspend it. `None` if it was killed.
    fn harass(&self, random: &mut SplitMix, command: Event, line: &str) -> Option<Ran> {
        // A share of its last run, so that signals reach all parts of it on any machine.
        let usual = self.durations.lock().unwrap()[command as usize];
        let moment = usual * random.below(1000) as u32 / 1000;
        let fate = random.below(10);
        let mut process = self.world.start(&format!("--json {line}"));
        let start = Instant::now();
        wait_until("the moment for a signal", || start.elapsed() >= moment || process.has_ended());
        let is_harmed = fate < 5 && !process.has_ended();
        if is_harmed && fate < 3 {
            process.signal(Signal::KILL);
        } else if is_harmed && suspend(&process) {
            self.note(Event::Suspension);
            std::thread::sleep(Duration::from_millis(random.below(200) as u64));
            process.signal(Signal::CONT);
        }
        let ran = process.finish();
        if ran.code.is_none() {
            assert!(is_harmed && fate < 3, "`{line}` died by itself: {}", ran.err);
            self.note(Event::Kill);
            return None;
        }
        if !is_harmed {
            self.durations.lock().unwrap()[command as usize] = start.elapsed();
        }
        Some(ran)
    }

    fn tally(&self, command: Event, ran: Option<Ran>) -> Option<Ran> {
        let ran = ran?.exits(0);
        self.note(command);
        Some(ran)
    }

    /// Starts a command again each time that it is killed, or that backups have outrun a prune.
    fn get_through(&self, random: &mut SplitMix, command: Event, line: &str) {
        let is_outrun = |ran: &Ran| ran.code == Some(1) && ran.err.ends_with("; prune again\n");
        let mut ran = None;
        while ran.is_none() {
            ran = self.harass(random, command, line).filter(|ran| !is_outrun(ran));
        }
        self.tally(command, ran);
    }

    fn back_up(&self, random: &mut SplitMix, host: usize) {
        let version = random.next_u64();
        for (name, content) in files(version) {
            self.world.write(format!("host{host}/{name}"), content);
        }
        let keep = random.below(8) == 0 || self.promised.lock().unwrap().is_empty();
        let line = format!(
            "backup host{host} --as-path src --host h{host} --cache-dir cache{host} --tag {version}{}",
            if keep { ",keep" } else { "" }
        );
        let ran = self.harass(random, Event::Backup, &line);
        if let Some(ran) = self.tally(Event::Backup, ran).filter(|_| keep) {
            self.promised
                .lock()
                .unwrap()
                .push(ran.json()["snapshot_id"].as_str().unwrap().to_owned());
        }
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
        let line = format!("restore {} -t out --cache-dir cache0", snapshot["id"]);
        let ran = self.harass(random, Event::Restore, &line);
        // It may only fail if the snapshot was forgotten meanwhile.
        let excused = |ran: &Ran| {
            ran.code == Some(1)
                && !self.world.has(format!("repo/snapshots/{}", snapshot["id"].as_str().unwrap()))
        };
        if self.tally(Event::Restore, ran.filter(|ran| !excused(ran))).is_some() {
            self.assert_holds("out", snapshot);
        }
    }

    fn tidy(&self, random: &mut SplitMix) {
        // A new snapshot leaves something to forget.
        let backups = self.count(Event::Backup);
        wait_until("another backup", || self.count(Event::Backup) > backups || self.is_over());
        if self.is_over() {
            return;
        }
        let line = "forget --keep-last 1 --keep-tag keep --retry-lock 5m";
        self.get_through(random, Event::Forget, line);

        let cache = random.below(3);
        let line = format!("prune --max-unused 0 --retry-lock 5m --cache-dir cache{cache}");
        self.get_through(random, Event::Prune, &line);
    }
}

#[test]
fn every_surviving_snapshot_restores() {
    let arena = &Arena {
        world: World::new(),
        stop: false.into(),
        counts: Default::default(),
        durations: Mutex::default(),
        promised: Mutex::default(),
    };
    arena.world.ok("init --no-encryption");
    let goal: usize = if crate::is_long() { 300 } else { 12 };
    let counts = || arena.counts.each_ref().map(|count| count.load(Ordering::Relaxed));
    std::thread::scope(|scope| {
        let role = |role: usize| {
            let _stop = StopOnDrop(&arena.stop);
            let mut random = SplitMix(crate::seed() * 10 + role as u64);
            while !arena.is_over() {
                match role {
                    0 | 1 => arena.back_up(&mut random, role),
                    2 => arena.restore(&mut random),
                    _ => arena.tidy(&mut random),
                }
            }
        };
        let _stop = StopOnDrop(&arena.stop);
        for n in 0..4 {
            scope.spawn(move || role(n));
        }
        // A slow machine may take as long as it needs. Only a standstill is a failure.
        let missing = || counts().iter().map(|&count| goal.saturating_sub(count)).sum::<usize>();
        while let before @ 1.. = missing()
            && !arena.is_over()
        {
            let what = format!("more events than {:?}", counts());
            wait_until(&what, || missing() < before || arena.is_over());
        }
    });
    println!("backups, restores, forgets, prunes, kills, suspensions: {:?}", counts());
    assert!(counts().iter().all(|&count| count >= goal));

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
