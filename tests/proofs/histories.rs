//! Random histories with deltas: edits, backups from two hosts, forgets, prunes, repairs and lost
//! packs. After each, every snapshot restores exactly, or `check` has named what does not.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use seqbak::internal::SplitMix;

use crate::support::*;

type Files = BTreeMap<String, Vec<u8>>;

struct History {
    world: World,
    random: SplitMix,
    /// What each of the two hosts has in its source.
    hosts: [Files; 2],
    snapshots: Vec<(String, Files)>,
    /// The snapshots that were there when something was lost, and so may be damaged.
    at_risk: BTreeSet<String>,
    bytes_saved_by_deltas: u64,
}

impl History {
    fn new(seed: u64) -> Self {
        let world = World::new();
        world.ok("init --no-encryption --min-size 512 --max-size 4096");
        let files: Files =
            (0..3).map(|n| (format!("file{n}"), noise(seed * 10 + n, 40 * KIB))).collect();
        Self {
            world,
            random: SplitMix(seed),
            hosts: [files.clone(), files],
            snapshots: Vec::new(),
            at_risk: BTreeSet::new(),
            bytes_saved_by_deltas: 0,
        }
    }

    fn edit(&mut self, host: usize) {
        let random = &mut self.random;
        if !self.snapshots.is_empty() && random.below(5) == 0 {
            // Going back to an old version revives chunks, which may be bases or deltas by now.
            self.hosts[host] = self.snapshots[random.below(self.snapshots.len())].1.clone();
            return;
        }
        let mut files = Files::new();
        for (name, data) in &self.hosts[host] {
            let is_renamed = random.below(8) == 0;
            let name =
                if is_renamed { format!("{name}-{}", random.below(10)) } else { name.clone() };
            files.insert(name, edited(data, random.next_u64(), [0, 3, 60][random.below(3)]));
        }
        self.hosts[host] = files;
    }

    fn back_up(&mut self, host: usize, repository: &str) {
        self.edit(host);
        self.world.remove("src");
        for (name, data) in &self.hosts[host] {
            self.world.write(format!("src/{name}"), data);
        }
        let line = format!("backup src -r {repository} --host h{host} --cache-dir cache{host}");
        let summary = self.world.json(&line);
        self.bytes_saved_by_deltas += number(&summary["bytes_saved_by_deltas"]);
        let id = summary["snapshot_id"].as_str().unwrap().to_owned();
        self.snapshots.push((id, self.hosts[host].clone()));
    }

    /// Neither host sees the other's packs, as when their backups overlap.
    fn back_up_at_once(&mut self) {
        self.world.sh("rm -rf twin; cp -a repo twin");
        self.hosts[1] = self.hosts[0].clone();
        for _ in 0..2 {
            self.back_up(0, "repo");
            self.back_up(1, "twin");
        }
        self.world.sh("cp -an twin/packs twin/snapshots repo/");
    }

    fn forget_one(&mut self) {
        if !self.snapshots.is_empty() {
            let (id, _) = self.snapshots.remove(self.random.below(self.snapshots.len()));
            self.world.ok(&format!("forget {id}"));
        }
    }

    fn prune(&mut self) {
        let affected = self.affected_paths();
        let amount = ["0", "0", "5%", "unlimited"][self.random.below(4)];
        let cache = self.random.below(2);
        let pruned =
            self.world.run(&format!("--json prune --max-unused {amount} --cache-dir cache{cache}"));
        if affected.is_empty() {
            let left = number(&pruned.exits(0).json()["forgotten_base_bytes"]);
            assert!(amount != "0" || left == 0, "{left}");
        } else {
            pruned.exits(1);
        }
        assert_eq!(self.affected_paths(), affected);
    }

    /// Deletes a pack, or damages it and has it repaired.
    fn lose_pack(&mut self) {
        let packs = self.world.packs();
        let Some(pack) = packs.get(self.random.below(packs.len().max(1))) else { return };
        self.at_risk.extend(self.snapshots.iter().map(|(id, _)| id.clone()));
        if self.random.below(2) == 0 {
            fs::remove_file(pack).unwrap();
            return;
        }
        flip(pack, self.random.below(len(pack) as usize) as u64);
        let before = self.affected_paths();
        assert!(matches!(self.world.run("repair").code, Some(0 | 1)));
        assert!(self.affected_paths().keys().all(|id| before.contains_key(id)));
    }

    /// By snapshot, the paths that `check` names.
    fn affected_paths(&self) -> BTreeMap<String, BTreeSet<String>> {
        let report = self.world.run("--json check --read-data").json();
        let text = |value: &serde_json::Value| value.as_str().unwrap().to_owned();
        let mut affected = BTreeMap::new();
        for snapshot in report["affected"].as_array().unwrap() {
            let paths = snapshot["paths"].as_array().unwrap().iter().map(|it| text(&it["path"]));
            affected.insert(text(&snapshot["snapshot_id"]), paths.collect());
        }
        affected
    }

    /// Restores every snapshot, and then forgets most of the damaged ones, so that prune can work.
    fn judge(&mut self) {
        let affected = self.affected_paths();
        for (id, files) in &self.snapshots {
            self.world.remove("out");
            let restored = self.world.run(&format!("restore {id} -t out"));
            let named = affected.get(id).cloned().unwrap_or_default();
            assert!(named.is_empty() || self.at_risk.contains(id), "{id} lost {named:?}");
            restored.exits(i32::from(!named.is_empty()));
            for (name, data) in files {
                let path = format!("/src/{name}");
                let is_named = ["/", "/src", &path].iter().any(|it| named.contains(*it));
                match fs::read(self.world.path(format!("out{path}"))) {
                    Ok(bytes) => assert!(bytes == *data && !named.contains(&path), "{id} {path}"),
                    Err(_) => assert!(is_named, "{id} {path} is not among {named:?}"),
                }
            }
        }
        self.at_risk.retain(|id| affected.contains_key(id));
        if !affected.is_empty() && self.random.below(4) != 0 {
            self.world
                .ok(&format!("forget {}", affected.keys().cloned().collect::<Vec<_>>().join(" ")));
            self.snapshots.retain(|(id, _)| !affected.contains_key(id));
        }
    }
}

#[test]
fn every_snapshot_restores_or_check_has_named_it() {
    for round in 0..if crate::is_long() { 40 } else { 3 } {
        let seed = crate::seed() * 1000 + round;
        let mut history = History::new(seed);
        history.back_up(0, "repo");
        for step in 0..40 {
            let choice = history.random.below(20);
            println!("seed {seed}, step {step}: {choice}");
            match choice {
                0..6 => history.back_up(choice % 2, "repo"),
                6 => history.back_up_at_once(),
                7..13 => history.forget_one(),
                13..17 => history.prune(),
                17 => history.lose_pack(),
                _ => history.judge(),
            }
        }
        history.judge();
        assert!(history.bytes_saved_by_deltas > 0);
    }
}
