//! Bounds what one user can teach about one item. Once their run of successes on it is too long to be chance, the
//! n-th further one counts `1 / (n + 1)²`, so all of them together count for less than one.

use crate::paged::Paged;
use crate::params::params;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

params! {
    /// A run counts in full while, at the usual rate, it is at least this likely.
    chosen least_chance: f64 = 1e-3,
    /// The runs that are followed at once. A new one takes the place of whichever it collides with.
    chosen places: u64 = 4096,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Streaks {
    params: Params,
    /// Half a tag from the user and half from their hash with an item, and the length of their run.
    #[serde(with = "crate::packed::pages")]
    runs: Paged<[u32; 2], 256>,
}

fn user_tag(user: u64) -> u32 {
    (xxh3_64_with_seed(&[], user) >> 48) as u32
}

impl Streaks {
    /// Ends the user's runs, and those of the rare other user with the same tag.
    pub fn forget(&mut self, user: u64) {
        let tag = user_tag(user);
        for place in 0..self.params.places as usize {
            if matches!(self.runs.value(place), [known, _] if known != 0 && known >> 16 == tag) {
                self.runs.set(place, [0, 0]);
            }
        }
    }

    /// Takes note of a reward, and returns the factor on its weight unless it counts in full. `rate` is the usual share of successes.
    pub fn discount(&mut self, user: u64, item: u32, paid: bool, rate: f64) -> Option<f64> {
        let hash = xxh3_64_with_seed(&item.to_le_bytes(), user);
        let (place, tag) = ((hash % self.params.places) as usize, user_tag(user) << 16 | (hash >> 48) as u32);
        let [known, length] = self.runs.value(place);
        let earlier = if known == tag { length } else { 0 };
        if paid || earlier > 0 {
            // One miss in a long run does not buy another.
            self.runs.set(place, [tag, if paid { earlier.saturating_add(1) } else { earlier / 2 }]);
        }
        let excess = f64::from(earlier) + 1.0 - (self.params.least_chance.ln() / rate.ln()).max(2.0).ceil();
        (paid && excess > 0.0).then(|| (excess + 1.0).powi(-2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forgetting_a_user_leaves_no_run_of_theirs() {
        let (mut both, mut other) = (Streaks::default(), Streaks::default());
        for item in [1, 2, 2, 3] {
            [&mut both, &mut other].into_iter().for_each(|streaks| _ = streaks.discount(8, item, true, 0.1));
            both.discount(7, item, true, 0.1);
        }
        let runs = |streaks: &Streaks| (0..4096).map(|place| streaks.runs.value(place)).collect::<Vec<_>>();
        assert_ne!(runs(&both), runs(&other));
        both.forget(7);
        assert_eq!(runs(&both), runs(&other));
    }
}
