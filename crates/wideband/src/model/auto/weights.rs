//! A bound on how many events one may stand for. A weight that is far too large would make the model sure for good of
//! whatever that event says.

use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// An event counts for at most this many usual weights.
    chosen heaviest: f64 = 8.0,
    /// The usual weight is the root mean square over about this many events,
    chosen window: f64 = 1e4,
    /// and bounds nothing until there have been so many.
    chosen settled: f64 = 256.0,
    /// Heavier ones move it only once there are so many of them
    chosen lasting: f64 = 300.0,
    /// among about so many events. So a lasting change is followed, but no burst.
    chosen lasting_window: f64 = 1e5,
    /// A burst is the heavy events among about so many.
    chosen burst_window: f64 = 100.0,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct EventWeights {
    params: Params,
    mean_square: f64,
    count: f64,
    /// The usual weight is at least this, which a whole log has shown to be meant.
    pub least_usual: f64,
    /// The heavy events within either window, fading.
    heavy: f64,
    lasting: f64,
}

impl EventWeights {
    /// The factor on a weight that is too heavy. A whole burst of those counts for about as much as two.
    pub fn discount(&mut self, weight: f64) -> Option<f64> {
        let (params, limit) = (self.params, self.params.heaviest * self.mean_square.sqrt().max(self.least_usual));
        let is_heavy = self.count >= params.settled && weight > limit;
        self.count = (self.count + 1.0).min(params.window);
        self.lasting = self.lasting * (1.0 - 1.0 / params.lasting_window) + f64::from(is_heavy);
        if !is_heavy || self.lasting > params.lasting {
            self.mean_square += (weight.powi(2) - self.mean_square) / self.count;
        }
        self.heavy = self.heavy * (1.0 - 1.0 / params.burst_window) + f64::from(is_heavy);
        is_heavy.then(|| limit / weight / (self.heavy * self.heavy))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sampled_events_count_in_full_and_a_burst_of_wrong_weights_does_not() {
        let mut weights = EventWeights::default();
        assert!((0..5000).all(|event| weights.discount(if event % 10 == 9 { 1000.0 } else { 1.0 }).is_none()));
        let burst: f64 = (0..200).map(|_| 1e9 * weights.discount(1e9).unwrap()).sum();
        assert!(burst < 2.0 * 8.0 * 320.0, "{burst}");
        let one_in_twenty = |event: usize| weights.discount(if event % 20 == 19 { 1e6 } else { 100.0 });
        assert!((0..20_000).map(one_in_twenty).skip(15_000).all(|discount| discount.is_none()));
    }
}
