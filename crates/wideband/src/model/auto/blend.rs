//! How far to trust each source of a score: a few weights θ, learned by an extended Kalman filter from predictions
//! that were made before their rewards were seen.
//!
//! With covariance P, the score's gradient J by θ, and the log likelihood's slope s and curvature c by the score:
//!
//! ```text
//! θ += P J s / (1 + c Jᵀ P J)        P −= P J Jᵀ P c / (1 + c Jᵀ P J)
//! ```
//!
//! This is Bayes' rule for a score that is linear in θ and a log likelihood that is quadratic in the score. The
//! effects' prior variances are among the weights, so this is also empirical Bayes for them.
//!
//! Each weight is a random walk. The level's steps have a heavy tail: they are small, so that one item's decline is
//! charged to that item, and grow while recent errors share a sign, so that an outage is not.

use super::source::Start;
use crate::kernel::dense::{add_scaled_in, dot64};
use crate::kernel::vectorized;
use crate::params::params;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What all scores share just now.
pub(crate) const LEVEL: usize = 0;
/// The log of the size beyond which the linear score counts only by its logarithm.
pub(crate) const SATURATION: usize = 1;
/// The sources' weights follow these.
pub(crate) const OWN_WEIGHTS: usize = 2;
/// A saturation at this weight leaves every score as it is.
pub(crate) const UNSATURATED: f64 = 7.0;

params! {
    /// The variance that the level gains for each unit of information, so that it follows the seasons.
    tuned level_drift: f64 = 1e-5,
    /// It gains this much more for each unit by which the χ² of the recent errors exceeds `jump_from`.
    tuned jump_drift: f64 = 0.02,
    /// The errors are those of about this much information.
    tuned jump_memory: f64 = 30.0,
    /// Three standard deviations.
    derived jump_from: f64 = 9.0,
    /// The share of its first variance that each other weight regains for each unit of information.
    tuned drift: f64 = 4e-6,
}

/// What is believed of a weight before any reward. Each is saved, and was tuned as the `Params` were.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hyperprior {
    pub mean: f64,
    pub variance: f64,
    pub least: f64,
    pub most: f64,
}

impl Hyperprior {
    pub fn free(mean: f64, variance: f64) -> Self {
        Self { mean, variance, least: -1e6, most: 1e6 }
    }

