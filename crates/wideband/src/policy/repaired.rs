//! A slate that explores under rules, with exact probabilities.
//!
//! Systematic sampling over n masses has at most n + 1 outcomes, one for each stretch of its random start. Each outcome
//! is repaired: its items take the slots from the bottom up, and one that would break a rule is passed over. An item's
//! probability is the total length of the stretches whose slates have it.

use super::draw::Draw;
use super::{Admits, Slate};
use crate::random::Random;
use crate::search::top::Candidate;
use rand::Rng;

pub(super) fn draw(
    top: &[Candidate],
    masses: Vec<(u32, f64)>,
    slate: Slate,
    admits: Admits,
    random: &mut Random,
) -> Draw {
    let (top, slots) = (top.iter().map(|top| top.index).collect::<Vec<_>>(), slate.explore_slots);
    let (kept, open) = top.split_at(slate.k - slots);
    // Each option, and where its stretch of the line ends.
    let (mut options, mut total) = (Vec::new(), 0.0);
    for (index, mass) in masses {
        if mass > 0.0 && !open.contains(&index) && admits(kept, index) {
            total += (slots as f64 * mass).min(1.0);
            options.push((index, total));
        }
    }
    // For each open slot, the place in the support of its item.
    let outcome = |start: f64| {
        let (mut shown, mut places, mut slot) = (top.clone(), (kept.len()..top.len()).collect::<Vec<_>>(), top.len());
        for at in (0..slots).map(|step| options.partition_point(|option| option.1 <= start + step as f64)) {
            let Some(&(index, _)) = options.get(at) else { break };
            let displaced = shown.remove(slot - 1);
            let fits = slots == 1 || admits(&shown, index);
            shown.insert(slot - 1, if fits { index } else { displaced });
            if fits {
                slot -= 1;
                places[slot - kept.len()] = top.len() + at;
            }
        }
        places
    };
    let mut support: Vec<(u32, f64)> = kept.iter().map(|&index| (index, 1.0)).collect();
    support.extend(open.iter().chain(options.iter().map(|option| &option.0)).map(|&index| (index, 0.0)));
    let mut ends: Vec<f64> = options.iter().map(|option| option.1.fract()).chain([1.0]).collect();
    ends.sort_unstable_by(f64::total_cmp);
    let (start, mut from, mut shown) = (random.random::<f64>(), 0.0, kept.to_vec());
    for end in ends {
        let places = if end > from { outcome((from + end) / 2.0) } else { continue };
        places.iter().for_each(|&place| support[place].1 = (support[place].1 + (end - from)).min(1.0));
        if (from..end).contains(&start) {
            shown.extend(places.iter().map(|&place| support[place].0));
        }
        from = end;
    }
    Draw { shown, support, ..Draw::default() }
}
