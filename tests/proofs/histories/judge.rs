//! What must hold after each step of a history.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;

use super::commands::{Command, Effect};
use super::{History, Listed, Route, secret_of};
use crate::support::*;

/// The reasons for which a command may fail in a sound repository.
const REFUSALS: [&str; 5] = [
    "would remove every snapshot",
    "may hold forgotten content",
    "there is no forgotten snapshot",
    "has been undone",
    "it stays forgotten",
];
/// Those that only another command at the same time can give it.
const CONFLICTS: [&str; 4] =
    ["there is no snapshot", "was forgotten", "there is no key", "opens no key"];

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

fn parse_listing(snapshots: &Value) -> Vec<Listed> {
    let parse = |snapshot: &Value| Listed {
        id: text(&snapshot["id"]),
        version: text(&snapshot["tags"][0])[1..].parse().unwrap(),
    };
    snapshots.as_array().unwrap().iter().map(parse).collect()
}

impl History {
    fn assert_excusable(&self, command: &Command, ran: &Ran, was_alone: bool) {
        let has_any = |words: &[&str]| words.iter().any(|words| ran.err.contains(words));
        let is_excusable = match ran.code {
            None | Some(0) => true,
            Some(4) => matches!(command.effect, Effect::Stops(_)),
            // A client cannot clear the lease of a killed prune.
            Some(11) => !was_alone || self.settings.route == Route::AppendOnly,
            Some(1) if !self.at_risk.is_empty() || has_any(&REFUSALS) => true,
            Some(_) => !was_alone && has_any(&CONFLICTS),
        };
        assert!(is_excusable, "{}: {:?}\n{}", command.line, ran.code, ran.err);
    }

    pub fn judge_step(&mut self, commands: &[Command], outcomes: &[Ran]) {
        let mut saved = Vec::new();
        let mut removable = BTreeSet::new();
        let mut has_purged = false;
        for (command, ran) in commands.iter().zip(outcomes) {
            self.assert_excusable(command, ran, commands.len() == 1);
            let has_succeeded = ran.code == Some(0);
            match &command.effect {
                Effect::Saves(version) | Effect::Stops(version) if has_succeeded => {
                    saved.push(*version)
                }
                Effect::Revives => self.purged.clear(),
                Effect::Forgets(snapshot) => {
                    removable.insert(snapshot.version);
                    self.forgotten_ids.extend(has_succeeded.then(|| snapshot.id.clone()));
                }
                Effect::Keeps(kept) => {
                    removable.extend((0..self.versions.len()).filter(|it| !kept.contains(it)))
                }
                Effect::Purges => has_purged = has_succeeded,
                _ => {}
            }
            if has_succeeded && let Some((_, rest)) = command.line.split_once("--new-key-file ") {
                self.spare_keys.extend(rest.split(' ').next().map(String::from));
            }
            if command.line.starts_with("key remove") {
                self.spare_keys.clear();
            }
        }
        if commands.iter().any(|command| command.effect == Effect::Undoes) {
            self.forgotten_ids.clear();
        }
        self.list_again(&saved, &removable);
        if has_purged {
            self.note_purged();
        }
        self.assert_purged_stay_gone();
        self.assert_caches_are_kept();
    }

    /// Each version that was there, or has been `saved`, is there now, unless it was `removable`.
    pub fn list_again(&mut self, saved: &[usize], removable: &BTreeSet<usize>) {
        let now = parse_listing(&self.world.json("snapshots --no-cache"));
        for version in self.listed.iter().map(|it| &it.version).chain(saved) {
            let is_there = now.iter().any(|it| it.version == *version);
            assert!(is_there || removable.contains(version), "v{version} is gone");
        }
        for Listed { id, version } in &now {
            assert!(!self.forgotten_ids.contains(id), "{id} is back");
            // So that retention by the store's clock counts it.
            let arrival = Duration::from_secs(Self::time_of(*version).seconds as u64 + 60);
            let file = fs::File::open(self.world.path(format!("repo/snapshots/{id}")));
            file.unwrap().set_modified(UNIX_EPOCH + arrival).unwrap();
        }
        self.listed = now;
    }

    fn note_purged(&mut self) {
        let mut purged: BTreeSet<usize> = (0..self.versions.len()).collect();
        for Listed { id, version } in &self.listed {
            if self.world.ok(&format!("ls {id} --no-cache")).out().contains("/secret") {
                purged.remove(version);
            }
        }
        // Its last file may be unfinished, and so not listed.
        for checkpoint in self.checkpoints() {
            purged.remove(&checkpoint.version);
        }
        self.purged = purged;
    }

    pub fn checkpoints(&self) -> Vec<Listed> {
        parse_listing(&self.world.json("snapshots --checkpoints --no-cache"))
    }

