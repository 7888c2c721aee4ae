//! Real restic repositories, made by Debian 12's restic 0.14 and by the newest.

use std::path::PathBuf;

use super::{Ran, World, requires, requires_program};

/// A world with the restic repository `restic`, and an empty one of seqbak's.
pub struct WithRestic {
    pub world: World,
    program: String,
}

impl std::ops::Deref for WithRestic {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

pub fn old_restic() -> Option<String> {
    requires_program("restic").then(|| "restic".to_owned())
}

pub fn newest_restic() -> Option<String> {
    let program = std::env::var("SEQBAK_TEST_NEWEST_RESTIC").ok();
    requires(program.is_some(), "SEQBAK_TEST_NEWEST_RESTIC, from scripts/newest-restic");
    program
}

impl WithRestic {
    pub fn new(program: String, version: u32) -> Self {
        let mut world = World::new().with("RESTIC_PASSWORD", "restic's own");
        let location = world.path("restic");
        world.set("RESTIC_REPOSITORY", location.to_str().unwrap());
        let with_restic = Self { world, program };
        with_restic.restic(&format!("init --repository-version {version}"));
        with_restic.ok("init --no-encryption");
        with_restic
    }

    /// Runs restic through the shell.
    #[track_caller]
    pub fn restic(&self, line: &str) -> Ran {
        self.restic_in(".", line)
    }

    #[track_caller]
    pub fn restic_in(&self, folder: &str, line: &str) -> Ran {
        self.sh(&format!("cd {folder} && {} --no-cache -q {line}", self.program))
    }

    /// The packs that a restic command adds, largest first.
    pub fn packs_added_by(&self, line: &str) -> Vec<PathBuf> {
        let before = self.files("restic/data");
        self.restic(line);
        let mut packs = self.files("restic/data");
        packs.retain(|pack| !before.contains(pack));
        packs.sort_by_key(|pack| std::cmp::Reverse(super::len(pack)));
        self.sh("chmod -R u+w restic");
        packs
    }
}