    /// For the log of some effects' prior variance.
    pub fn log_variance(typical: f64, least: f64, most: f64) -> Self {
        Self { mean: typical.ln(), variance: 2.0, least: least.ln(), most: most.ln() }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Blend {
    pub params: Params,
    /// Each weight's name and hyperprior.
    pub named: Arc<Vec<(String, Hyperprior)>>,
    pub weights: Vec<f64>,
    /// The weights that the search's offsets were worked out with.
    pub for_offsets: Vec<f64>,
    /// Row by row.
    #[serde(with = "crate::packed")]
    pub covariance: Vec<f64>,
    /// The sum of the log likelihood's slopes, fading with information.
    pub recent_error: f64,
}

pub(super) fn weigh(weights: &[f64], values: &[f64]) -> f64 {
    weights.iter().zip(values).map(|(weight, value)| weight * value).sum()
}

impl Blend {
    pub fn own_weights(start: Start, may_saturate: bool) -> Vec<(String, Hyperprior)> {
        let saturation = match may_saturate {
            true => Hyperprior { mean: start.either(1.7, 20.0).ln(), variance: 0.5, least: -2.0, most: UNSATURATED },
            false => Hyperprior { mean: UNSATURATED, variance: 0.0, least: UNSATURATED, most: UNSATURATED },
        };
        vec![("level".into(), Hyperprior::free(0.0, 9.0)), ("saturation".into(), saturation)]
    }

    pub fn new(named: Vec<(String, Hyperprior)>) -> Self {
        let (count, weights) = (named.len(), named.iter().map(|(_, prior)| prior.mean).collect::<Vec<_>>());
        let mut covariance = vec![0.0; count * count];
        covariance.iter_mut().step_by(count + 1).zip(&named).for_each(|(value, (_, prior))| *value = prior.variance);
        let (params, named) = (Params::default(), Arc::new(named));
        Self { params, named, for_offsets: weights.clone(), weights, covariance, recent_error: 0.0 }
    }

    /// A blend of the `wanted` weights, in their order. Those that this one has, by name, go on as they are.
    pub fn arranged(&self, mut wanted: Vec<(String, Hyperprior)>) -> Self {
        let known = |name: &str| self.named.iter().position(|(own, _)| own == name);
        let places: Vec<(usize, usize)> =
            wanted.iter().enumerate().filter_map(|(at, (name, _))| Some((at, known(name)?))).collect();
        places.iter().for_each(|&(at, old)| wanted[at].1 = self.named[old].1);
        let (count, old_count) = (wanted.len(), self.weights.len());
        let mut new = Self { params: self.params, recent_error: self.recent_error, ..Self::new(wanted) };
        for &(at, old) in &places {
            (new.weights[at], new.for_offsets[at]) = (self.weights[old], self.for_offsets[old]);
            for &(other, old_other) in &places {
                new.covariance[at * count + other] = self.covariance[old * old_count + old_other];
            }
        }
        new
    }

    /// Keeps the effects' prior variances at their first values.
    pub fn fix_variances(&mut self) {
        for at in 0..self.weights.len() {
            if self.named[at].0.ends_with("variance") {
                Arc::make_mut(&mut self.named)[at].1.variance = 0.0;
                self.set(at, self.weights[at], 0.0);
            }
        }
    }

    /// Sets one weight, with this share of its first variance and no tie to the others.
    pub fn set(&mut self, at: usize, weight: f64, share: f64) {
        let count = self.weights.len();
        self.weights[at] = weight;
        self.covariance[at..].iter_mut().step_by(count).for_each(|value| *value = 0.0);
        self.covariance[at * count..][..count].fill(0.0);
        self.covariance[at * count + at] = share * self.named[at].1.variance;
    }

    fn level_drift(&mut self, slope: f64, curvature: f64) -> f64 {
        let information = curvature.min(1.0);
        let error = (slope / curvature.max(1.0).sqrt()).clamp(-2.0, 2.0);
        self.recent_error = self.recent_error * (1.0 - information / self.params.jump_memory) + error;
        self.params.level_drift + self.jump()
    }

    /// The variance that the level gains just now for each unit of information, beyond the usual.
    fn jump(&self) -> f64 {
        // If the predictions are right, the sum's variance is half of its memory.
        let chi_square = self.recent_error.powi(2) / (self.params.jump_memory / 2.0);
        self.params.jump_drift * (chi_square - self.params.jump_from).max(0.0)
    }

    /// The same, if it is because rewards have fallen.
    pub fn fall(&self) -> f64 {
        if self.recent_error < 0.0 { self.jump() } else { 0.0 }
    }

    /// `slope` and `curvature` are those of the log likelihood, by the score.
    pub fn learn(&mut self, gradient: &[f64], slope: f64, curvature: f64) {
        let (count, level_drift) = (self.weights.len(), self.level_drift(slope, curvature));
        let mut direction = vec![0.0; count];
        vectorized(
            #[inline(always)]
            || {
                // The weights of a source that the request does not use have no gradient, and cost nothing here.
                for (row, &value) in
                    self.covariance.chunks_exact(count).zip(gradient).filter(|(_, value)| **value != 0.0)
                {
                    add_scaled_in(&mut direction, value, row);
                }
            },
        );
        let damping = 1.0 / (1.0 + curvature * dot64(&direction, gradient).max(0.0));
        // Both factors of the change are the same vector, so the covariance stays symmetric to the last bit.
        let root = (curvature * damping).sqrt();
        let scaled: Vec<f64> = direction.iter().map(|value| value * root).collect();
        vectorized(
            #[inline(always)]
            || {
                for (at, row) in self.covariance.chunks_exact_mut(count).enumerate() {
                    if direction[at] != 0.0 {
                        self.weights[at] += direction[at] * slope * damping;
                        add_scaled_in(row, -scaled[at], &scaled);
                    }
                    let first = self.named[at].1.variance;
                    let drift = if at == LEVEL { level_drift } else { self.params.drift * first };
                    row[at] = (row[at] + drift * curvature.min(1.0)).min(first.max(row[at]));
                }
            },
        );
        // The other weights make up for what a limit cuts off.
        for (at, (row, (_, prior))) in self.covariance.chunks_exact(count).zip(self.named.iter()).enumerate() {
            let excess = self.weights[at] - self.weights[at].clamp(prior.least, prior.most);
            if excess != 0.0 && row[at] > 0.0 {
                self.weights.iter_mut().zip(row).for_each(|(weight, value)| *weight -= excess * value / row[at]);
            }
        }
        for (weight, (_, prior)) in self.weights.iter_mut().zip(self.named.iter()) {
            *weight = weight.clamp(prior.least, prior.most);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, normals, stream};

    const PRIOR: usize = 1;
    const BILINEAR: usize = 2;

    fn named() -> Vec<(String, Hyperprior)> {
        let bounded = Hyperprior { mean: 1.0, variance: 0.3, least: 0.01, most: 3.0 };
        vec![
            ("level".into(), Hyperprior::free(0.0, 9.0)),
            ("prior".into(), Hyperprior::free(1.0, 0.1)),
            ("bilinear".into(), bounded),
        ]
    }

    #[test]
    fn weights_are_matched_by_name_and_a_new_one_starts_from_its_hyperprior() {
        let mut blend = Blend::new(named());
        blend.learn(&[1.0, 2.0, -1.0], 0.3, 0.2);
        let mut wanted = named();
        wanted.insert(1, ("new".into(), Hyperprior::free(0.25, 2.0)));
        wanted.swap(2, 3);
        let arranged = blend.arranged(wanted);
        assert_eq!(arranged.weights, [blend.weights[0], 0.25, blend.weights[2], blend.weights[1]]);
        assert_eq!(arranged.covariance[4..8], [0.0, 2.0, 0.0, 0.0]);
        assert_eq!(arranged.arranged(named()).covariance, blend.covariance);
    }

    #[test]
    fn it_finds_the_weights_of_a_linear_score_within_their_limits() {
        let mut blend = Blend::new(named());
        for draws in normals(&mut stream(0, Purpose::Weights, 0), 3 * 4000).chunks(3) {
            let mut gradient = [0.0; 3];
            (gradient[LEVEL], gradient[PRIOR], gradient[BILINEAR]) = (1.0, draws[0].into(), draws[1].into());
            let observed = -2.0 + 0.7 * gradient[PRIOR] - 0.05 * gradient[BILINEAR] + 0.3 * f64::from(draws[2]);
            let error = observed - weigh(&blend.weights, &gradient);
            blend.learn(&gradient, error / 0.09, 1.0 / 0.09);
        }
        assert!((blend.weights[LEVEL] + 2.0).abs() < 0.15 && (blend.weights[PRIOR] - 0.7).abs() < 0.05);
        assert!((0.0..0.03).contains(&blend.weights[BILINEAR]));
    }

    #[test]
    fn the_level_follows_an_outage_at_once_and_is_otherwise_still() {
        let (mut blend, mut gradient) = (Blend::new(named()), [0.0; 3]);
        gradient[LEVEL] = 1.0;
        let mut level_after = |rounds: usize, clicks_in_20: usize| {
            for round in 0..rounds {
                let rate = 1.0 / (1.0 + (-blend.weights[LEVEL]).exp());
                let click = f64::from(round % 20 < clicks_in_20);
                blend.learn(&gradient, click - rate, rate * (1.0 - rate));
            }
            blend.weights[LEVEL]
        };
        let usual = level_after(100_000, 2);
        assert!((usual - (1.0_f64 / 9.0).ln()).abs() < 0.02);
        assert!((level_after(40, 0) - usual).abs() < 0.03);
        assert!(level_after(1000, 0) < usual - 1.5);
    }
}
