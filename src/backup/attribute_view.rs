//! Which extended attributes a process is shown.
//!
//! Without `CAP_SYS_ADMIN` the kernel hides the `trusted` ones, and in a user namespace it garbles
//! the ids in ACLs and capabilities. It gives no error, and the files' ctimes stay as they are.

use serde::{Deserialize, Serialize};

use crate::common::Time;
use crate::error::Result;
use crate::repo::content_name;
use crate::repo::record::{self, Extension};
use crate::snapshot::Snapshot;

const EXTENSION_NAME: &str = "attribute-view";
const CAP_SYS_ADMIN: u32 = 21;
/// The kernel gives the machine's own user namespace this fixed number.
const FIRST_USER_NAMESPACE: &str = "user:[4026531837]";

/// How much of the attributes a backup was allowed to see.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct AttributeView {
    /// A digest of what limited it, or `None` if it saw all.
    limits: Option<[u8; 16]>,
}

fn has_admin_capability() -> Option<bool> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"))?;
    Some(u64::from_str_radix(effective.trim(), 16).ok()? >> CAP_SYS_ADMIN & 1 == 1)
}

impl AttributeView {
    pub fn of_this_process() -> Self {
        let Some(is_admin) = has_admin_capability() else {
            // Without `/proc` the limits are unknown, so they must pass for no other run's.
            return Self { limits: Some(Time::now().as_nanoseconds().to_le_bytes()) };
        };
        // A kernel without user namespaces has no such link.
        let is_contained = std::fs::read_link("/proc/self/ns/user")
            .is_ok_and(|namespace| namespace.as_os_str() != FIRST_USER_NAMESPACE);
        if is_admin && !is_contained {
            return Self { limits: None };
        }
        let user = rustix::process::geteuid().as_raw();
        let users = std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
        let groups = std::fs::read_to_string("/proc/self/gid_map").unwrap_or_default();
        let digest = content_name(format!("{user};{users};{groups}").as_bytes());
        Self { limits: Some(digest.as_chunks().0[0]) }
    }

    /// Whether the backup that made `snapshot` is known to have seen all that this view shows.
    pub fn is_covered_by(self, snapshot: &Snapshot) -> bool {
        let Some(value) = snapshot.extension(EXTENSION_NAME) else { return false };
        record::decode(value).is_ok_and(|then: Self| then.limits.is_none() || then == self)
    }

    pub fn to_extension(self) -> Result<Extension> {
        Extension::optional(EXTENSION_NAME, &self)
    }
}
