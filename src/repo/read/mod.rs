//! Reading from packs.

pub(super) mod fetch;
pub(super) mod inspect;
pub(super) mod reader;
pub(super) mod reread;
