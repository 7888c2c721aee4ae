//! Random histories of every command that writes, under every setting that changes how. Several
//! commands run at once, some are killed, and packs are lost. After each step the repository must
//! agree with a model of what was promised.
//!
//! `commands` draws the commands, and `judge` has what must hold. A new command or setting belongs here.

mod commands;
mod judge;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use commands::{Command, Effect};
use rustix::process::Signal;
use seqbak::internal::{SplitMix, Time};

use crate::support::*;

const DAY: i64 = 86_400;
/// Only the versions that are given to a backup with a time limit have it. It is read last.
const LARGE_FILE: &str = "unfinished";

type Files = BTreeMap<String, Vec<u8>>;

/// How the hosts reach the repository.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Route {
    Local,
    Sftp,
    /// They only add, and all else is done on the server.
    AppendOnly,
}

/// What a history starts with. Its commands go on to change the format and the parity.
#[derive(Clone, Copy, Debug)]
struct Settings {
    route: Route,
    init: &'static str,
    is_encrypted: bool,
}

impl Settings {
    fn unpacks(self) -> bool {
        self.init.contains("--format 3")
    }
}

/// A snapshot in the repository. Its first tag tells which version of the files it has.
#[derive(Clone, PartialEq)]
struct Listed {
    id: String,
    version: usize,
}

struct History {
    world: World,
    settings: Settings,
    random: SplitMix,
    /// All that has ever been given to a command to save.
    versions: Vec<Files>,
    /// What each host has in its source.
    hosts: [Files; 3],
    listed: Vec<Listed>,
    forgotten_ids: BTreeSet<String>,
    /// The versions that were there when something was lost, and so may be damaged.
    at_risk: BTreeSet<usize>,
    /// Nothing says what that has done to the checkpoints.
    has_lost_pack: bool,
    /// The versions whose secrets a prune has promised to be gone.
    purged: BTreeSet<usize>,
    /// The version that restic has, once it has one.
    in_restic: Option<usize>,
    /// Key files that open the repository, beside the one in use.
    spare_keys: Vec<String>,
    /// How often each command has succeeded, and how many were killed.
    tally: BTreeMap<&'static str, usize>,
}

/// It is in one file and one link of each version, and nowhere else.
fn secret_of(version: usize) -> String {
    hex::encode(noise(!(version as u64), 12))
}

impl History {
    fn new(settings: Settings, seed: u64) -> Self {
        let mut world = World::new().with("RESTIC_PASSWORD", "restic's own");
        let mut init = format!("init --min-size 512 --max-size 4096 {}", settings.init);
        if settings.is_encrypted {
            world.set("SEQBAK_KEY_FILE", "key");
        } else {
            init += " --no-encryption";
        }
        world.ok(&init);
        world.ok(&format!("{init} -r offsite"));
        if settings.route == Route::AppendOnly {
            world.write("repo/append-only", format!("{}\n", Self::time_of(0)));
        }
        let files: Files =
            (0..3).map(|n| (format!("file{n}"), noise(seed * 10 + n, 40 * KIB))).collect();
        Self {
            world,
            settings,
            random: SplitMix(seed),
            versions: Vec::new(),
            hosts: [files.clone(), files.clone(), files],
            listed: Vec::new(),
            forgotten_ids: BTreeSet::new(),
            at_risk: BTreeSet::new(),
            has_lost_pack: false,
            purged: BTreeSet::new(),
            in_restic: None,
            spare_keys: Vec::new(),
            tally: BTreeMap::new(),
        }
    }

    /// Each version is of a day of its own, years ago.
    fn time_of(version: usize) -> Time {
        Time { seconds: 1_500_000_000 + version as i64 * DAY, nanoseconds: 0 }
    }

    /// Edits the files of a host, and returns the number of that version.
    fn edit(&mut self, host: usize) -> usize {
        let random = &mut self.random;
        let mut files = Files::new();
        if !self.versions.is_empty() && random.below(5) == 0 {
            // Going back to an old version revives chunks, which may be bases or deltas by now.
            files = self.versions[random.below(self.versions.len())].clone();
        } else {
            for (name, data) in &self.hosts[host] {
                let is_renamed = name != "secret" && random.below(8) == 0;
                let name =
                    if is_renamed { format!("{name}-{}", random.below(10)) } else { name.clone() };
                files.insert(name, edited(data, random.next_u64(), [0, 3, 60][random.below(3)]));
            }
        }
        files.retain(|name, _| !name.starts_with(LARGE_FILE));
        let version = self.versions.len();
        // At other times the last one has been edited like any file, and so is a broken stream.
        if self.settings.unpacks() && random.below(3) != 0 {
            files.insert(
                "dump.gz".into(),
                gzip(&edited(&prose(1, 20 * KIB), version as u64, 9), "-6"),
            );
        }
        let secret = secret_of(version);
        // The next version of this file is a delta, which keeps this one as its base.
        files.insert("secret".into(), [&noise(0, 400), secret.as_bytes()].concat());

        let folder = format!("host{host}/src");
        for name in self.hosts[host].keys().filter(|name| !files.contains_key(*name)) {
            let _ = fs::remove_file(self.world.path(format!("{folder}/{name}")));
        }
        for (name, data) in &files {
            let path = format!("{folder}/{name}");
            if !self.world.has(&path) || self.world.read(&path) != *data {
                self.world.write(path, data);
            }
        }
        self.world.sh(&format!("ln -sfn {secret} {folder}/secret-link"));
        self.hosts[host] = files.clone();
        self.versions.push(files);
        version
    }

