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
use crate::sys::process::{has_admin_capability, id_maps, is_in_user_namespace};

const EXTENSION_NAME: &str = "attribute-view";
/// Tells that a backup has read the `chattr` flags, which seqbak 1.1 does not.
const FLAGS_EXTENSION_NAME: &str = "chattr-flags";

/// How much of the attributes a backup was allowed to see.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct AttributeView {
    /// A digest of what limited it, or `None` if it saw all.
    limits: Option<[u8; 16]>,
}

impl AttributeView {
    pub fn of_this_process() -> Self {
        let Some(is_admin) = has_admin_capability() else {
            // Without `/proc` the limits are unknown, so they must pass for no other run's.
            return Self { limits: Some(Time::now().as_nanoseconds().to_le_bytes()) };
        };
        if is_admin && !is_in_user_namespace() {
            return Self { limits: None };
        }
        let user = rustix::process::geteuid().as_raw();
        let digest = content_name(format!("{user};{}", id_maps()).as_bytes());
        Self { limits: Some(digest.as_chunks().0[0]) }
    }

    /// Whether the backup that made `snapshot` is known to have seen all that this view shows.
    pub fn is_covered_by(self, snapshot: &Snapshot) -> bool {
        let Some(value) = snapshot.extension(EXTENSION_NAME) else { return false };
        snapshot.extension(FLAGS_EXTENSION_NAME).is_some()
            && record::decode(value).is_ok_and(|then: Self| then.limits.is_none() || then == self)
    }

    pub fn to_extensions(self) -> Result<[Extension; 2]> {
        Ok([
            Extension::optional(EXTENSION_NAME, &self)?,
            Extension::optional(FLAGS_EXTENSION_NAME, &())?,
        ])
    }
}
