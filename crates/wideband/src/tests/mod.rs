//! Checks against brute force that need to see inside. Sizes at which the scan changes strategy are lowered in
//! these builds, so that small catalogs reach every path.

mod argmax_spaces;
mod brute_force;
mod catalogs;
mod draws;
mod live;
mod search;
mod sources;
mod spanners;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..Config::default() }
}
