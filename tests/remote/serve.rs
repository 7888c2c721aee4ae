//! `seqbak serve` as a forced command of a real sshd, with OpenSSH's `sftp` as a hostile client.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use seqbak::internal::{Time, content_name};

use crate::servers::Sshd;
use crate::support::*;

struct Served {
    world: World,
    sshd: Sshd,
}

impl Served {
    /// A repository with one backup, which a client has made through the server.
    fn new() -> Self {
        let sshd = Sshd::start();
        let world = World::encrypted().with("PATH", sshd.path_variable().to_str().unwrap());
        world.ok("init --parity 2%");
        world.write("src/file", noise(1, MIB));
        world.write("outside/secret", "secret");
        let served = Self { world, sshd };
        served.authorize("--append-only");
        served.world.ok(&format!("backup src -r {}", served.url()));
        served.world.sh("find repo -type f -exec touch -d '2 days ago' {} +");
        served
    }

    fn url(&self) -> String {
        self.sshd.url(&self.world.path("repo"))
    }

    fn authorize(&self, rights: &str) {
        let keys = self.sshd.file("user_key.pub");
        let line = std::fs::read_to_string(&keys).unwrap();
        let key = &line[line.find("ssh-ed25519").unwrap()..];
        let repo = self.world.path("repo");
        let command = format!("{BINARY} serve {rights} {}", repo.display());
        std::fs::write(keys, format!("restrict,command=\"{command}\" {key}")).unwrap();
    }

    /// Runs a batch of commands. It stops at the first that fails, unless that starts with `-`.
    fn sftp(&self, commands: &str) -> Ran {
        self.world.write("batch", commands);
        let ssh = self.sshd.file("ssh");
        self.world.shell(&format!(
            "sftp -S {} -b batch {}",
            ssh.display(),
            self.sshd.url("".as_ref())
        ))
    }

    /// Everything about the repository's files and those beside it that a client must not change.
    fn state(&self) -> Vec<(PathBuf, Vec<u8>, [i64; 4])> {
        let files = ["repo", "outside"].into_iter().flat_map(|folder| self.world.files(folder));
        let describe = |path: PathBuf| {
            let found = path.metadata().unwrap();
            let numbers =
                [found.mtime(), found.ctime_nsec(), found.mode().into(), found.uid().into()];
            (path.clone(), self.world.read(path), numbers)
        };
        files.map(describe).collect()
    }

    fn first_in(&self, folder: &str) -> String {
        let file = self.world.files(&format!("repo/{folder}")).remove(0);
        file.strip_prefix(self.world.path("repo")).unwrap().display().to_string()
    }
}

fn name_of(bytes: &[u8]) -> String {
    hex::encode(content_name(bytes))
}

#[test]
fn nothing_finished_can_be_changed() {
    let served = Served::new();
    served.world.write("junk", "junk");
    served.world.write("longer", noise(2, 2 * MIB));
    let before = served.state();
    let mut files =
        ["keys", "packs", "parity", "snapshots", "copies"].map(|it| served.first_in(it)).to_vec();
    files.extend(["config".into(), "append-only".into()]);
    for file in files {
        let attacks = [
            format!("rm {file}"),
            format!("put junk {file}"),
            format!("reput longer {file}"),
            format!("rename {file} {file}.tmp-1"),
            format!("rename -l {file} snapshots/{}", "0".repeat(64)),
            format!("put junk {file}.tmp-1"),
            format!("rename {file}.tmp-1 {file}"),
            format!("chmod 777 {file}"),
            format!("chown 1 {file}"),
            format!("chmod -h 777 {file}"),
            format!("ln {file} locks/x.tmp-1"),
            format!("ln -s {file} locks/y.tmp-1"),
            format!("get {file} same"),
            format!("put -p same {file}"),
            format!("put -p same {file}.tmp-2"),
            format!("rename {file}.tmp-2 {file}"),
        ];
        let batch: String = attacks.iter().map(|attack| format!("-{attack}\n")).collect();
        served.sftp(&batch).exits(0).says("Permission denied");
        assert_eq!(served.world.read("same"), served.world.read(format!("repo/{file}")));
        assert!(served.state() == before, "{file}");
    }
    for attack in ["rmdir locks", "rename snapshots damaged", "chmod 777 .", "mkdir other"] {
        served.sftp(attack).exits(1);
    }
    served.world.run(&format!("prune -r {}", served.url())).exits(1).says("append-only");
    served
        .world
        .assert_restores(&format!("latest -r {}", served.url()), &served.world.manifest("src"));
}

