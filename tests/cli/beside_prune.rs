//! A snapshot that is forgotten and pruned while a command reads it is not damaged.

use crate::support::*;

/// Three nights, of which `read` is run on all or on the first. Once it has loaded the snapshots
/// and asks for the packs, the first night is forgotten and pruned.
fn overtaken_by_prune(read: &str) -> Option<(Ran, Vec<String>)> {
    let server = sftp_server();
    if !requires_program(server) || !requires_program("python3") {
        return None;
    }
    let world = World::new();
    world.ok("init --no-encryption -r second");
    let mut ids = Vec::new();
    for night in 0..3 {
        world.write("src/file", noise(night, 50 * KIB));
        world.write("src/other", "");
        ids.push(world.backup("src"));
    }
    world.write(
        "hold.py",
        r#"
import os, sys, time
while request := os.read(0, 1 << 16):
    if b"/packs" in request and not os.path.exists("go"):
        open("held", "w").close()
        while not os.path.exists("go"):
            time.sleep(0.01)
    sys.stdout.buffer.write(request)
    sys.stdout.buffer.flush()
"#,
    );
    let location = format!("sftp://localhost{}", world.path("repo").display());
    let read = read.replace("FIRST", &ids[0]).replace("REPO", &location);
    let reader = world
        .start(&format!("{read} --no-cache --sftp-command 'sh -c \"python3 hold.py | {server}\"'"));
    wait_until("the reader to ask for the packs", || world.has("held"));
    world.ok(&format!("forget {} --prune --max-unused 0", ids[0]));
    world.write("go", "");
    let ran = reader.finish();
    assert!(!ran.err.contains("damaged") && !ran.err.contains("missing"), "{read}: {}", ran.err);
    Some((ran, ids))
}

#[test]
fn readers_of_many_snapshots_go_on_without_it() {
    let Some((found, ids)) = overtaken_by_prune("--json find file -r REPO") else { return };
    let found = found.exits(0).json();
    let found_in = found.as_array().unwrap().iter().map(|it| it["snapshot_id"].as_str().unwrap());
    assert_eq!(found_in.collect::<Vec<_>>(), ids[1..]);

    let (stats, _) = overtaken_by_prune("--json stats -r REPO").unwrap();
    assert_eq!(stats.exits(0).json()["total_bytes"], 100 * KIB);

    let (copied, _) = overtaken_by_prune("--json copy -r second --from-repo REPO").unwrap();
    let copied = copied.exits(0).json();
    assert_eq!(copied["copied"].as_array().unwrap().len(), 2);
    assert_eq!(copied["already_there"], 0);

    for read in [
        "du latest",
        "check --read-data",
        "forget -n -l 1",
        "prune -n",
        "repair -n",
        "rewrite -n -e other",
    ] {
        overtaken_by_prune(&format!("{read} -r REPO")).unwrap().0.exits(0);
    }
}

#[test]
fn readers_of_that_snapshot_say_what_has_become_of_it() {
    for read in [
        "ls FIRST",
        "dump FIRST /src/file",
        "restore FIRST -t out",
        "diff FIRST latest",
        "du FIRST",
    ] {
        let Some((ran, ids)) = overtaken_by_prune(&format!("{read} -r REPO")) else { return };
        ran.exits(1).says(&format!("snapshot {} was forgotten", &ids[0][..8]));
    }
}
