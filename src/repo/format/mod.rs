//! The stored format, as docs/format.md specifies it: bytes in, values out, and no I/O.

pub(super) mod config;
pub(super) mod delta;
pub(super) mod frame;
pub(super) mod id;
pub(super) mod pack;
pub mod parity;
pub mod record;
pub(super) mod table;
