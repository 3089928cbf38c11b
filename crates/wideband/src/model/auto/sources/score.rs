//! Another ranker's score, on any scale, through a learned monotone map to log odds.
//!
//! The map is a sum of three rising functions with weights that cannot be negative: of the candidate's rank in its
//! request, of the score's rank among recent scores, and of the score itself. At first only the first counts.

use crate::item::{Item, RankerScore, normal_score};
use crate::model::auto::basis::Basis;
use crate::model::auto::blend::{Hyperprior, weigh};
use crate::model::auto::source::{Located, Query, Source, Start, Term};
use crate::params::params;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

params! {
    /// The ranks are among about this many recent scores.
    chosen sample: usize = 4096,
    /// An event adds at most this many of its scores to those.
    chosen per_event: usize = 8,
    /// The sample is sorted anew once it has this many new scores.
    chosen renewal: usize = 256,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct RankerScores {
    params: Params,
    sorted: Arc<Vec<f64>>,
    /// The latest scores. The oldest is at `seen` modulo their number.
    recent: Arc<Vec<f64>>,
    seen: usize,
}

impl RankerScores {
    /// Whether it has learned from any score.
    pub fn has_seen_any(&self) -> bool {
        self.seen > 0
    }

    #[inline]
    fn features(&self, item: &Item) -> [f64; 3] {
        let (Some(RankerScore { value, rank }), sorted) = (item.score, &self.sorted[..]) else { return [0.0; 3] };
        if sorted.is_empty() {
            return [rank.into(), 0.0, 0.0];
        }
        let below = sorted.partition_point(|&other| other < value);
        let equal = if sorted.get(below) == Some(&value) {
            sorted[below..].partition_point(|&other| other <= value)
        } else {
            0
        };
        let quantile = normal_score(below as f32 + equal as f32 / 2.0, sorted.len() + 1);
        let [low, median, high] = [1, 2, 3].map(|quarter| sorted[quarter * sorted.len() / 4]);
        // The quartiles of a Gaussian lie 1.35 standard deviations apart. Beyond three of those it counts by its log.
        let standard = if high > low { ((value - median) / (high - low) * 1.35).clamp(-1e6, 1e6) } else { 0.0 };
        [rank.into(), quantile.into(), if standard.is_finite() { 3.0 * (standard / 3.0).asinh() } else { 0.0 }]
    }
}

impl Source for RankerScores {
    const WEIGHTS: &'static [&'static str] = &["rank", "quantile", "value"];
    /// The scores of the request.
    type Prepared = Vec<f64>;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        let rising = |mean, least| Hyperprior { mean, variance: 0.2, least, most: 1e6 };
        vec![rising(0.8, 0.02), rising(0.0, 0.0), rising(0.0, 0.0)]
    }

    fn prepare(&self, query: &Query, _: &[f64]) -> Option<Vec<f64>> {
        let scores = query.situation.scores?;
        // Candidates often come sorted, so the sample strides through them from a start that keeps moving.
        let stride = scores.len().div_ceil(self.params.per_event).max(1);
        let start = (self.seen as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        let sample = scores.iter().skip(start as usize % stride).step_by(stride).copied();
        Some(if query.is_thorough { sample.collect() } else { Vec::new() })
    }

    #[inline]
    fn term(&self, _: &Vec<f64>, _: &Query, item: &Item, weights: &[f64]) -> Term {
        Term::exact(weigh(weights, &self.features(item)))
    }

    fn gradient(&self, _: &Vec<f64>, _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out.copy_from_slice(&self.features(at.item));
    }

    fn finish(&mut self, scores: Vec<f64>, _: &Basis) {
        let recent = Arc::make_mut(&mut self.recent);
        for score in scores {
            match recent.get_mut(self.seen % self.params.sample) {
                Some(oldest) => *oldest = score,
                None => recent.push(score),
            }
            self.seen += 1;
            if self.seen.is_multiple_of(self.params.renewal) {
                let mut sorted = recent.clone();
                sorted.sort_unstable_by(f64::total_cmp);
                self.sorted = Arc::new(sorted);
            }
        }
    }
}
