//! The SFTP store against servers that die, stall or refuse.

use std::fs;
use std::path::Path;
use std::time::Duration;

use rustix::process::{Pid, test_kill_process};
use seqbak::internal::{FileKind, LocalStore, Store, StoreErrorKind, StoreOptions, is_temporary};

use crate::conformance::{listing, noise};
use crate::servers::{sftp_options, sftp_url};
use crate::support::requires_program;
use crate::{assert_says, impatient, open, warnings};

/// Passes 300 kB on as they come, then ends.
const CUT: &str = "stdbuf -o0 head -c 300000";
/// Swallows the rest, and keeps the pipe onwards open.
const SWALLOW: &str = "cat 3>&1 >/dev/null";

/// A server that runs `script` on the first connection, and works from then on.
fn bad_once(folder: &Path, script: &str) -> StoreOptions {
    let mark = folder.join("connected").display().to_string();
    impatient(sftp_options(&format!("[ -e {mark} ] && exec $0; touch {mark}; {script}")))
}

fn outlasts(script: &str, words: &str) {
    let folder = tempfile::tempdir().unwrap();
    let mut options = bad_once(folder.path(), script);
    let warned = warnings(&mut options);
    let store = open(&sftp_url(folder.path()), &options);
    std::thread::scope(|scope| {
        for (seed, name) in [(1, "ab01"), (2, "ab02"), (3, "cd03")] {
            let store = &store;
            scope.spawn(move || {
                store.put(FileKind::Pack, name, noise(seed, 1 << 20)).unwrap();
                assert!(
                    store.get(FileKind::Pack, name, 0, 1 << 20).unwrap() == noise(seed, 1 << 20)
                );
            });
        }
    });
    assert_says(&warned.lock().unwrap().join("\n"), words);
}

#[test]
fn outlasts_a_death_during_an_upload() {
    outlasts(&format!("{CUT} | $0; echo Broken pipe >&2"), "the connection closed: Broken pipe");
}

#[test]
fn outlasts_a_death_during_a_download() {
    outlasts(&format!("$0 | {CUT}"), "the connection closed");
}

#[test]
fn outlasts_a_stalled_upload() {
    outlasts(&format!("{{ {CUT}; {SWALLOW}; }} | $0"), "stalled");
}

#[test]
fn outlasts_a_stalled_download() {
    outlasts(&format!("$0 | {{ {CUT}; {SWALLOW}; }}"), "stalled");
}

/// Cuts the replies ever later, so that each step in turn takes effect unseen.
#[test]
fn a_lost_reply_never_fails_what_succeeded() {
    std::thread::scope(|scope| {
        for bytes in (400..1100).step_by(25) {
            scope.spawn(move || {
                let folder = tempfile::tempdir().unwrap();
                let top = folder.path();
                LocalStore::new(top).put(FileKind::Key, "key", "key".into()).unwrap();
                let mut options = bad_once(top, &format!("$0 | stdbuf -o0 head -c {bytes}"));
                options.stall_timeout = Some(Duration::from_secs(3));
                let store = open(&sftp_url(top), &options);
                store.put(FileKind::Top, "config", "config".into()).unwrap();
                store.set_aside(FileKind::Key, "key", "moved").unwrap();
                assert_eq!(fs::read(top.join("config")).unwrap(), b"config");
                assert_eq!(fs::read(top.join("damaged/moved")).unwrap(), b"key");
                assert!(!top.join("keys/key").exists());
            });
        }
    });
}

#[test]
fn a_server_that_always_dies_leaves_no_partial_file() {
    let folder = tempfile::tempdir().unwrap();
    let retry_for = Some(Duration::from_millis(500));
    let options = StoreOptions { retry_for, ..sftp_options(&format!("{CUT} | $0")) };
    let store = open(&sftp_url(folder.path()), &options);
    assert_says(&store.put(FileKind::Pack, "ab01", noise(1, 1 << 20)).unwrap_err(), "tried");
    let left = listing(&LocalStore::new(folder.path()), FileKind::Pack);
    assert!(!left.is_empty() && left.iter().all(|file| is_temporary(&file.name)));
}

