//! A scratch world in which tests run the real binary.

#![allow(dead_code)] // Each test binary uses its own part of this.

mod compressed;
pub mod conformance;
mod deltas;
pub mod forger;
mod machine;
mod manifest;
pub mod restic;
mod sftp_log;
pub mod share;
mod stopping;

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

pub use compressed::*;
pub use deltas::*;
pub use machine::*;
pub use manifest::*;
use seqbak::internal::SplitMix;
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_seqbak");
pub const PASSWORD: &str = "correct horse";
pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    SplitMix(seed).bytes(len)
}

/// Text that compresses, but does not repeat.
pub fn prose(seed: u64, len: usize) -> Vec<u8> {
    let mut random = SplitMix(seed);
    let mut text = Vec::new();
    while text.len() < len {
        writeln!(text, "row {} of the ledger holds the value {}", text.len(), random.below(1000))
            .unwrap();
    }
    text.truncate(len);
    text
}

/// Waits for something that must happen; the limit only turns a hang into a failure.
#[track_caller]
pub fn wait_until(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(start.elapsed() < Duration::from_secs(120), "still waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Outlasts the timestamp tick within which a file is read again.
pub fn settle() {
    std::thread::sleep(Duration::from_millis(80));
}

pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub err: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let err = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(!err.contains("panicked"), "{err}");
        Self { code: output.status.code(), stdout: output.stdout, err }
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        Started::of(command).finish()
    }

    pub fn out(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(
            self.code,
            Some(code),
            "stdout: {:.2000}\nstderr: {:.2000}",
            self.out(),
            self.err
        );
        self
    }

    /// On either stream.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(
            self.err.contains(words) || self.out().contains(words),
            "no {words:?} in:\n{:.3000}\n{:.3000}",
            self.out(),
            self.err
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout)
            .unwrap_or_else(|error| panic!("{error}: {}\n{}", self.out(), self.err))
    }

    pub fn lines(&self) -> Vec<String> {
        self.out().lines().map(String::from).collect()
    }
}

/// A process that is killed if the test ends first.
pub struct Started {
    pub child: Child,
    outputs: [fs::File; 2],
}

