//! The baselines that give every action some probability: `share(a) / K`, and the rest to the greedy one.

use super::rules::with_remainder;
use super::{Candidate, Draw, Listed};
use crate::random::Random;
use rand::Rng;

pub(super) fn masses(list: &dyn Listed, share: impl Fn(Candidate) -> f64) -> Vec<(u32, f64)> {
    let count = list.count() as f64;
    list.all().into_iter().map(|action| (action.index, share(action) / count)).collect()
}

/// Proposes one action uniformly and keeps it with probability `share`, so a draw scores that action alone.
pub(super) fn by_rejection(
    list: &dyn Listed,
    greedy: Candidate,
    share: impl Fn(Candidate) -> f64,
    with_support: bool,
    random: &mut Random,
) -> Draw {
    let proposal = list.nth(random.random_range(0..list.count() as u64) as usize);
    let drawn = if random.random::<f64>() < share(proposal) { proposal } else { greedy };
    let support = if with_support { with_remainder(greedy, masses(list, share)) } else { Vec::new() };
    Draw { shown: vec![drawn.index], support, ..Draw::default() }
}
