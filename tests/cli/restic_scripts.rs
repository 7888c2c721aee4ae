//! The commands and flags that scripts written for restic use.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::support::restic::{newest_restic, old_restic};
use crate::support::*;

#[test]
fn a_typical_wrapper_runs() {
    let mut world = World::encrypted();
    world.unset("SEQBAK_REPOSITORY");
    world.write("location", "\u{feff}repo\r\n");
    world.write("src/Photo.JPG", prose(1, 100 * KIB));
    world.write("src/notes", prose(2, 100 * KIB));
    world.write("patterns", "*.jpg\n");
    let run = |line: &str| world.run(&format!("--repository-file location --cleanup-cache {line}"));
    run("version").exits(0).says("seqbak 1.");
    run("cat config").exits(10);
    run("init").exits(0);
    assert_eq!(run("cat config --no-lock").exits(0).json()["version"], 2);
    let backup = "--compression off --no-cache backup src --no-scan --iexclude-file patterns";
    run(&format!("{backup} --verbose=1 --no-lock"))
        .exits(0)
        .says("new        /src/notes")
        .says("despite --no-lock");
    assert!(world.size_of("repo") > 100 * KIB as u64 && world.size_of("repo") < 150 * KIB as u64);
    assert!(!world.files("cache").iter().any(|file| file.ends_with("index.sqlite")));
    settle();
    run(backup).exits(0);
    for (flags, lists_unmodified) in
        [("--verbose=2", true), ("-vv", true), ("-v", false), ("--verbose=0", false)]
    {
        let ran = run(&format!("backup {flags} src")).exits(0);
        assert_eq!(ran.err.contains("unmodified /src/notes"), lists_unmodified, "{flags}");
    }
    run("forget --keep-last 1 --compact").exits(0);

    let snapshot = &run("snapshots --json").json()[0];
    let id = snapshot["id"].as_str().unwrap();
    assert_eq!(snapshot["short_id"], id[..8]);
    assert_eq!(run("list snapshots").lines(), [id]);
    assert_eq!(run("list packs").lines().len(), world.packs().len());
    assert_eq!(
        (run("list keys").lines().len(), run("list locks").exits(0).out()),
        (1, String::new())
    );
    run("list blobs").exits(2).says("seqbak stats");
    run("cat snapshot 1234").exits(2).says("snapshots --json");
    run("snapshots -r repo").exits(2);
    world.sh("SEQBAK_REPOSITORY_FILE=location $SEQBAK status");

    run("ls -lh latest").exits(0).says(" 100.0 KiB ");
    world.ok("ls -h").says("Usage: seqbak ls");
}

#[test]
fn snapshots_are_grouped() {
    let world = World::new();
    world.write("src/file", "content");
    for flags in ["--host a", "--host b --tag x", "--host a --tag x"] {
        world.ok(&format!("backup src {flags}"));
    }
    let groups = world.json("snapshots --group-by host");
    assert_eq!(groups[0]["group_key"], json!({"hostname": "a", "paths": [], "tags": []}));
    assert_eq!(groups[0]["snapshots"].as_array().unwrap().len(), 2);
    let newest = world.json("snapshots -g tags --latest 1");
    assert_eq!(newest[1]["snapshots"], json!([groups[0]["snapshots"][1]]));
    assert_eq!(world.json("snapshots -g ''"), world.json("snapshots"));
    let compact = world.ok("snapshots -c -g host").says("host b:").says("3 snapshots");
    assert!(!compact.out().contains("src"));
}

