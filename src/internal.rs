//! What the `seqbak` binary, its tests and its fuzz targets are built from. This is not public API:
//! any release may change it.

pub use crate::analyze::*;
pub use crate::backup::*;
pub use crate::browse::*;
pub use crate::common::*;
pub use crate::copy::*;
pub use crate::error::{Absence, Error, LockError, PasswordError, Problem};
pub use crate::fs::{ExcludePatterns, Exclusions, Marker, SourcePath, absolute};
pub use crate::parse::*;
pub use crate::repo::*;
pub use crate::restore::*;
pub use crate::runtime::parallel::{cannot_start_thread, lock};
pub use crate::runtime::*;
pub use crate::snapshot::*;
pub use crate::store::*;
pub use crate::upkeep::*;
