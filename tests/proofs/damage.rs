//! Each kind of file is flipped, truncated, emptied, deleted and swapped. There must never be wrong
//! bytes, a panic or a hang, and `check --read-data` must notice. After any damage that any command
//! has met, a backup that exits 0 restores.

use std::fs;
use std::path::{Path, PathBuf};

use seqbak::internal::SplitMix;

use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    /// At this many thousandths of the file.
    Flip(u64),
    Truncate,
    Empty,
    Delete,
    Swap,
}

/// Commands that may meet damage, and then fail.
const READERS: [&str; 8] = [
    "restore latest -t out",
    "dump latest src",
    "ls latest",
    "stats",
    "check",
    "check --read-data",
    "prune --max-unused 0",
    "repair --dry-run",
];

/// The config file itself stays, since the cache would take a new one for another copy's.
fn start_afresh(world: &World, keeps_cache: bool) {
    world.sh("rm -rf cache out; find repo -mindepth 1 -maxdepth 1 ! -name config -exec rm -r {} +");
    world.sh("cp -a sound/. repo");
    if keeps_cache {
        world.sh("cp -a sound-cache cache");
    }
}

fn inflict(harm: Harm, path: &Path, other: &Path) {
    let bytes = fs::read(path).unwrap();
    match harm {
        Harm::Flip(at) => flip(path, at * (bytes.len() as u64 - 1) / 1000),
        Harm::Truncate => fs::write(path, &bytes[..bytes.len() * 2 / 3]).unwrap(),
        Harm::Empty => fs::write(path, "").unwrap(),
        Harm::Delete => fs::remove_file(path).unwrap(),
        Harm::Swap => fs::copy(other, path).and_then(|_| fs::write(other, &bytes)).unwrap(),
    }
}

fn assert_backup_restores_once_met(world: &World, command: &str, expected: &Manifest) {
    println!("met by {command}?");
    let has_met_it = world.run(command).code == Some(1);
    let id = world.backup("src");
    if has_met_it {
        world.remove("other-cache");
        world.assert_restores(&format!("{id} --cache-dir other-cache"), expected);
    }
}

fn matrix(world: World) {
    world.write("src/text", prose(1, 200 * KIB));
    let mut versions = Vec::new();
    for n in 0..2 {
        world.write("src/sub/noise", noise(n, 150 * KIB));
        // The second version is stored as deltas, in a pack that is larger than those of the trees.
        world.write("src/db", edited(&noise(9, 100 * KIB), n, 100));
        versions.push((world.backup("src"), world.manifest("src")));
    }
    let packs = world.packs();
    assert_eq!(packs.len(), 5);
    let snapshots = world.files("repo/snapshots");
    // Each file, and one to swap it with.
    let mut targets: Vec<(&str, PathBuf, PathBuf)> = vec![
        ("data pack", packs[0].clone(), packs[1].clone()),
        ("delta pack", packs[2].clone(), packs[1].clone()),
        ("tree pack", packs[3].clone(), packs[4].clone()),
        ("snapshot", snapshots[0].clone(), snapshots[1].clone()),
    ];
    targets.extend(world.files("repo/keys").pop().map(|key| ("key", key, snapshots[0].clone())));
    targets.push(("config", world.path("repo/config"), snapshots[0].clone()));
    world.sh("cp -a repo sound && cp -a cache sound-cache");

    let mut random = SplitMix(crate::seed());
    for (kind, path, other) in targets {
        let flips = (0..if crate::is_long() { 40 } else { 1 })
            .map(|_| random.below(1000) as u64)
            .chain([0, 1000])
            .map(Harm::Flip);
        for harm in flips.collect::<Vec<_>>().into_iter().chain([
            Harm::Truncate,
            Harm::Empty,
            Harm::Delete,
            Harm::Swap,
        ]) {
            println!("{kind}: {harm:?}");
            let keeps_cache = random.below(2) == 0;
            if !matches!(kind, "config" | "key") {
                for _ in 0..2 {
                    start_afresh(&world, keeps_cache);
                    inflict(harm, &path, &other);
                    let command = READERS[random.below(READERS.len())];
                    assert_backup_restores_once_met(&world, command, &versions[1].1);
                }
            }
            start_afresh(&world, keeps_cache);
            inflict(harm, &path, &other);

            // A deleted snapshot is just a forgotten one.
            world
                .run("check --read-data")
                .exits(i32::from((kind, harm) != ("snapshot", Harm::Delete)));
            for (id, expected) in versions.iter() {
                assert_no_wrong_bytes(&world, id, expected);
            }
            assert!(matches!(world.run("prune --max-unused 0").code, Some(0 | 1)));
            if matches!(kind, "config" | "key") {
                world.run("backup src").exits(1);
                continue;
            }
            let repaired = world.run("repair").code;
            assert!(
                repaired == Some(1) || repaired == world.run("check --read-data").exits(0).code
            );
            world.ok("backup src");
            world.assert_restores("latest", &versions[1].1);
            assert_no_wrong_bytes(&world, &versions[0].0, &versions[0].1);
        }
    }
}

fn assert_no_wrong_bytes(world: &World, id: &str, expected: &Manifest) {
    world.remove("out");
    match world.run(&format!("restore {id} -t out")).code {
        Some(0) => assert_same(&world.manifest("out/src"), expected),
        Some(1) => {
            for path in world.files("out") {
                let name = path.strip_prefix(world.path("out/src")).unwrap();
                assert_eq!(world.manifest("out/src").get(name), expected.get(name));
            }
        }
        code => panic!("restore ended with {code:?}"),
    }
}

#[test]
fn in_a_plain_repository() {
    matrix(World::new());
}

#[test]
fn in_an_encrypted_repository() {
    matrix(World::encrypted());
}
