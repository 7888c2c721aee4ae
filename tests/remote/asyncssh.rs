//! The SFTP store against asyncssh, which reads a folder only when it is asked for the names.

use seqbak::internal::StoreOptions;

use crate::open;
use crate::servers::sftp_url;
use crate::support::*;

fn server_command() -> Vec<String> {
    let python = std::env::var("SEQBAK_TEST_PYTHON")
        .expect("no asyncssh: run the tests through scripts/with-services");
    vec![python, concat!(env!("CARGO_MANIFEST_DIR"), "/tests/remote/asyncssh_server.py").into()]
}

#[test]
fn conforms() {
    let folder = tempfile::tempdir().unwrap();
    let options = StoreOptions { sftp_command: Some(server_command()), ..StoreOptions::default() };
    conformance::run(&*open(&sftp_url(&folder.path().join("a/repo")), &options));
}

#[test]
fn a_missing_folder_is_empty_but_one_that_changed_is_read_again() {
    let world = World::new();
    let command = server_command().join(" ");
    let flags = format!("-r {} --sftp-command '{command} marker'", sftp_url(&world.path("repo")));
    world.write("src/file", noise(1, MIB));
    world.ok(&format!("init --no-encryption {flags}"));
    world.ok(&format!("backup src {flags}"));
    world.write("marker", "");
    world.ok(&format!("prune {flags}")).says("a file vanished");
    world.assert_restores(&format!("latest {flags}"), &world.manifest("src"));
}
