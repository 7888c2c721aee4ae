//! Passwords from other tools and other places, odd umasks, and runs as root.

use crate::support::*;

#[test]
fn another_tools_password_variable_never_gives_an_unencrypted_repository() {
    for variable in
        ["RESTIC_PASSWORD", "RESTIC_PASSWORD_FILE", "BORG_PASSPHRASE", "BORG_PASSCOMMAND"]
    {
        let mut world = World::new().with(variable, "hunter2");
        world.write("src/file", "content");
        let ran = world.run("backup src").exits(12).says(variable);
        assert!(!world.has("repo") && !ran.err.contains("hunter2"));
        world.set("SEQBAK_PASSWORD", PASSWORD);
        world.ok("backup src").says("an encrypted repository");
    }
}

#[test]
fn creating_an_unencrypted_repository_warns_even_when_quiet() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup -q src").says("warning: created an unencrypted repository");
    assert_eq!(world.ok("backup -q src").err, "");
    world.ok("init -q --no-encryption -r second").says("warning: the repository is unencrypted");
}

#[test]
fn a_password_with_spaces_at_its_ends_opens_from_a_file() {
    let world = World::new();
    world.sh("SEQBAK_PASSWORD=' pass  ' $SEQBAK init");
    world.write("password", " pass  \r\n");
    world.ok("snapshots -p password");
    world.ok("snapshots --password-command 'cat password'");
    world.write("password", "pass\n");
    world.run("snapshots -p password").exits(12);
}

#[test]
fn no_umask_breaks_a_restore_or_the_cache() {
    let mut world = World::new();
    world.write("src/sub/large", noise(1, 5 * MIB));
    world.sh("mkfifo src/fifo; ln src/sub/large src/twin");
    world.become_ordinary(&[]);
    world.ok("backup src");
    for umask in ["000", "277", "777"] {
        world.remove("cache");
        world.remove("out");
        assert_eq!(world.sh(&format!("umask {umask}; $SEQBAK restore latest -t out/deep")).err, "");
        assert_same(&world.manifest("out/deep/src"), &world.manifest("src"));
    }
}

#[test]
fn root_does_not_lock_a_user_out_of_their_cache() {
    if !requires_root() {
        return;
    }
    let mut world = World::new();
    world.write("src/file", "content");
    world.ok("init --no-encryption");
    world.remove("cache");
    world.become_ordinary(&[]);
    let mut as_root = std::process::Command::new(BINARY);
    as_root.arg("stats").env_clear().envs(world.variables.iter().cloned());
    Ran::of(&mut as_root).exits(0);
    assert_eq!(world.ok("backup src").err, "");
}
