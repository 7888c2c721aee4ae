//! What a test needs of the machine, and what happens when it is not there.

use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use super::{Ran, Started, World, wait_until};

pub const NOBODY: u32 = 65534;

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// If `present` is false, says that the test is skipped; CI sets a variable that makes it fail.
pub fn requires(present: bool, what: &str) -> bool {
    if !present {
        assert!(std::env::var_os("SEQBAK_TEST_NO_SKIPS").is_none(), "this test needs {what}");
        let thread = std::thread::current();
        // Straight to the stream, which the test harness does not capture.
        let line = format!("SKIPPED {}: it needs {what}\n", thread.name().unwrap_or("a test"));
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    present
}

pub fn requires_root() -> bool {
    requires(is_root(), "root")
}

pub fn requires_program(name: &str) -> bool {
    requires(
        Command::new("/bin/sh")
            .args(["-c", &format!("command -v {name}")])
            .output()
            .unwrap()
            .status
            .success(),
        name,
    )
}

/// A small file system in memory, unmounted when dropped.
pub struct Mount(PathBuf);

impl Mount {
    pub fn new(world: &World, name: &str, kind: &str, options: &str) -> Option<Self> {
        std::fs::create_dir_all(world.path(name)).unwrap();
        let options = std::ffi::CString::new(options).unwrap();
        let mounted = rustix::mount::mount(
            kind,
            world.path(name),
            kind,
            rustix::mount::MountFlags::empty(),
            &*options,
        );
        requires(mounted.is_ok(), "the right to mount").then(|| Self(world.path(name)))
    }

    /// One that the test has made at `name`.
    pub fn made(world: &World, name: &str) -> Self {
        Self(world.path(name))
    }

    /// A new btrfs of the smallest size.
    pub fn btrfs(world: &World, name: &str) -> Option<Self> {
        let script = format!(
            "truncate -s 120M btrfs.img && mkfs.btrfs -q btrfs.img && mkdir {name} && mount -o loop btrfs.img {name}"
        );
        requires(world.shell(&script).code == Some(0), "btrfs").then(|| Self(world.path(name)))
    }

    /// The file system on a device. It is for kinds that the kernel may lack.
    pub fn device(world: &World, device: &LoopDevice, name: &str) -> Option<Self> {
        let mounted = world.shell(&format!("mkdir -p {name} && mount {} {name}", device.0));
        requires(mounted.code == Some(0), "that file system").then(|| Self(world.path(name)))
    }

    /// Shows the folder `from` at `name` too.
    pub fn bind(world: &World, from: &str, name: &str) -> Option<Self> {
        std::fs::create_dir_all(world.path(name)).unwrap();
        let mounted = rustix::mount::mount_bind(world.path(from), world.path(name));
        requires(mounted.is_ok(), "the right to mount").then(|| Self(world.path(name)))
    }

    /// Leaves no free byte.
    pub fn fill(&self) {
        let mut filler =
            std::fs::File::options().append(true).create(true).open(self.0.join("filler")).unwrap();
        while filler.write_all(&[1; 4096]).is_ok() {}
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&self.0, rustix::mount::UnmountFlags::DETACH);
    }
}

/// A loop device on a file of the world, detached when dropped.
pub struct LoopDevice(pub String);

impl LoopDevice {
    pub fn new(world: &World, file: &str) -> Option<Self> {
        let attached = world.shell(&format!("losetup --find --show {file}"));
        requires(attached.code == Some(0), "a loop device")
            .then(|| Self(attached.out().trim().into()))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").args(["--detach", &self.0]).status();
    }
}

pub fn requires_fuse() -> bool {
    let device = std::fs::File::options().read(true).write(true).open("/dev/fuse");
    requires(device.is_ok(), "/dev/fuse") && (is_root() || requires_program("fusermount3"))
}

/// `seqbak mount` on the world's `mnt`, detached if the test ends first.
pub struct Mounted(Option<Started>, PathBuf);

impl Mounted {
    pub fn start(world: &World, flags: &str) -> Self {
        std::fs::create_dir_all(world.path("mnt")).unwrap();
        let mut server = world.start(&format!("mount mnt {flags}"));
        wait_until("the mount", || world.has("mnt/ids") || server.has_ended());
        assert!(!server.has_ended(), "{}", server.finish().err);
        Self(Some(server), world.path("mnt"))
    }

    pub fn process_id(&self) -> u32 {
        self.0.as_ref().unwrap().child.id()
    }

    pub fn stop(mut self, signal: rustix::process::Signal) -> Ran {
        let server = self.0.take().unwrap();
        server.signal(signal);
        server.finish()
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        if self.0.is_some() {
            let _ = rustix::mount::unmount(&self.1, rustix::mount::UnmountFlags::DETACH);
        }
    }
}

/// OpenSSH's `sftp-server`, which serves as an SFTP command all by itself. It may not be installed.
pub fn sftp_server() -> &'static str {
    let places = [
        "/usr/lib/openssh/sftp-server",
        "/usr/libexec/openssh/sftp-server",
        "/usr/lib/ssh/sftp-server",
        "/usr/libexec/sftp-server",
    ];
    places.into_iter().find(|place| std::fs::exists(place).unwrap_or(false)).unwrap_or(places[0])
}