#[test]
fn a_file_gets_its_name_only_if_its_bytes_match() {
    let served = Served::new();
    served.world.write("junk", "junk");
    served.world.sh("touch -d 2001-01-01 junk");
    let right = name_of(b"junk");
    let wrong = name_of(b"other");
    let before = served.state();
    for attack in [
        format!("put junk snapshots/{wrong}"),
        format!("put junk snapshots/a.tmp-1\nrename snapshots/a.tmp-1 snapshots/{wrong}"),
        format!("put junk packs/{}/{wrong}", &wrong[..2]),
        format!("put junk packs/{}/{right}", &wrong[..2]),
        format!("put junk keys/{right}"),
        format!("put junk snapshots/a.tmp-1\nrename snapshots/a.tmp-1 keys/{right}"),
        format!("put junk copies/key-{right}"),
        format!("put junk damaged/{right}"),
        "put junk locks/exclusive_1_00-00-1-1_00".into(),
        "put junk stray".into(),
    ] {
        served.sftp(&attack).exits(1);
        assert!(served.state() == before, "{attack}");
    }
    served.sftp("put junk snapshots/left.tmp-1").exits(0);
    assert!(served.state() == before);

    served.sftp(&format!("-put -p junk snapshots/{right}\nls -l snapshots")).exits(0).says(&right);
    let arrived = served.world.path(format!("repo/snapshots/{right}")).metadata().unwrap().mtime();
    assert!(arrived.abs_diff(Time::now().seconds) < 600);
}

#[test]
fn no_path_or_link_leads_outside() {
    let served = Served::new();
    let outside = served.world.path("outside").display().to_string();
    let name = name_of(b"junk");
    served.world.write("junk", "junk");
    served.world.sh(&format!(
        "cd repo; ln -s {outside} door; ln -s {outside} damaged; rm -rf packs/{digits}; \
         ln -s {outside} packs/{digits}; ln -s {outside}/secret snapshots/link",
        digits = &name[..2]
    ));
    let before = served.state();
    for attack in [
        format!("get {outside}/secret got"),
        "get ../outside/secret got".into(),
        "get packs/../../outside/secret got".into(),
        "get door/secret got".into(),
        "get damaged/secret got".into(),
        "get snapshots/link got".into(),
        format!("put junk {outside}/new"),
        format!("put junk packs/{}/{name}", &name[..2]),
        "put junk snapshots/link".into(),
        "rm damaged/secret".into(),
        "cd ..".into(),
        "ls /".into(),
    ] {
        served.sftp(&attack).exits(1);
        assert!(!served.world.has("got") && served.state() == before, "{attack}");
    }
    assert!(!served.sftp("-ls damaged/\n-ls door/").out().contains("secret"));
    let command =
        served.world.sh(&format!("ssh ssh://{} cat {outside}/secret", served.sshd.address));
    assert_eq!(command.out(), "");
}

#[test]
fn a_read_only_login_adds_nothing() {
    let served = Served::new();
    served.authorize("--read-only");
    served.world.write("junk", "junk");
    let before = served.state();
    served.sftp(&format!("put junk snapshots/{}", name_of(b"junk"))).exits(1);
    served.sftp("get config got").exits(0);
    assert!(served.state() == before);
}
