//! The SFTP store against OpenSSH.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use seqbak::internal::{FileKind, LocalStore, Store, StoreOptions};

use crate::conformance::{self, file, listing, noise};
use crate::servers::{Sshd, sftp_options, sftp_url};
use crate::support::{World, sftp_server};
use crate::{assert_says, folders, open, warnings};

#[test]
fn conforms() {
    let folder = tempfile::tempdir().unwrap();
    conformance::run(&*open(&sftp_url(&folder.path().join("a/repo")), &sftp_options("exec $0")));
}

#[test]
fn conforms_below_the_home_of_a_server_without_extensions() {
    let home = tempfile::tempdir().unwrap();
    let script = format!("exec $0 -d {} -P fsync,posix-rename,statvfs", home.path().display());
    let mut options = sftp_options(&script);
    let warned = warnings(&mut options);
    let store = open("sftp://localhost/~/a/repo", &options);
    conformance::run_without_replacing(&*store);
    let config = std::fs::read(home.path().join("a/repo/config")).unwrap();
    assert_says(
        &store.replace(FileKind::Top, "config", "new".into()).unwrap_err(),
        "cannot replace it",
    );
    assert_eq!(std::fs::read(home.path().join("a/repo/config")).unwrap(), config);
    assert_says(&warned.lock().unwrap().join("\n"), "cannot sync files");
}

#[test]
fn sees_what_the_local_store_sees() {
    let folder = tempfile::tempdir().unwrap();
    let top = folder.path().join("repo");
    let local = LocalStore::new(&top);
    let remote = open(&sftp_url(&top), &sftp_options("exec $0"));
    remote.create().unwrap();
    remote.put(FileKind::Pack, "ab01", noise(1, 100)).unwrap();
    local.put(FileKind::Pack, "cd02", noise(2, 200)).unwrap();
    fs::rename(top.join("packs/cd"), folder.path().join("elsewhere")).unwrap();
    symlink(folder.path().join("elsewhere"), top.join("packs/cd")).unwrap();
    let dangling = top.join("packs/ab").join("ab".repeat(32));
    symlink("nowhere", &dangling).unwrap();
    for store in [&*remote, &local] {
        crate::assert_says(&store.list(FileKind::Pack).unwrap_err(), &"ab".repeat(32));
        assert_eq!(
            [FileKind::Pack, FileKind::Snapshot].map(|kind| store.lacks_folder(kind).unwrap()),
            [false, true]
        );
    }
    fs::remove_file(dangling).unwrap();
    fs::create_dir(top.join("packs/ab/ab-folder")).unwrap();
    for stray in [&b"packs/stray"[..], b"packs/ab/misplaced", b"packs/ab/\xff"] {
        fs::write(top.join(OsStr::from_bytes(stray)), "x").unwrap();
    }
    assert_eq!(listing(&*remote, FileKind::Pack), [file("ab01", 100), file("cd02", 200)]);
    for kind in FileKind::ALL {
        assert_eq!(listing(&*remote, kind), listing(&local, kind));
    }
    assert_eq!(local.get(FileKind::Pack, "ab01", 0, 100).unwrap(), noise(1, 100));
    assert_eq!(remote.get(FileKind::Pack, "cd02", 0, 200).unwrap(), noise(2, 200));

    fs::remove_dir_all(top.join("packs")).unwrap();
    remote.put(FileKind::Pack, "ab03", noise(3, 300)).unwrap();
    assert_eq!(listing(&local, FileKind::Pack), [file("ab03", 300)]);
}

/// A world whose commands reach its `repo` through OpenSSH's server.
fn over_sftp() -> (World, String) {
    let world = World::encrypted();
    let flags = format!("-r {} --sftp-command {}", sftp_url(&world.path("repo")), sftp_server());
    (world, flags)
}

#[test]
fn strays_are_ignored() {
    let (world, flags) = over_sftp();
    folders::ignores_strays(world, &flags);
}

#[test]
fn what_is_ours_but_out_of_reach_is_an_error() {
    let (world, flags) = over_sftp();
    folders::reports_what_is_out_of_reach(world, &flags);
}

#[test]
fn no_umask_breaks_a_private_repository() {
    let (world, flags) = over_sftp();
    folders::no_umask_breaks_a_private_repository(&world, &flags);
}

#[test]
fn no_umask_breaks_a_groups_repository() {
    let (world, flags) = over_sftp();
    folders::no_umask_breaks_a_groups_repository(&world, &flags);
}

#[test]
fn a_group_that_only_reads_gains_no_more() {
    let (world, flags) = over_sftp();
    folders::a_group_that_only_reads_gains_no_more(&world, &flags);
}

