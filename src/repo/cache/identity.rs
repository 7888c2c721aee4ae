//! Tells the copies of one repository apart.
//!
//! Rotated disks and `cp -a` clones have the same repository id, but each has its own packs and its
//! own damage. A wrong guess here must cost only time: two copies that are taken for one are still
//! kept safe by the index's comparison with the listing, and by the rules in `suspects.rs`.

use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use crate::repo::format::config::CONFIG_NAME;
use crate::repo::{content_name, host_name};
use crate::store::Store;
use crate::sys::is_on_shared_file_system;

/// When a file or folder was made, if its file system tells.
fn birth_time(metadata: &Metadata) -> Option<i128> {
    Some(metadata.created().ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos() as i128)
}

/// When the copy at `top` was made, which differs between two disks that take turns at one mount
/// point. Device and inode numbers would not do: they change when some disks are plugged in again.
fn creation_time(top: &Path) -> Option<i128> {
    birth_time(&top.metadata().ok()?)
}

/// What seqbak 1.1 took for that time. It changes whenever the config is replaced.
fn creation_time_of_config(top: &Path) -> Option<i128> {
    let config = top.join(CONFIG_NAME).metadata().ok()?;
    let changed = i128::from(config.ctime()) * 1_000_000_000 + i128::from(config.ctime_nsec());
    Some(birth_time(&config).unwrap_or(changed))
}

/// The name under which `cache` keeps what is known of the copy in `store`.
pub(super) fn copy_name(store: &dyn Store, location: &str, cache: &Path) -> String {
    name_by(creation_time, store, location, cache)
}

pub(super) fn copy_name_in_version_1_1(store: &dyn Store, location: &str, cache: &Path) -> String {
    name_by(creation_time_of_config, store, location, cache)
}

fn name_by(
    time_of: fn(&Path) -> Option<i128>,
    store: &dyn Store,
    location: &str,
    cache: &Path,
) -> String {
    let mut parts = vec![rustix::process::geteuid().as_raw().to_le_bytes().to_vec()];
    match store.local_path() {
        Some(top) => {
            let real = top.canonicalize().unwrap_or_else(|_| top.to_owned());
            parts.push(real.as_os_str().as_bytes().to_vec());
            parts.push(time_of(top).unwrap_or(0).to_le_bytes().to_vec());
        }
        None => {
            parts.push(location.as_bytes().to_vec());
            parts.extend(store.route().map(String::into_bytes));
        }
    }
    // Only where other hosts may use the cache too, as with a home folder on NFS, since a container
    // has a new host name on every run.
    if is_on_shared_file_system(cache) {
        parts.push(host_name());
    }
    hex::encode(&content_name(&parts.join(&0))[..8])
}
