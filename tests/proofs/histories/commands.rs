//! The commands of a history, each with what it may do to the snapshots.

use std::collections::BTreeSet;

use super::{History, Listed, Route};
use crate::support::*;

/// How many kinds of command there are to choose from.
pub const KINDS: usize = 20;

#[derive(Clone, PartialEq)]
pub enum Effect {
    /// It saves this version.
    Saves(usize),
    /// It ends with a checkpoint of this version or, if it is quick enough, saves it.
    Stops(usize),
    /// It may bring back versions that were forgotten.
    Revives,
    Forgets(Listed),
    /// It may bring back the very snapshots that were forgotten, but none that has been purged.
    Undoes,
    /// It may remove all versions but these.
    Keeps(BTreeSet<usize>),
    /// If it succeeds, no forgotten byte is left.
    Purges,
    /// No version comes or goes.
    Tidies,
    Reads,
}

pub struct Command {
    pub name: &'static str,
    pub line: String,
    pub effect: Effect,
}

impl History {
    fn location(&self, route: Route) -> (String, String) {
        let path = self.world.path("repo").display().to_string();
        let server = match route {
            Route::Local => return (path, String::new()),
            Route::Sftp => sftp_server().to_owned(),
            Route::AppendOnly => format!("{BINARY} serve --append-only {path}"),
        };
        (format!("sftp://localhost{path}"), format!("--sftp-command 'flock -s servers {server}'"))
    }

    /// A command that one of the hosts runs, with one of two caches.
    fn by_host(&mut self, name: &'static str, line: &str, effect: Effect) -> Command {
        self.by_route(self.settings.route, name, line, effect)
    }

    /// A command that removes or changes something.
    fn by_admin(&mut self, name: &'static str, line: &str, effect: Effect) -> Command {
        let is_remote = self.settings.route == Route::Sftp && self.random.below(3) != 0;
        self.by_route(if is_remote { Route::Sftp } else { Route::Local }, name, line, effect)
    }

    fn by_route(
        &mut self,
        route: Route,
        name: &'static str,
        line: &str,
        effect: Effect,
    ) -> Command {
        let (location, server) = self.location(route);
        let cache = self.random.below(2);
        let patience = ["", "--retry-lock 20s"][self.random.below(2)];
        let line = format!("{line} -r {location} {server} --cache-dir cache{cache} {patience}");
        Command { name, line, effect }
    }

    pub fn backup_line(&mut self, host: usize) -> (usize, String) {
        let version = self.edit(host);
        (version, self.backup_line_of(host, version))
    }

    fn backup_line_of(&self, host: usize, version: usize) -> String {
        let time = Self::time_of(version);
        let unpack = if self.settings.unpacks() { "--unpack *" } else { "" };
        format!(
            "backup host{host}/src --as-path src --host h{host} --tag v{version} --time {time} {unpack}"
        )
    }

    /// The host's next backup finds its checkpoint, beside files that have changed since.
    fn stopped_backup(&mut self, host: usize) -> Command {
        let version = self.edit(host);
        self.add_large_file(host);
        let line = format!("{} --max-duration 1ms", self.backup_line_of(host, version));
        self.by_host("stopped", &line, Effect::Stops(version))
    }

    fn forget_checkpoint(&mut self, host: usize) -> Command {
        match self.checkpoints().pop() {
            Some(Listed { id, .. }) => {
                self.by_admin("forget", &format!("forget {id}"), Effect::Tidies)
            }
            None => self.stopped_backup(host),
        }
    }

    pub fn backup(&mut self, host: usize) -> Command {
        let (version, line) = self.backup_line(host);
        self.by_host("backup", &line, Effect::Saves(version))
    }

    fn run_profile(&mut self, host: usize) -> Command {
        let version = self.edit(host);
        let profile = format!("[profiles.p]\nsources = ['src']\ntags = ['v{version}']");
        self.world.write(format!("host{host}/config.toml"), profile);
        self.by_host(
            "run",
            &format!("run p --config host{host}/config.toml"),
            Effect::Saves(version),
        )
    }

    fn import_tar(&mut self, host: usize) -> Command {
        let version = self.edit(host);
        self.world.sh(&format!("tar -C host{host} -cf host{host}.tar src"));
        let time = Self::time_of(version);
        let line = format!("import --from-tar host{host}.tar --tag v{version} --time {time}");
        self.by_host("import", &line, Effect::Saves(version))
    }

    fn import_restic(&mut self, host: usize) -> Command {
        if !requires_program("restic") {
            return self.import_tar(host);
        }
        if self.in_restic.is_none() {
            let version = self.edit(host);
            let restic = "restic -q --no-cache -r ../restic";
            self.world.sh(&format!(
                "cd host{host} && {restic} init && {restic} backup src --tag v{version}"
            ));
            self.in_restic = Some(version);
        }
        self.by_host("import", "import --from-restic restic", Effect::Revives)
    }