    /// A checkpoint restores whole files of its version, and no prune has taken any of them.
    fn judge_checkpoints(&self) {
        for Listed { id, version } in self.checkpoints() {
            self.world.remove("out");
            let ran = self.world.run(&format!("restore {id} -t out"));
            assert!(ran.code == Some(0) || self.has_lost_pack, "{id}: {}", ran.err);
            for path in self.world.files("out") {
                let name = path.file_name().unwrap().to_str().unwrap();
                assert!(self.world.read(&path) == self.versions[version][name], "{id} {name}");
            }
        }
    }

    fn assert_purged_stay_gone(&self) {
        if self.purged.is_empty() || self.settings.is_encrypted {
            return;
        }
        let secrets: Vec<String> = self.purged.iter().copied().map(secret_of).collect();
        self.world.write("purged", secrets.join("\n"));
        let found = self.world.shell("LC_ALL=C grep -r -a -o -F -f purged repo");
        assert_eq!(
            (found.code, found.out()),
            (Some(1), String::new()),
            "forgotten bytes are there"
        );
    }

    /// A cache has one index for each way to each repository, whatever becomes of their configs.
    fn assert_caches_are_kept(&self) {
        let routes = if self.settings.route == Route::Local { 1 } else { 2 };
        for cache in ["cache0", "cache1"] {
            let mut indexes = BTreeMap::new();
            for index in self.world.files(cache).iter().filter(|it| it.ends_with("index.sqlite")) {
                let repository = index.ancestors().nth(2).unwrap().to_owned();
                *indexes.entry(repository).or_insert(0) += 1;
            }
            assert!(indexes.values().all(|count| *count <= routes), "{indexes:?}");
        }
    }

    /// By snapshot, the paths that `check` names.
    pub fn affected_paths(&self) -> BTreeMap<String, BTreeSet<String>> {
        let report = self.world.run("--json check --read-data").json();
        let mut affected = BTreeMap::new();
        for snapshot in report["affected"].as_array().unwrap() {
            let paths = snapshot["paths"].as_array().unwrap().iter().map(|it| text(&it["path"]));
            affected.insert(text(&snapshot["snapshot_id"]), paths.collect());
        }
        affected
    }

    /// Restores a snapshot. Only the paths that `check` has `named` may be missing.
    fn assert_restores(&self, repository: &str, snapshot: &Listed, named: &BTreeSet<String>) {
        let Listed { id, version } = snapshot;
        self.world.remove("out");
        let restored = self.world.run(&format!("restore {id} -t out -r {repository}"));
        restored.exits(i32::from(!named.is_empty()));
        let restored = self.world.files("out");
        let expected = &self.versions[*version];
        let name_in = |path: &str| path.rsplit('/').next().unwrap().to_owned();
        let has_lost_folder = named.iter().any(|path| !expected.contains_key(&name_in(path)));
        for (name, data) in expected {
            let is_named = named.iter().any(|path| name_in(path) == *name);
            match restored.iter().find(|path| path.ends_with(name)) {
                Some(path) => assert!(fs::read(path).unwrap() == *data && !is_named, "{id} {name}"),
                // `rewrite` takes the secret out.
                None => assert!(is_named || has_lost_folder || name == "secret", "{id} {name}"),
            }
        }
        assert!(restored.len() <= expected.len(), "{id}: {restored:?}");
        if named.is_empty() {
            self.assert_rolls_back(repository, id);
        }
    }

    /// Restores in place over what earlier snapshots have left, and compares that with `out`.
    fn assert_rolls_back(&self, repository: &str, id: &str) {
        self.world.ok(&format!("restore {id} -t rolled --in-place -r {repository}"));
        for path in self.world.files("out") {
            let name = path.strip_prefix(self.world.path("out")).unwrap();
            let rolled = self.world.read(self.world.path("rolled").join(name));
            assert!(rolled == self.world.read(&path), "{id} {name:?}");
        }
    }

    /// Restores every snapshot, and then mostly forgets the damaged ones, so that prune can work.
    pub fn judge_snapshots(&mut self) {
        self.judge_checkpoints();
        let affected = self.affected_paths();
        let mut damaged_versions = BTreeSet::new();
        for snapshot in &self.listed {
            let named = affected.get(&snapshot.id).cloned().unwrap_or_default();
            if !named.is_empty() {
                assert!(self.at_risk.contains(&snapshot.version), "{} lost {named:?}", snapshot.id);
                damaged_versions.insert(snapshot.version);
            }
            self.assert_restores("repo", snapshot, &named);
        }
        self.at_risk = damaged_versions;
        if !affected.is_empty() && self.random.below(4) != 0 {
            let ids: Vec<&str> = affected.keys().map(String::as_str).collect();
            self.world.ok(&format!("forget {}", ids.join(" ")));
            let removable = std::mem::take(&mut self.at_risk);
            self.list_again(&[], &removable);
        }
        if self.at_risk.is_empty() && self.random.below(2) == 0 {
            self.world.remove("repo/damaged");
        }
    }

    pub fn judge_offsite(&self) {
        for snapshot in parse_listing(&self.world.json("snapshots -r offsite")) {
            self.assert_restores("offsite", &snapshot, &BTreeSet::new());
        }
    }
}
