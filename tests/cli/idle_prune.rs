//! A prune costs what it frees.

use crate::support::*;

/// Runs a command on `repo` over SFTP. Returns what the server has logged.
fn over_sftp(world: &World, command: &str) -> String {
    world.write("log", "");
    let location = format!("sftp://localhost{}", world.path("repo").display());
    let server = format!("sh -c \"{} -e -l INFO 2>>log\"", sftp_server());
    world.ok(&format!("{command} -r {location} --sftp-command '{server}'"));
    String::from_utf8(world.read("log")).unwrap()
}

#[test]
fn an_idle_prune_lists_each_folder_of_packs_once() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    world.ok("init --no-encryption --parity 2%");
    for night in 0..3 {
        world.write("src/file", noise(night, KIB));
        world.ok("backup src");
    }
    world.ok("forget --keep-last 1 --prune");
    let log = over_sftp(&world, "prune");
    for top in ["repo/packs", "repo/parity"] {
        for folder in std::fs::read_dir(world.path(top)).unwrap() {
            let listing = format!("opendir \"{}\"", folder.unwrap().path().display());
            assert_eq!(log.matches(&listing).count(), 1, "{listing}");
        }
    }
}
