//! Fresh places on real servers.

use std::ffi::OsString;
use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use seqbak::internal::StoreOptions;
use tempfile::TempDir;

use crate::ceph::Bucket;
use crate::support::sftp_server;

/// The secret key of both users that `scripts/with-services` makes.
pub const SECRET_KEY: &str = "test/secret+key";

pub fn s3_server() -> SocketAddr {
    let endpoint = std::env::var("SEQBAK_TEST_S3_ENDPOINT")
        .expect("no S3 server: run the tests through scripts/with-services");
    let address: SocketAddr = endpoint.trim_start_matches("http://").parse().unwrap();
    assert!(address.ip().is_loopback());
    address
}

/// The folder with Garage and a recent rclone.
pub fn from_conda_forge() -> PathBuf {
    let folder = std::env::var_os("SEQBAK_TEST_CONDA_BIN");
    folder.expect("no Garage or recent rclone: run the tests through scripts/with-services").into()
}

/// Makes a bucket, and returns the URL of a repository in it.
pub fn fresh_bucket() -> String {
    Bucket::new().url()
}

/// The variables that lead to `server`: `s3_server()`, or a proxy before it.
pub fn aws_variables(server: SocketAddr) -> Vec<(String, String)> {
    let variables = [
        ("AWS_ACCESS_KEY_ID", "owner"),
        ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ("AWS_ENDPOINT_URL_S3", &format!("http://{server}")),
    ];
    variables.map(|(name, value)| (name.to_owned(), value.to_owned())).into()
}

pub fn s3_options(server: SocketAddr) -> StoreOptions {
    StoreOptions { aws: aws_variables(server), ..StoreOptions::default() }
}

pub fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

fn installed(places: &[&'static str]) -> &'static str {
    let found = places.iter().find(|place| Path::new(place).exists());
    found.unwrap_or_else(|| panic!("install OpenSSH: there is none of {places:?}"))
}

/// The URL by which `sftp_server()` reaches a folder of this machine.
pub fn sftp_url(top: &Path) -> String {
    format!("sftp://localhost{}", top.display())
}

/// Options whose SFTP command is a shell script, in which `$0` is `sftp_server()`.
pub fn sftp_options(script: &str) -> StoreOptions {
    let command = ["sh", "-c", script, sftp_server()].map(String::from);
    StoreOptions { sftp_command: Some(command.into()), ..StoreOptions::default() }
}

/// An `sshd` with throw-away keys, stopped on drop.
pub struct Sshd {
    child: Child,
    pub address: SocketAddr,
    folder: TempDir,
}

impl Sshd {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let address = free_address();
        let at = folder.path().display();
        let write = |name: &str, text: String| fs::write(folder.path().join(name), text).unwrap();
        for key in ["host_key", "user_key"] {
            let mut keygen = Command::new("ssh-keygen");
            keygen.args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(folder.path().join(key));
            assert!(keygen.status().expect("install OpenSSH").success());
        }
        let host_key = fs::read_to_string(folder.path().join("host_key.pub")).unwrap();
        write("known_hosts", format!("[127.0.0.1]:{} {host_key}", address.port()));
        let server = format!(
            "ListenAddress {address}\nHostKey {at}/host_key\nPidFile none\nStrictModes no\n\
             AuthorizedKeysFile {at}/user_key.pub\nAuthenticationMethods publickey\n\
             Subsystem sftp internal-sftp\n"
        );
        write("sshd_config", server);
        let client = format!(
            "IdentityFile {at}/user_key\nIdentitiesOnly yes\nIdentityAgent none\n\
             UserKnownHostsFile {at}/known_hosts\nGlobalKnownHostsFile /dev/null\n\
             StrictHostKeyChecking yes\n"
        );
        write("ssh_config", client);
        let ssh = installed(&["/usr/bin/ssh"]);
        write("ssh", format!("#!/bin/sh\nexec {ssh} -F {at}/ssh_config \"$@\"\n"));
        fs::set_permissions(folder.path().join("ssh"), fs::Permissions::from_mode(0o755)).unwrap();

        let mut command = Command::new(installed(&["/usr/sbin/sshd", "/usr/bin/sshd"]));
        command.args(["-D", "-e", "-f"]).arg(folder.path().join("sshd_config"));
        let log = fs::File::create(folder.path().join("log")).unwrap();
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn().unwrap();
        let mut sshd = Self { child, address, folder };
        let start = Instant::now();
        while TcpStream::connect(address).is_err() {
            let failed = sshd.child.try_wait().unwrap().is_some() || start.elapsed().as_secs() > 30;
            assert!(!failed, "sshd did not start: {:?}", fs::read_to_string(sshd.file("log")));
            std::thread::sleep(Duration::from_millis(20));
        }
        sshd
    }

    pub fn url(&self, top: &Path) -> String {
        format!("sftp://{}{}", self.address, top.display())
    }

    /// A `PATH` on which `ssh` has this server's keys and reads nothing of the user's.
    pub fn path_variable(&self) -> OsString {
        let path = std::env::var_os("PATH").unwrap();
        let folders =
            std::iter::once(self.folder.path().into()).chain(std::env::split_paths(&path));
        std::env::join_paths(folders).unwrap()
    }

    /// One of `known_hosts`, `user_key.pub` (the authorized keys), `ssh` and `log`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
