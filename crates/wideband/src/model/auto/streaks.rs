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
    /// Part of the hash of a user with an item, and the length of their run.
    #[serde(with = "crate::packed::pages")]
    runs: Paged<[u32; 2], 256>,
}

impl Streaks {
    /// Takes note of a reward, and returns the factor on its weight unless it counts in full. `rate` is the usual share of successes.
    pub fn discount(&mut self, user: u64, item: u32, paid: bool, rate: f64) -> Option<f64> {
        let hash = xxh3_64_with_seed(&item.to_le_bytes(), user);
        let (place, tag) = ((hash % self.params.places) as usize, (hash >> 32) as u32);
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