#[test]
fn a_failed_first_connection_is_final() {
    for (script, words) in [
        ("echo Permission denied >&2", "Permission denied"),
        ("echo Welcome; exec $0", "login script"),
        ("exec sleep 600", "stalled"),
    ] {
        let mut options = impatient(sftp_options(script));
        let warned = warnings(&mut options);
        assert_says(&open("sftp://localhost/r", &options).list(FileKind::Key).unwrap_err(), words);
        assert!(warned.lock().unwrap().is_empty());
    }
    let sftp_command = Some(vec!["/no/such/ssh".into()]);
    let store = open("sftp://localhost/r", &StoreOptions { sftp_command, ..Default::default() });
    assert_says(&store.list(FileKind::Key).unwrap_err(), "/no/such/ssh did not start");
}

#[test]
fn a_refused_step_fails_the_put_and_leaves_nothing() {
    for script in ["exec $0 -P write", "exec $0 -P close", "trap '' XFSZ; ulimit -f 100; exec $0"] {
        let folder = tempfile::tempdir().unwrap();
        let store = open(&sftp_url(folder.path()), &sftp_options(script));
        let error = store.put(FileKind::Pack, "ab01", noise(1, 1 << 20)).unwrap_err();
        assert_eq!(error.kind, StoreErrorKind::Other, "{error}");
        assert_eq!(listing(&LocalStore::new(folder.path()), FileKind::Pack), []);
    }
}

#[test]
fn a_servers_disk_without_fsync_gets_one_warning_but_a_failing_one_is_an_error() {
    if !requires_program("strace") {
        return;
    }
    for (errno, on_folder_only, works) in [
        ("EINVAL", false, true),
        ("ENOSYS", false, true),
        ("ENOENT", true, true),
        ("EIO", false, false),
        ("EIO", true, false),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let mut inject = format!("-e trace=fsync -e inject=fsync:error={errno}");
        if on_folder_only {
            inject += &format!(" -P {}/keys", folder.path().display());
        }
        let mut options = sftp_options(&format!("exec strace -o /dev/null {inject} $0"));
        let warned = warnings(&mut options);
        let store = open(&sftp_url(folder.path()), &options);
        for name in ["a", "b"] {
            assert_eq!(store.put(FileKind::Key, name, "x".into()).is_ok(), works, "{inject}");
        }
        assert_eq!(warned.lock().unwrap().len(), usize::from(works), "{inject}");
    }
}

#[test]
fn a_folder_that_cannot_be_read_is_not_empty() {
    let folder = tempfile::tempdir().unwrap();
    LocalStore::new(folder.path()).put(FileKind::Pack, "ab01", "x".into()).unwrap();
    for request in ["opendir", "readdir"] {
        let store = open(&sftp_url(folder.path()), &sftp_options(&format!("exec $0 -P {request}")));
        assert_says(&store.list(FileKind::Pack).unwrap_err(), "permission denied");
    }
}

#[test]
fn cancel_ends_a_stall_and_drop_reaps_a_stubborn_child() {
    let folder = tempfile::tempdir().unwrap();
    let pid_file = folder.path().join("pid");
    let script = format!(
        "trap '' TERM; echo $$ >{}; {{ {CUT}; {SWALLOW}; }} | $0; exec sleep 600",
        pid_file.display()
    );
    let options = sftp_options(&script);
    let store = open(&sftp_url(folder.path()), &options);
    store.create().unwrap();
    options.cancel.request();
    let error = store.put(FileKind::Pack, "ab01", noise(1, 1 << 20)).unwrap_err();
    assert_eq!(error.kind, StoreErrorKind::Cancelled);
    let pid = Pid::from_raw(fs::read_to_string(pid_file).unwrap().trim().parse().unwrap()).unwrap();
    assert!(test_kill_process(pid).is_ok());
    drop(store);
    assert!(test_kill_process(pid).is_err());
}
