//! `ls`, `find`, `diff`, `dump` and `completions`.

use crate::exactness::menagerie;
use crate::support::*;

fn two_versions() -> (World, String, String) {
    let world = World::new();
    for name in ["a/edited", "a/same", "a.txt", "gone/file", "mode", "to-folder"] {
        world.write(format!("src/{name}"), "one");
    }
    let first = world.backup("src");
    world.sh("cd src; cp -p a/edited ../stamp; printf two >a/edited; touch -r ../stamp a/edited; rm -r gone to-folder; chmod 600 mode; mkdir to-folder; touch to-folder/new");
    let second = world.backup("src");
    (world, first, second)
}

const CHANGES: [&str; 5] = [
    "M /src/a/edited",
    "- /src/gone/",
    "- /src/gone/file",
    "T /src/to-folder/",
    "+ /src/to-folder/new",
];

#[test]
fn ls_lists_all_or_one_folder() {
    let (world, ..) = two_versions();
    assert_eq!(world.ok("ls latest").lines().len(), 8);
    assert_eq!(
        world.ok("ls latest /src").lines(),
        ["/src", "/src/a", "/src/a.txt", "/src/mode", "/src/to-folder"]
    );
    assert_eq!(world.ok("ls latest src --recursive").lines().len(), 8);
    assert_eq!(world.ok("ls latest:src/a").lines(), ["/edited", "/same"]);
    let line = world.ok("ls -l latest src/mode").out();
    assert!(
        line.starts_with("-rw------- ") && line.contains(" 3 20") && line.ends_with(" /src/mode\n"),
        "{line}"
    );
    world.run("ls latest /nope").exits(1).says("/nope");
}

#[test]
fn diff_compares_snapshots_and_the_disk() {
    let (world, first, second) = two_versions();
    assert_eq!(world.ok(&format!("diff {first} {second}")).lines(), CHANGES);
    assert_eq!(world.ok(&format!("diff {first} --live")).lines(), CHANGES);
    assert_eq!(world.ok(&format!("diff {first}:src/a latest:src/a")).lines(), ["M /edited"]);
    world.ok(&format!("diff {first} {second} --metadata")).says("U /src/mode");
    assert_eq!(world.json(&format!("diff {second} {first}"))[1]["change"], "added");
    assert_eq!(world.json("diff latest --live --metadata"), serde_json::json!([]));
    world.write("src/junk.tmp", "");
    assert_eq!(
        Ran::of(world.command("diff latest --live -e *.tmp").current_dir("/")).exits(0).out(),
        ""
    );
}

#[test]
fn find_shows_when_each_version_appeared() {
    let (world, first, second) = two_versions();
    world.ok("backup src");
    world.ok("backup src stamp");
    let versions = |pattern: &str| {
        let found = world.json(&format!("find {pattern}"));
        found
            .as_array()
            .unwrap()
            .iter()
            .map(|v| {
                ["path", "change", "snapshot_id"].map(|key| v[key].as_str().unwrap()).join(" ")
            })
            .collect::<Vec<_>>()
    };
    assert_eq!(
        versions("-i 'EDIT*'"),
        [format!("/src/a/edited added {first}"), format!("/src/a/edited modified {second}")]
    );
    assert_eq!(
        versions("/src/gone/file"),
        [format!("/src/gone/file added {first}"), format!("/src/gone/file removed {second}")]
    );
    assert_eq!(versions("same").len(), 1);
    world.ok("find same").says("/src/a/same\n").says(&first[..8]);
    world.ok("find absent").says("nothing matches");
}

#[test]
fn gnu_tar_extracts_a_dump_exactly() {
    let world = World::new();
    if !requires(world.shell("tar --version").out().contains("GNU tar"), "GNU tar")
        || !menagerie(&world)
    {
        return;
    }
    // Except as root, GNU tar cannot give a read-only file its attributes.
    world.chmod("src/acl/file", 0o660);
    world.write(format!("src/{0}/{0}/long", "d".repeat(90)), noise(1, 3 * MIB));
    world.ok("backup src");
    world.sh("mkdir out && $SEQBAK dump latest /src | tar -x -C out -p --numeric-owner --acls --xattrs --xattrs-include='*'");
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
    assert_eq!(world.ok("dump latest:src sparse").stdout, world.read("src/sparse"));
    assert_eq!(world.sh("$SEQBAK dump latest:src/acl | tar -t").out(), "file\n");
    world.run("dump latest src/link").exits(1).says("symlink");
}

#[test]
fn a_dump_stops_at_damage() {
    let world = World::new();
    world.write("src/file", noise(1, 6 * MIB));
    world.ok("backup src");
    let cut_short = world.sh("{ $SEQBAK dump latest src/file; echo $? >code; } | head -c 1");
    assert_eq!((cut_short.err, world.read("code")), (String::new(), b"1\n".into()));
    flip(&world.packs()[0], 3 * MIB as u64);
    let ran = world.run("dump latest src/file").exits(1).says("incomplete");
    assert!(ran.stdout.len() < 6 * MIB && noise(1, 6 * MIB).starts_with(&ran.stdout));
}

#[test]
fn completions_load_in_their_shells() {
    let world = World::new();
    for shell in ["bash", "zsh", "fish"] {
        world.write(
            "script",
            world.ok(&format!("completions {shell}")).says("read-data-subset").stdout,
        );
        if requires_program(shell) {
            world.sh(&format!("{shell} -n script"));
        }
    }
}

#[test]
fn a_live_diff_turns_to_the_listed_path_once_the_frozen_copy_is_gone() {
    let world = World::new();
    world.sh("mkdir live; echo a >live/same; echo b >live/edited; cp -a live frozen");
    let live = world.path("live").display().to_string();
    world.ok(&format!("backup frozen --as-path {live}"));
    world.write("live/edited", "c");
    assert_eq!(world.ok("diff latest --live").out(), "");
    for removal in ["rm frozen/*", "rmdir frozen"] {
        world.sh(removal);
        assert_eq!(world.ok("diff latest --live").lines(), [format!("M {live}/edited")]);
    }
}