    /// Adds a file to the latest version, which is that of `host`.
    fn add_large_file(&mut self, host: usize) {
        let data = noise(self.random.next_u64(), 2 * MIB);
        self.world.write(format!("host{host}/src/{LARGE_FILE}"), &data);
        self.hosts[host].insert(LARGE_FILE.into(), data);
        *self.versions.last_mut().unwrap() = self.hosts[host].clone();
    }

    /// Kills a process once the repository's files have been seen to change some times.
    fn kill_midway(&mut self, process: &mut Started) {
        let mut seen = self.world.files("repo");
        let mut changes_left = 1 + self.random.below(6);
        while changes_left > 0 && !process.has_ended() {
            let now = self.world.files("repo");
            changes_left -= usize::from(now != seen);
            seen = now;
        }
        if !process.has_ended() {
            process.signal(Signal::KILL);
        }
    }

    /// Runs commands at once, and holds their outcomes against the model.
    fn run_together(&mut self, commands: &[Command], kills_first: bool) {
        let start = |command: &Command| {
            println!("    {}", command.line);
            self.world.start(&format!("--json --compression off {}", command.line))
        };
        let mut processes: Vec<Started> = commands.iter().map(start).collect();
        if kills_first {
            self.kill_midway(&mut processes[0]);
        }
        let outcomes: Vec<Ran> = processes.into_iter().map(Started::finish).collect();
        // The server of a killed client may still be at work.
        self.world.sh("flock servers true");
        for (command, ran) in commands.iter().zip(&outcomes) {
            let name = match ran.code {
                Some(0 | 4) => command.name,
                Some(_) => "failed",
                None => "killed",
            };
            *self.tally.entry(name).or_default() += 1;
        }
        self.judge_step(commands, &outcomes);
    }

    /// Neither host sees the other's packs, as when their backups overlap for long.
    fn back_up_unseen(&mut self) {
        self.world.sh("rm -rf twin; cp -a repo twin");
        self.hosts[1] = self.hosts[0].clone();
        self.world.remove("host1");
        let mut saved = Vec::new();
        for _ in 0..2 {
            for (host, repository) in [(0, "repo --cache-dir cache0"), (1, "twin --no-cache")] {
                let (version, line) = self.backup_line(host);
                self.world.ok(&format!("{line} --compression off -r {repository}"));
                saved.push(version);
            }
        }
        self.world.sh("for it in packs snapshots; do cp -an twin/$it repo/; done");
        self.list_again(&saved, &BTreeSet::new());
    }

    /// Deletes a pack, or damages it and has it repaired.
    fn lose_pack(&mut self) {
        let packs = self.world.packs();
        let Some(pack) = packs.get(self.random.below(packs.len().max(1))) else { return };
        self.has_lost_pack = true;
        self.at_risk.extend(self.listed.iter().map(|snapshot| snapshot.version));
        if self.random.below(2) == 0 {
            fs::remove_file(pack).unwrap();
        } else {
            flip(pack, self.random.below(len(pack) as usize) as u64);
        }
        let before = self.affected_paths();
        let repair = self.repair();
        if self.random.below(3) == 0 {
            self.run_together(std::slice::from_ref(&repair), true);
        }
        self.run_together(&[repair], false);
        assert!(self.affected_paths().keys().all(|id| before.contains_key(id)));
    }

    fn step(&mut self) {
        match self.random.below(20) {
            0 => self.back_up_unseen(),
            1 | 2 => self.lose_pack(),
            3 | 4 => self.judge_snapshots(),
            5..8 => {
                let purge = self.purge();
                self.run_together(&[purge], false);
            }
            _ => {
                let count = 1 + self.random.below(3);
                let commands: Vec<Command> = (0..count).map(|host| self.draw(host)).collect();
                let kills_first = commands[0].effect != Effect::Reads && self.random.below(3) == 0;
                self.run_together(&commands, kills_first);
            }
        }
    }
}

fn try_histories(settings: Settings) {
    if settings.route == Route::Sftp && !requires_program(sftp_server()) {
        return;
    }
    for round in 0..if crate::is_long() { 20 } else { 1 } {
        let seed = crate::seed() * 1000 + round * 10 + settings.route as u64;
        let mut history = History::new(settings, seed);
        // Each command once by itself, so that a quick run leaves none out.
        for choice in 0..commands::KINDS {
            for command in [history.backup(0), history.command(choice, 1)] {
                history.run_together(&[command], false);
            }
        }
        for step in 0..40 {
            println!("{settings:?}, seed {seed}, step {step}");
            history.step();
        }
        history.judge_snapshots();
        history.judge_offsite();
        println!("{:?}", history.tally);
        for name in
            ["backup", "forget", "prune", "rewrite", "copy", "import", "stopped", "undo", "killed"]
        {
            assert!(history.tally.contains_key(name), "{name}: {:?}", history.tally);
        }
    }
}

#[test]
fn a_local_repository_of_format_1() {
    try_histories(Settings { route: Route::Local, init: "--format 1", is_encrypted: false });
}

#[test]
fn a_remote_repository_with_unpacked_files() {
    try_histories(Settings { route: Route::Sftp, init: "--format 3", is_encrypted: false });
}

#[test]
fn an_encrypted_append_only_repository_with_parity() {
    let init = "--parity 2% --format 3";
    try_histories(Settings { route: Route::AppendOnly, init, is_encrypted: true });
}
