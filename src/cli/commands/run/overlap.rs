//! Keeps a profile from running twice at once.

use std::fs::{File, TryLockError};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use seqbak::internal::{content_name, host_name, make_private_folder};

use crate::cli::config::Chosen;
use crate::cli::session::Session;

/// Whose turn it is to run a profile on this machine.
pub enum Turn {
    /// The kernel releases this lock when the run ends, however it ends.
    Ours {
        _lock: File,
    },
    Taken {
        running_for: Duration,
    },
}

pub fn take_turn(session: &Session, chosen: &Chosen) -> Result<Turn> {
    let file = chosen.file.canonicalize().unwrap_or_else(|_| chosen.file.clone());
    // With the host, since other hosts may share this home folder and its config file.
    let parts = [file.as_os_str().as_bytes(), chosen.name.as_bytes(), &host_name()];
    let name = hex::encode(&content_name(&parts.join(&0))[..16]);
    let open = |path: &Path| {
        let no_follow = rustix::fs::OFlags::NOFOLLOW.bits() as i32;
        File::options().append(true).create(true).mode(0o600).custom_flags(no_follow).open(path)
    };
    let folder = session.cache_root.as_ref().map(|top| top.join("running"));
    let in_cache = folder.and_then(|folder| {
        make_private_folder(&folder).and_then(|()| open(&folder.join(&name))).ok()
    });
    let in_temporary = || {
        open(
            &std::env::temp_dir()
                .join(format!("seqbak-{}-{name}", rustix::process::geteuid().as_raw())),
        )
    };
    let lock =
        in_cache.map_or_else(in_temporary, Ok).context("cannot create the profile's lock file")?;
    match lock.try_lock() {
        Ok(()) => {
            // Without this time, a run that is shut out only raises its alarm too soon.
            let _ = lock.set_modified(SystemTime::now());
            Ok(Turn::Ours { _lock: lock })
        }
        Err(TryLockError::WouldBlock) => {
            let started = lock.metadata().and_then(|metadata| metadata.modified()).ok();
            let running_for = started.and_then(|time| time.elapsed().ok()).unwrap_or_default();
            Ok(Turn::Taken { running_for })
        }
        Err(TryLockError::Error(error)) => {
            Err(error).context("cannot lock the profile's lock file")
        }
    }
}
