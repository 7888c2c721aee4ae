//! Evidence that crashes, races and damage lose nothing. All of it is seeded, and quick by default;
//! `SEQBAK_TEST_LONG=1` makes it larger, and `SEQBAK_TEST_SEED=n` varies it.

#[path = "../support/parsers.rs"]
mod parsers;
#[path = "../support/mod.rs"]
mod support;

mod crashes;
mod damage;
mod histories;
mod liar;
mod lies;
mod model;
mod mutation;
mod races;
mod stopped_runs;

fn is_long() -> bool {
    std::env::var_os("SEQBAK_TEST_LONG").is_some()
}

fn seed() -> u64 {
    std::env::var("SEQBAK_TEST_SEED").map_or(1, |seed| seed.parse().unwrap())
}