impl Started {
    pub fn of(command: &mut Command) -> Self {
        let outputs = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdout(outputs[0].try_clone().unwrap()).stderr(outputs[1].try_clone().unwrap());
        Self { child: command.spawn().unwrap(), outputs }
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    pub fn errors_so_far(&self) -> String {
        let mut bytes = vec![0; 1 << 16];
        let count = std::os::unix::fs::FileExt::read_at(&self.outputs[1], &mut bytes, 0).unwrap();
        String::from_utf8_lossy(&bytes[..count]).into_owned()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn finish(mut self) -> Ran {
        wait_until("the process to end", || self.has_ended());
        let [stdout, stderr] = self.outputs.each_ref().map(|file| {
            let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
            std::os::unix::fs::FileExt::read_exact_at(file, &mut bytes, 0).unwrap();
            bytes
        });
        Output { status: self.child.wait().unwrap(), stdout, stderr }.into()
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A working folder with `repo`, `cache` and whatever the test writes, and a clean environment.
pub struct World {
    folder: tempfile::TempDir,
    pub variables: Vec<(String, String)>,
    /// The user that commands run as, if it is not the test's own.
    user: Option<u32>,
    binary: PathBuf,
}

impl World {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
        let variables = [
            ("SEQBAK_REPOSITORY", at("repo")),
            ("SEQBAK_CACHE_DIR", at("cache")),
            ("HOME", at("home")),
            ("TZ", "UTC0".into()),
        ];
        let variables = variables
            .into_iter()
            .chain([("PATH", std::env::var("PATH").unwrap())])
            .map(|(name, value)| (name.into(), value))
            .collect();
        Self { folder, variables, user: None, binary: BINARY.into() }
    }

    pub fn encrypted() -> Self {
        Self::new().with("SEQBAK_PASSWORD", PASSWORD)
    }

    /// A world in which `$OLD` is this released version, which `scripts/build-released` builds.
    pub fn beside_released(version: &str) -> Option<Self> {
        let folder = std::env::var("SEQBAK_TEST_RELEASED").unwrap_or_default();
        let old = format!("{folder}/seqbak-{version}");
        requires(!folder.is_empty(), "the released binaries").then(|| Self::new().with("OLD", &old))
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.set(name, value);
        self
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.unset(name);
        self.variables.push((name.into(), value.into()));
    }

    pub fn unset(&mut self, name: &str) {
        self.variables.retain(|(other, _)| other != name);
    }

    /// From here on, commands run as an ordinary user, who is given all of the world but `kept`.
    pub fn become_ordinary(&mut self, kept: &[&str]) {
        if !is_root() {
            return;
        }
        // The build folder may be closed to that user. `cp` copies, so that we never hold it open for writing.
        self.binary = self.path("seqbak");
        assert!(Command::new("cp").arg(BINARY).arg(&self.binary).status().unwrap().success());
        for entry in walkdir::WalkDir::new(self.top()).into_iter().map(Result::unwrap) {
            if !kept.iter().any(|kept| entry.path().starts_with(self.path(kept))) {
                std::os::unix::fs::lchown(entry.path(), Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        self.user = Some(NOBODY);
    }

    pub fn top(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.top().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(&name))
            .unwrap_or_else(|error| panic!("{}: {error}", name.as_ref().display()))
    }

    pub fn has(&self, name: impl AsRef<Path>) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    pub fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), PermissionsExt::from_mode(mode)).unwrap();
    }

    pub fn remove(&self, name: &str) {
        self.sh(&format!("chmod -R u+rwX '{name}' 2>/dev/null; rm -rf '{name}'"));
    }

    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .envs(self.variables.iter().cloned())
            .current_dir(self.top())
            .stdin(Stdio::null());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    /// `line` is split as a shell would, with nothing expanded.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(&self.binary);
        command.args(shlex::split(line).unwrap());
        command
    }

    pub fn start(&self, line: &str) -> Started {
        Started::of(&mut self.command(line))
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> Ran {
        self.start(line).finish()
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Ran {
        self.run(line).exits(0)
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.ok(&format!("--json {line}")).json()
    }

    /// A shell script, in which `$SEQBAK` is the binary.
    pub fn shell(&self, script: &str) -> Ran {
        Ran::of(self.program("/bin/sh").arg("-c").arg(script).env("SEQBAK", &self.binary))
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Ran {
        self.shell(script).exits(0)
    }

    /// Backs up, and returns the snapshot's id.
    #[track_caller]
    pub fn backup(&self, arguments: &str) -> String {
        self.json(&format!("backup {arguments}"))["snapshot_id"].as_str().unwrap().to_owned()
    }

    pub fn snapshot_ids(&self) -> Vec<String> {
        self.json("snapshots")
            .as_array()
            .unwrap()
            .iter()
            .map(|snapshot| snapshot["id"].as_str().unwrap().to_owned())
            .collect()
    }

    pub fn manifest(&self, name: &str) -> Manifest {
        manifest(&self.path(name))
    }

    /// Restores a snapshot of `src`, and compares it with `expected`.
    #[track_caller]
    pub fn assert_restores(&self, snapshot: &str, expected: &Manifest) {
        self.remove("restored");
        self.ok(&format!("restore {snapshot} -t restored"));
        assert_same(&self.manifest("restored/src"), expected);
    }

    /// The files below a folder, sorted.
    pub fn files(&self, name: &str) -> Vec<PathBuf> {
        let entries =
            walkdir::WalkDir::new(self.path(name)).sort_by_file_name().into_iter().flatten();
        entries.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path()).collect()
    }

    /// The finished packs, largest first.
    pub fn packs(&self) -> Vec<PathBuf> {
        let mut packs = self.files("repo/packs");
        packs.retain(|path| path.extension().is_none());
        packs.sort_by_cached_key(|path| {
            std::cmp::Reverse(path.metadata().map_or(0, |metadata| metadata.len()))
        });
        packs
    }

    pub fn size_of(&self, name: &str) -> u64 {
        self.files(name).iter().map(|path| path.metadata().unwrap().len()).sum()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        // Read-only and very deep folders are beyond the standard library's removal.
        let _ = Command::new("/bin/sh")
            .args(["-c", "chmod -R u+rwX \"$0\"; rm -rf \"$0\""])
            .arg(self.top())
            .stderr(Stdio::null())
            .status();
    }
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no count"))
}

pub fn flip(path: &Path, offset: u64) {
    let mut bytes = fs::read(path).unwrap();
    bytes[offset as usize] ^= 0x10;
    fs::write(path, bytes).unwrap();
}

pub fn len(path: &Path) -> u64 {
    path.metadata().unwrap().len()
}
