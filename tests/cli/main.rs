//! Tests through the real binary, on real files. They need no service.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod analysis;
mod basics;
mod browser;
mod browsing;
mod clones;
mod concurrency;
mod copying;
mod cron;
mod deleting;
mod delta_damage;
mod deltas;
mod errors;
mod exactness;
mod excluding;
mod format;
mod full_disk;
mod healing;
mod index;
mod interruption;
mod json;
mod keys;
mod leases;
mod local_store;
mod mounting;
mod parity;
mod profiles;
mod pruning;
mod reading;
mod rebasing;
mod repairing;
mod restoring;
mod retention;
mod rewriting;
mod shares;
mod sources;
mod space;
mod status;
mod streams;
mod suspects;
mod terminal;
mod typed_input;
mod upgrading;
