//! A floor on the share of decisions that explore, whatever the policy, so that their log can value other models.
//!
//! A better model will mostly pick items that this one ranks high. So what the policy leaves of the floor goes to the
//! shortlist, by `1 / rank`, as a mixture: `p = (1 − α) policy + α shortlist`. Since the policy's own exploring may
//! be narrow, α is at least half of the floor.

use super::Choice;
use super::draw::{Draw, add_masses};
use crate::random::Random;
use rand::Rng;

/// How many items below the slate the floor is spread over.
pub(crate) const FLOOR_DEPTH: usize = 128;

pub(super) fn raise(mut draw: Draw, choice: &Choice, floor: f64, random: &mut Random) -> Draw {
    let k = choice.slate.k;
    let last = choice.top[k - 1].index;
    let stays = draw.probability(last);
    let mut options: Vec<(u32, f64)> = choice.shortlist[k..]
        .iter()
        .take(FLOOR_DEPTH)
        .zip(1..)
        .map(|(item, rank)| (item.candidate.index, 1.0 / (f64::from(rank) + 2.0)))
        .collect();
    if options.is_empty() {
        // A space that is known by its argmax has no shortlist, so the policy's own alternatives serve.
        options =
            draw.support.iter().copied().filter(|entry| choice.top.iter().all(|top| top.index != entry.0)).collect();
    }
    if let Some(admits) = choice.admits {
        let others: Vec<u32> = choice.top[..k - 1].iter().map(|top| top.index).collect();
        options.retain(|option| admits(&others, option.0));
    }
    let total: f64 = options.iter().map(|option| option.1).sum();
    if total <= 0.0 {
        return draw;
    }
    let needed = if 1.0 - stays < floor { 1.0 - (1.0 - floor) / stays } else { 0.0 };
    let alpha = needed.max(floor / 2.0);
    let mut left = random.random::<f64>() / alpha * total;
    let drawn = options.iter().find(|option| {
        left -= option.1;
        left < 0.0
    });
    if let Some(&(index, _)) = drawn {
        draw.shown = choice.top[..k - 1].iter().map(|top| top.index).chain([index]).collect();
    }
    draw.support.iter_mut().for_each(|entry| entry.1 *= 1.0 - alpha);
    let kept = choice.top[..k - 1].iter().map(|top| (top.index, alpha));
    add_masses(&mut draw.support, kept.chain(options.iter().map(|&(index, weight)| (index, alpha * weight / total))));
    draw
}