    fn source_key(&self) -> &'static str {
        if self.settings.is_encrypted { "--from-key-file key" } else { "" }
    }

    fn copy_out(&mut self) -> Command {
        let (location, server) = self.location(self.settings.route);
        let key = self.source_key();
        let unpack = if self.settings.unpacks() { "--unpack *.gz" } else { "" };
        let line = format!(
            "copy -r offsite --from-repo {location} {server} {key} --cache-dir cache0 {unpack}"
        );
        Command { name: "copy", line, effect: Effect::Reads }
    }

    fn copy_back(&mut self) -> Command {
        let version = self.random.below(self.versions.len());
        let line = format!("copy --from-repo offsite {} --tag v{version}", self.source_key());
        self.by_host("copy", &line, Effect::Revives)
    }

    fn forget_by_policy(&mut self) -> Command {
        let mut kept: BTreeSet<usize> = self.listed.iter().map(|it| it.version).collect();
        kept.retain(|_| self.random.below(3) != 0);
        let tags: Vec<String> =
            kept.iter().map(|version| format!("--keep-tag v{version}")).collect();
        let line = format!("forget --group-by '' --keep-tag typo {}", tags.join(" "));
        // A policy that keeps nothing must remove nothing.
        let effect = if kept.is_empty() { Effect::Tidies } else { Effect::Keeps(kept) };
        self.by_admin("forget", &line, effect)
    }

    pub fn purge(&mut self) -> Command {
        self.by_admin("prune", "prune --max-unused 0", Effect::Purges)
    }

    pub fn repair(&mut self) -> Command {
        self.by_admin("repair", "repair", Effect::Tidies)
    }

    fn change_keys(&mut self) -> Command {
        if !self.settings.is_encrypted {
            return self.by_admin("unlock", "unlock", Effect::Tidies);
        }
        let new_key = format!("--new-key-file key{}", self.random.next_u64());
        let keys = self.world.json("key list");
        let other = keys.as_array().unwrap().iter().find(|key| key["current"] == false);
        let line = match (self.spare_keys.pop(), other) {
            (Some(spare), _) => format!("key passwd --key-file {spare} {new_key}"),
            (None, Some(other)) => format!("key remove {}", other["id"]),
            (None, None) => format!("key add {new_key}"),
        };
        self.by_admin("key", &line, Effect::Tidies)
    }

    fn change_config(&mut self) -> Command {
        let line = ["parity 2%", "parity 10%", "parity off", "upgrade"][self.random.below(4)];
        self.by_admin("config", line, Effect::Tidies)
    }

    /// The command of this kind. One that saves files takes those of `host`.
    pub fn command(&mut self, kind: usize, host: usize) -> Command {
        let Some(snapshot) = self.listed.get(self.random.below(self.listed.len())).cloned() else {
            return self.backup(host);
        };
        let id = snapshot.id.clone();
        match kind {
            0 => self.run_profile(host),
            1 => self.import_tar(host),
            2 => self.import_restic(host),
            3 => self.copy_out(),
            4 => {
                self.by_admin("forget", &format!("forget {id} --prune"), Effect::Forgets(snapshot))
            }
            5 => self.copy_back(),
            6 => self.by_admin("tag", &format!("tag {id} --add t{id:.4}"), Effect::Tidies),
            7 => {
                self.by_host("rewrite", &format!("rewrite {id} --exclude secret*"), Effect::Tidies)
            }
            8 => self.by_admin("rewrite", "rewrite --exclude secret* --forget", Effect::Tidies),
            9 => self.by_admin("forget", "forget --keep-tag typo", Effect::Tidies),
            10 => self.forget_by_policy(),
            11 => self.by_admin("prune", "prune", Effect::Tidies),
            12 => self.repair(),
            13 => self.change_config(),
            14 => self.change_keys(),
            15 => self.stopped_backup(host),
            16 => self.forget_checkpoint(host),
            17 => {
                let line = format!("forget {id} --prune --keep-forgotten 1d");
                self.by_admin("forget", &line, Effect::Forgets(snapshot))
            }
            18 => self.by_admin("undo", "undo-forget", Effect::Undoes),
            _ => {
                let line = ["find file0", "stats", "check --read-data"][self.random.below(3)];
                self.by_host("read", line, Effect::Reads)
            }
        }
    }

    pub fn draw(&mut self, host: usize) -> Command {
        match self.random.below(KINDS + 8) {
            kind if kind < KINDS => self.command(kind, host),
            _ => self.backup(host),
        }
    }
}