#[test]
fn root_leaves_everything_to_the_owner() {
    let (world, flags) = over_sftp();
    folders::root_leaves_everything_to_the_owner(&world, &flags);
}

#[test]
fn root_gives_nothing_away_through_a_link() {
    let (world, flags) = over_sftp();
    folders::root_gives_nothing_away_through_a_link(&world, &flags);
}

#[test]
fn a_server_that_refuses_to_change_modes_gets_one_warning() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("config");
    fs::write(&config, "x").unwrap();
    fs::set_permissions(config, fs::Permissions::from_mode(0o660)).unwrap();
    let mut options = sftp_options("exec $0 -u 077 -P setstat,fsetstat,lsetstat");
    let warned = warnings(&mut options);
    open(&sftp_url(folder.path()), &options).put(FileKind::Pack, "ab01", "x".into()).unwrap();
    let warned = warned.lock().unwrap();
    assert_eq!(warned.len(), 1);
    assert_says(&warned[0], "may be shut out");
}

#[test]
fn files_are_private_unless_the_config_is_shared() {
    let folder = tempfile::tempdir().unwrap();
    let top = folder.path().join("repo");
    let connect = || open(&sftp_url(&top), &sftp_options("umask 0; exec $0"));
    let mode = |path| top.join(path).metadata().unwrap().permissions().mode() & 0o777;
    let store = connect();
    store.create().unwrap();
    store.put(FileKind::Top, "config", "x".into()).unwrap();
    store.put(FileKind::Pack, "ab01", "x".into()).unwrap();
    assert_eq!(["", "packs", "packs/ab"].map(mode), [0o700; 3]);
    assert_eq!(["config", "packs/ab/ab01"].map(mode), [0o600; 2]);

    fs::set_permissions(top.join("config"), fs::Permissions::from_mode(0o640)).unwrap();
    connect().put(FileKind::Pack, "cd02", "x".into()).unwrap();
    assert_eq!(["packs/cd", "packs/cd/cd02"].map(mode), [0o770, 0o660]);
}

#[test]
fn a_put_syncs_the_file_before_the_rename_and_its_folders_after() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("log");
    let options = sftp_options(&format!("exec $0 -e -l VERBOSE 2>{}", log.display()));
    open(&sftp_url(folder.path()), &options).put(FileKind::Pack, "ab01", "x".into()).unwrap();
    let log = fs::read_to_string(log).unwrap().replace(folder.path().to_str().unwrap(), "");
    let steps = log.lines().filter(|line| line.starts_with("fsync") || line.contains("rename"));
    let steps: Vec<_> = steps.map(|line| line.split(".tmp-").next().unwrap().trim()).collect();
    let file = ["fsync \"/packs/ab/ab01", "posix-rename old \"/packs/ab/ab01"];
    let folders = ["fsync \"\"", "fsync \"/packs\"", "fsync \"/packs/ab\""];
    assert_eq!(steps, [&file[..], &folders].concat());
}

/// Runs itself again as a child, the only safe way to give the store another `PATH`.
#[test]
fn works_through_ssh_and_reports_a_failed_login() {
    if let Ok(url) = std::env::var("SEQBAK_TEST_SSH_URL") {
        let store = open(&url, &StoreOptions::default());
        store.create().unwrap_or_else(|error| panic!("{:?}: {error}", error.kind));
        store.put(FileKind::Pack, "ab01", noise(1, 16 << 20)).unwrap();
        assert!(store.get(FileKind::Pack, "ab01", 0, u64::MAX).unwrap() == noise(1, 16 << 20));
        return;
    }
    let sshd = Sshd::start();
    let folder = tempfile::tempdir().unwrap();
    let run = |top: &Path| {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", "sftp::works_through_ssh_and_reports_a_failed_login"]);
        child.env("SEQBAK_TEST_SSH_URL", sshd.url(top)).env("PATH", sshd.path_variable());
        String::from_utf8(child.env_remove("RUST_TEST_NOCAPTURE").output().unwrap().stdout).unwrap()
    };
    assert_says(&run(folder.path()), "1 passed");
    assert_eq!(listing(&LocalStore::new(folder.path()), FileKind::Pack), [file("ab01", 16 << 20)]);
    for (emptied, words) in [("user_key.pub", "Permission denied"), ("known_hosts", "Host key")] {
        fs::write(sshd.file(emptied), "").unwrap();
        let output = run(folder.path());
        assert_says(&output, "Other: cannot create sftp://");
        assert_says(&output, words);
    }
}