#[test]
fn restore_takes_its_patterns_from_files() {
    let world = World::new();
    world.sh("mkdir -p src/Docs; cd src; touch Docs/a.TXT Docs/b.txt Docs/c.odt other");
    world.ok("backup src");
    world.write("texts", "\u{feff}# comment\r\n*.txt\r\n");
    let restored = |flags: &str| {
        world.remove("out");
        world.ok(&format!("restore latest -t out {flags}"));
        let files = world.files("out");
        files
            .iter()
            .map(|file| file.file_name().unwrap().to_str().unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(restored("--include-file texts"), "b.txt");
    assert_eq!(restored("--iinclude-file texts"), "a.TXT b.txt");
    assert_eq!(restored("--iinclude /src/docs --exclude-file texts"), "a.TXT c.odt");
    assert_eq!(restored("--iexclude-file texts --iexclude OTHER"), "c.odt");

    world.write("out/src/mine.TXT", "spared");
    world.ok("restore latest:/src -t out/src --delete --iexclude-file texts");
    assert!(world.has("out/src/mine.TXT"));
    world.write("nothing", "# all commented out\n");
    world.run("restore latest -t none --include-file nothing").exits(2).says("no patterns");
    world.run("restore latest -t none --include-file absent").exits(1).says("the include file");
}

#[test]
fn sparse_turns_zeros_into_holes() {
    let world = World::new();
    let zeros = vec![0; 4 * MIB];
    world.write("src/image", [&zeros[..], &noise(1, 100 * KIB), &zeros].concat());
    world.write("src/small", [0; 100]);
    world.ok("backup src");
    let taken = || world.path("out/src/image").metadata().unwrap().blocks() * 512;
    world.ok("restore latest -t out");
    assert!(taken() > 8 * MIB as u64);
    for overwrite in ["if-changed", "always"] {
        flip(&world.path("out/src/image"), 4 * MIB as u64 + 50_000);
        world.ok(&format!("restore latest -t out --sparse --verify --overwrite {overwrite}"));
        assert!(taken() < 400 * KIB as u64);
        assert_same(&world.manifest("out/src"), &world.manifest("src"));
    }
}

#[test]
fn dump_replaces_its_target_only_with_the_whole() {
    let world = World::new();
    world.write("src/file", noise(1, 100 * KIB));
    world.ok("backup src");
    world.ok("dump latest src --target all.tar --archive tar");
    world.sh("tar -tf all.tar").says("src/file");
    world.ok("dump latest src/file -t /dev/null");
    world.ok("dump latest src/file -t out");
    world.run("dump latest src/file -t absent/out").exits(1).says("cannot write absent/out");
    world.run("dump latest src -a zip").exits(2).says("tar");
    std::fs::remove_file(&world.packs()[0]).unwrap();
    let before = world.sh("ls -A").out();
    world.run("dump latest src/file -t out").exits(1);
    assert_eq!((world.read("out"), world.sh("ls -A").out()), (noise(1, 100 * KIB), before));
}

#[test]
fn only_old_caches_are_removed() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    world.ok("backup src -r second");
    let stranger = format!("cache/{}/file", "ab".repeat(32));
    world.write(&stranger, "not ours");
    let age_all = || world.sh("find cache -exec touch -d '40 days ago' {} +");
    age_all();
    world.ok("ls latest");
    world.ok("cache").says("40 days").says("2 caches");
    world.ok("cache --cleanup --max-age 50").says("removed 0 old caches");
    world.ok("cache --cleanup").says("removed 1 old cache");
    assert_eq!(world.json("cache")[0]["id"], world.json("cat config")["id"]);
    age_all();
    world.ok("version --cleanup-cache").says("removed 1 old cache");
    assert!(world.has(stranger));
}

/// The flags in a page of restic's help.
fn flags_in(help: &str) -> Vec<String> {
    let lines =
        help.lines().map(str::trim).filter(|line| line.starts_with('-') && line.contains("--"));
    let words = lines.flat_map(|line| {
        line.split([' ', ','])
            .filter(|word| !word.is_empty())
            .take_while(|word| word.starts_with('-'))
    });
    words.filter(|word| word.len() > 1 && !word.ends_with('.')).map(String::from).collect()
}

/// The commands in a page of restic's help.
fn commands_in(help: &str) -> Vec<String> {
    let lists =
        help.split("\n\n").filter(|part| part.lines().next().unwrap_or("").ends_with("Commands:"));
    let lines = lists.flat_map(|list| list.lines().skip(1));
    lines.map(|line| line.split_whitespace().next().unwrap().to_owned()).collect()
}

#[test]
fn all_else_of_restics_gets_an_error_that_names_our_way() {
    let world = World::new();
    let mut unexplained = Vec::new();
    let mut tried = 0;
    for restic in [old_restic(), newest_restic()].into_iter().flatten() {
        let help = |command: &str| world.sh(&format!("{restic} {command} --help")).out();
        let mut commands = commands_in(&help(""));
        commands.retain(|command| command != "help");
        while let Some(command) = commands.pop() {
            let page = help(&command);
            commands.extend(commands_in(&page).iter().map(|inner| format!("{command} {inner}")));
            let flags = if world.run(&format!("{command} --help")).code == Some(0) {
                flags_in(&page)
            } else {
                vec![String::new()]
            };
            for flag in flags {
                // A flag that no tool has ends the run, if the one before it has not.
                let ran = world.run(&format!("{command} {flag} --sentinel"));
                let is_unknown = ran.err.contains("unrecognized")
                    || ran.err.contains("unexpected argument") && !ran.err.contains("'--sentinel'");
                if is_unknown {
                    unexplained.push(format!("{command} {flag}"));
                }
                tried += 1;
            }
        }
        assert!(tried > 400, "{tried}");
    }
    assert_eq!(unexplained, [""; 0]);
    world.run("-o sftp.command=x snapshots").exits(2).says("--sftp-command");
    world.run("stats --mode=raw-data").exits(2).says("restic's `stats --mode`");
    world.run("snapshots --no-lock=true").exits(2).says("write it alone");
    world.run("repair index").exits(2).says("rebuilds itself");
}

#[test]
fn patterns_that_restic_reads_otherwise_lose_nothing_in_silence() {
    let world = World::new().with("HERE", "src/app");
    world.sh("mkdir -p src/dev src/only-in-src src/app/build/out; touch src/dev/thesis src/app/build/out/old");
    let in_source = |flags: &str| world.sh(&format!("cd src; $SEQBAK backup . -q {flags}")).err;
    world.ok("backup src --host ''");
    assert_ne!(world.json("snapshots")[0]["hostname"], "");

    for (pattern, warning) in
        [("build/out", "write **/build/out"), ("$HERE/build", "neither variables")]
    {
        world.write("out/src/app/build/out/mine", "not in the snapshot");
        world.ok(&format!("restore latest -t out --delete -e {pattern}")).says(warning);
        assert!(world.has("out/src/app/build/out/mine"));
    }

    assert!(in_source("-e /dev").contains("src/dev, which has that path in the snapshot"));
    for flags in ["-e ./dev", "-e /only-in-src", "-e /dev --as-path /"] {
        assert_eq!(in_source(flags), "");
    }
}
