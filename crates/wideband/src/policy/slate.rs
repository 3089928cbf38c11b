//! Slates: the best `k` actions, of which the bottom few may give way to exploration. No action appears twice.

use super::draw::Draw;
use crate::Request;
use crate::error::{Checked, ensure};
use crate::random::Random;
use crate::search::top::Candidate;
use rand::Rng;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Slate {
    pub k: usize,
    pub explore_slots: usize,
}

impl Default for Slate {
    fn default() -> Self {
        Self { k: 1, explore_slots: 1 }
    }
}

impl Slate {
    pub fn of(request: &Request) -> Self {
        Self { k: request.k, explore_slots: request.explore_slots.unwrap_or(1) }
    }

    /// The slate that `eligible` actions can fill. With `partial` it may be shorter than asked.
    pub fn fitted(self, eligible: usize, partial: bool) -> Checked<Self> {
        let Self { k, explore_slots } = self;
        ensure!(in "k", k > 0, "k must be at least 1");
        ensure!(in "explore_slots", explore_slots <= k, "explore_slots is {explore_slots}, but a slate of k = {k} has only {k} slots");
        ensure!(
            in "k",
            k <= eligible || partial,
            "k is {k}, but only {eligible} actions are eligible; set partial to get a shorter slate"
        );
        Ok(Self { k: k.min(eligible), explore_slots: explore_slots.min(eligible) })
    }
}

pub(super) fn greedy(top: &[Candidate]) -> Draw {
    let shown: Vec<u32> = top.iter().map(|action| action.index).collect();
    Draw { support: shown.iter().map(|&index| (index, 1.0)).collect(), shown, ..Draw::default() }
}

fn outside(top: &[Candidate]) -> impl Fn(u32) -> bool {
    let mut indices: Vec<u32> = top.iter().map(|action| action.index).collect();
    indices.sort_unstable();
    move |index| indices.binary_search(&index).is_err()
}

/// Each bottom slot explores with probability ε, drawing without replacement from the options outside the top.
pub(super) fn uniform(
    top: &[Candidate],
    mut options: Vec<u32>,
    epsilon: f64,
    slate: Slate,
    random: &mut Random,
) -> Draw {
    let (mut draw, is_outside) = (greedy(top), outside(top));
    options.retain(|&option| is_outside(option));
    let slots = slate.explore_slots.min(options.len());
    let each = epsilon * slots as f64 / options.len() as f64;
    draw.support.extend(options.iter().map(|&option| (option, each)));
    for slot in slate.k - slots..slate.k {
        draw.support[slot].1 = 1.0 - epsilon;
        if random.random::<f64>() < epsilon {
            draw.shown[slot] = options.swap_remove(random.random_range(0..options.len() as u64) as usize);
        }
    }
    draw
}

/// Includes each action outside the top with probability `min(1, r * mass)`, by systematic sampling. Those drawn
/// take the slots from the bottom up.
pub(super) fn systematic(top: &[Candidate], masses: Vec<(u32, f64)>, slate: Slate, random: &mut Random) -> Draw {
    let (mut draw, is_outside) = (greedy(top), outside(top));
    let (start, mut total, mut drawn): (f64, f64, usize) = (random.random(), 0.0, 0);
    for (index, mass) in masses.into_iter().filter(|entry| is_outside(entry.0)) {
        let inclusion = (slate.explore_slots as f64 * mass).min(1.0);
        draw.support.push((index, inclusion));
        total += inclusion;
        if drawn < slate.explore_slots && start + (drawn as f64) < total {
            drawn += 1;
            draw.shown[slate.k - drawn] = index;
        }
    }
    // The number drawn is `total` rounded up or down, with mean `total`.
    for below in 0..slate.explore_slots {
        draw.support[slate.k - 1 - below].1 = 1.0 - (total - below as f64).clamp(0.0, 1.0);
    }
    draw
}
