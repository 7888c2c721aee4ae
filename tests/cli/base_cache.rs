//! The bases from a remote store are downloaded once, and the copies never vouch for the store.

use std::path::PathBuf;

use seqbak::internal::PackKind;

use crate::support::*;

const SIZE: usize = 6 * MIB;

/// A database that is backed up to `repo` over SFTP.
struct Nights {
    world: World,
    data: Vec<u8>,
    night: u64,
}

/// What a backup has downloaded, and what it has stored.
struct Traffic {
    down: usize,
    up: usize,
}

impl Nights {
    /// The first backup, and a second one that has downloaded all bases.
    fn start(mut world: World, init: &str) -> Option<Self> {
        if !requires_program(sftp_server()) {
            return None;
        }
        world
            .set("SEQBAK_REPOSITORY", &format!("sftp://localhost{}", world.path("repo").display()));
        let profile = format!("profiles.default.sftp-command = '{}'", sftp_server());
        world.write("home/.config/seqbak/config.toml", profile);
        let mut nights = Self { world, data: noise(1, SIZE), night: 0 };
        nights.world.ok(init);
        nights.back_up("");
        assert!(nights.back_up("").down > SIZE);
        Some(nights)
    }

    fn back_up(&mut self, flags: &str) -> Traffic {
        self.night += 1;
        self.world.write("src/db", edited_all_over(&self.data, self.night));
        let summary = self.world.json(&format!("backup src {flags}"));
        let bytes = |field: &str| number(&summary[field]) as usize;
        Traffic { down: bytes("bytes_downloaded"), up: bytes("bytes_stored") }
    }

    fn frames(&self) -> Vec<PathBuf> {
        let mut files = self.world.files("cache");
        files.retain(|file| file.parent().unwrap().ends_with("bases"));
        files
    }

    fn cached_bytes(&self) -> usize {
        self.frames().iter().map(|file| len(file) as usize).sum()
    }

    fn assert_restores(&self) {
        self.world.assert_restores("latest --no-cache", &self.world.manifest("src"));
    }
}

#[test]
fn later_nights_download_nothing_and_the_cache_shows_no_content() {
    let Some(mut nights) = Nights::start(World::encrypted(), "init") else { return };
    let Traffic { down, up } = nights.back_up("");
    assert!(down < 20 * KIB && up < SIZE / 20, "{down} {up}");
    // Too few changes to be worth a download.
    nights.world.write("src/db", edited(&nights.data, 1, 3));
    nights.world.ok("backup src").says("after deltas").says("downloaded from the repository");
    nights.assert_restores();

    let cached: Vec<u8> = nights.frames().iter().flat_map(|file| nights.world.read(file)).collect();
    let pieces = || nights.data.chunks(16).step_by(SIZE / 16 / 4);
    assert!(cached.len() > SIZE);
    assert!(!cached.windows(16).any(|window| pieces().any(|piece| piece == window)));
}

#[test]
fn a_small_cache_keeps_to_its_limit_and_still_saves_its_share() {
    let Some(mut nights) = Nights::start(World::new(), "init --no-encryption") else { return };
    for _ in 0..2 {
        let down = nights.back_up("--base-cache 3M").down;
        assert!((MIB..=3 * MIB).contains(&nights.cached_bytes()));
        assert!((SIZE - 3 * MIB..SIZE - MIB).contains(&down), "{down}");
    }
    assert!(nights.back_up("--base-cache 0").down > SIZE);
    assert_eq!(nights.cached_bytes(), 0);
}

#[test]
fn a_damaged_frame_in_the_cache_is_downloaded_again_and_blames_no_pack() {
    let Some(mut nights) = Nights::start(World::new(), "init --no-encryption") else { return };
    let mut frames = nights.frames();
    frames.sort_by_key(|file| std::cmp::Reverse(len(file)));
    flip(&frames[0], 1000);
    nights.world.write(&frames[1], "torn");
    let Traffic { down, up } = nights.back_up("");
    assert!(down > 3 * MIB && up < SIZE / 20, "{down} {up}");
    assert!(nights.back_up("").down < 20 * KIB);
    nights.world.ok("check").says("file data was not read");
    nights.assert_restores();
}

#[test]
fn cached_frames_never_stand_in_for_a_pack_that_is_lost_or_rotten() {
    for is_lost in [true, false] {
        let Some(mut nights) = Nights::start(World::new(), "init --no-encryption") else { return };
        let pack = nights.world.packs_of(PackKind::Data).remove(0);
        if is_lost {
            std::fs::remove_file(&pack).unwrap();
        } else {
            flip(&pack, 1000);
            nights.world.run("restore latest --target out").exits(1);
            nights.world.run("check --read-data").exits(1);
        }
        assert!(nights.back_up("").up > SIZE);
        nights.assert_restores();
    }
}

#[test]
fn frames_go_with_their_packs_and_when_they_are_long_unused() {
    let Some(mut nights) = Nights::start(World::new(), "init --no-encryption") else { return };
    nights.world.ok("forget --keep-last 1 --prune --max-unused 0");
    assert_eq!(nights.cached_bytes(), 0);

    nights.back_up("");
    assert!(nights.cached_bytes() > SIZE);
    nights.world.sh("find cache -path '*/bases/*' -exec touch -d '36 days ago' {} +");
    nights.world.ok("backup src");
    assert_eq!(nights.cached_bytes(), 0);
}
