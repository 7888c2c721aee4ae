//! The real binary under a limit on threads.

use crate::commands::on_s3;
use crate::servers::s3_server;
use crate::support::*;

/// Raises the limit until the command works. The limit counts all of a user's threads, so each
/// test has a user of its own.
fn works_or_says_why(world: &World, user: u32, flags: &str) {
    if !requires_root() {
        return;
    }
    world.sh(&format!("$SEQBAK init --no-encryption {flags}"));
    world.sh(&format!("cp $SEQBAK seqbak && chown -R {user}:{user} ."));
    let as_user = format!("setpriv --reuid {user} --regid {user} --clear-groups");
    // One thread is the main one, and one waits for signals.
    for limit in 2..20 {
        let line =
            format!("exec {as_user} prlimit --nproc={limit} ./seqbak forget --keep-last 1 {flags}");
        let ran = world.shell(&line);
        if ran.code == Some(0) {
            assert!(limit > 2, "the limit had no effect");
            return;
        }
        ran.exits(1).says("temporarily unavailable");
    }
    panic!("no limit was high enough");
}

#[test]
fn s3() {
    // A host name, so that it has to be looked up.
    let endpoint = format!("http://localhost:{}", s3_server().port());
    let world = on_s3(World::new(), s3_server()).with("AWS_ENDPOINT_URL_S3", &endpoint);
    works_or_says_why(&world, 4101, "");
}

#[test]
fn sftp() {
    let world = World::new();
    let top = world.top().display();
    let flags = format!("-r sftp://host{top}/repo --sftp-command {}", sftp_server());
    // OpenSSH only serves a user that the system knows.
    works_or_says_why(&world, 3, &flags);
}

#[test]
fn local() {
    works_or_says_why(&World::new(), 4103, "");
}
