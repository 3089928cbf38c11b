//! Gaussian random effects, and the step that teaches all effects of a score at once.
//!
//! An effect with prior N(0, τ²) keeps its evidence h and its information λ, so that its posterior is
//!
//! ```text
//! variance = τ² / (1 + τ² λ)        mean = h · variance        ∂ mean / ∂ ln τ² = mean / (1 + τ² λ)
//! ```
//!
//! Neither h nor λ holds τ², which can therefore be learned afterwards, by the last formula.
//!
//! The step is the Laplace approximation of assumed density filtering. If a score s is the sum of independent effects
//! with total variance V, its posterior mode is `s + V · gain`, where the gain is the log likelihood's slope at that
//! mode. Each effect moves by its own variance times the gain. With curvature c at the mode, an effect with variance v
//! gains the information `c / (1 + c (V − v))`: the other effects are noise to it.

use crate::kernel::dense::{add_scaled, dot};
use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

/// Bounds the search for the mode. Odds of e¹⁶ are beyond any that a reward can show.
const LONGEST_MOVE: f64 = 16.0;

#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub gain: f64,
    curvature: f64,
    /// V above.
    variance: f64,
}

impl Step {
    /// `likelihood` gives the log likelihood's slope and curvature at a score. The slope must fall with the score.
    pub fn new(score: f64, variance: f64, likelihood: impl Fn(f64) -> (f64, f64)) -> Self {
        let first = likelihood(score).0;
        // The gain lies between 0 and the first slope. Newton's steps, with bisection where they leave the bracket.
        let (mut near, mut far) = (0.0, first / (variance * first.abs() / LONGEST_MOVE).max(1.0));
        let (mut gain, mut curvature) = (0.0, 0.0);
        for _ in 0..24 {
            let slope;
            (slope, curvature) = likelihood(score + variance * gain);
            *(if (slope - gain) * first > 0.0 { &mut near } else { &mut far }) = gain;
            let change = (slope - gain) / (1.0 + variance * curvature);
            let inside = (gain + change - near) * (far - gain - change) >= 0.0;
            gain = if inside { gain + change } else { (near + far) / 2.0 };
            if inside && (variance * change).abs() < 1e-3 {
                break;
            }
        }
        debug_assert!(gain * first >= 0.0 && gain.abs() <= first.abs());
        Self { gain, curvature, variance }
    }

    /// A step that is known already, for an effect on its own.
    pub fn given(gain: f64, curvature: f64) -> Self {
        Self { gain, curvature, variance: 0.0 }
    }

    /// The information for an effect that accounts for `own` of the score's variance.
    pub fn information(&self, own: f64) -> f64 {
        self.curvature / (1.0 + self.curvature * (self.variance - own).max(0.0))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable, Serialize, Deserialize)]
#[repr(C)]
pub(crate) struct Effect {
    pub evidence: f64,
    pub information: f64,
}

/// The share of its prior variance that an effect has left.
#[inline]
pub(super) fn left(prior: f64, information: f64) -> f64 {
    1.0 / (1.0 + prior * information)
}

impl Effect {
    /// The effect that has this mean under this prior.
    pub fn with_mean(mean: f64, information: f64, prior: f64) -> Self {
        Self { evidence: mean * (1.0 / prior + information), information }
    }

    #[inline]
    pub fn variance(self, prior: f64) -> f64 {
        prior * left(prior, self.information)
    }

    #[inline]
    pub fn mean(self, prior: f64) -> f64 {
        self.evidence * self.variance(prior)
    }

    /// The mean's derivative by the log of the prior variance.
    pub fn by_log_prior(self, prior: f64) -> f64 {
        self.mean(prior) * left(prior, self.information)
    }

    /// The same observations, as they bear on the effect's distance from `centre`.
    #[inline]
    pub fn about(self, centre: f64) -> Self {
        Self { evidence: self.evidence - centre * self.information, ..self }
    }

    #[inline]
    pub fn faded(self, factor: f64) -> Self {
        Self { evidence: factor * self.evidence, information: factor * self.information }
    }

    /// The effect after a step. Old observations fade so that it never holds much more than `memory` of information.
    pub(super) fn after(self, prior: f64, step: &Step, memory: f64) -> Self {
        let variance = self.variance(prior);
        let (mean, gained) = (self.mean(prior) + variance * step.gain, step.information(variance));
        Self::with_mean(mean, self.information + gained, prior).faded(memory / (memory + gained))
    }
}

/// A vector of effects that share one variance. Its part of a score is its product with the features, of which it
/// may lack the last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Taste {
    #[serde(with = "crate::packed")]
    pub evidence: Vec<f32>,
    pub information: f64,
}

/// How a taste enters one score.
#[derive(Clone, Copy)]
pub(super) struct Observation<'a> {
    pub features: &'a [f32],
    /// The features count this many times.
    pub slope: f64,
    /// Their squared length, with each weighted by its share of the prior variance.
    pub square: f64,
    /// One observation informs one direction, which is this share of them all.
    pub share: f64,
}

impl Taste {
    pub fn new(len: usize) -> Self {
        Self { evidence: vec![0.0; len], information: 0.0 }
    }

    #[inline]
    pub fn variance(&self, prior: f64) -> f64 {
        prior * left(prior, self.information)
    }

    #[inline]
    pub fn mean(&self, prior: f64, features: &[f32]) -> f64 {
        f64::from(dot(&self.evidence, &features[..self.evidence.len()])) * self.variance(prior)
    }

    pub(super) fn learn(&mut self, prior: f64, seen: Observation, step: &Step, memory: f64) {
        let Observation { features, slope, square, share } = seen;
        let (variance, square) = (self.variance(prior), slope * slope * square);
        // Potter's scalar form: the observed direction's variance falls, and the others' stay.
        let observed = square * step.information(variance * square);
        let gained = share * observed / (1.0 + (1.0 - share) * variance * observed);
        let kept = memory / (memory + prior * gained);
        self.evidence.resize(features.len(), 0.0);
        add_scaled(&mut self.evidence, (slope * step.gain) as f32, features);
        let factor = (kept * (1.0 + variance * gained)) as f32;
        self.evidence.iter_mut().for_each(|value| *value *= factor);
        self.information = kept * (self.information + gained);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gaussian(observed: f64, noise: f64) -> impl Fn(f64) -> (f64, f64) {
        move |score| ((observed - score) / noise, 1.0 / noise)
    }

    #[test]
    fn gaussian_observations_give_the_exact_posterior_under_any_prior() {
        let mut effect = Effect::default();
        for observed in [1.0, 3.0, 2.0, 6.0] {
            let step = Step::new(effect.mean(0.5), effect.variance(0.5), gaussian(observed, 2.0));
            effect = effect.after(0.5, &step, 1e300);
        }
        for prior in [0.5, 0.01, 30.0] {
            assert!((effect.mean(prior) - 6.0 / (1.0 / prior + 2.0)).abs() < 1e-9);
            assert!((effect.variance(prior) - 1.0 / (1.0 / prior + 2.0)).abs() < 1e-9);
        }
    }

    #[test]
    fn two_effects_share_an_observation_as_their_joint_posterior_says() {
        let step = Step::new(0.0, 1.0 + 3.0, gaussian(5.0, 1.0));
        let effect = Effect::default().after(1.0, &step, 1e300);
        assert!((effect.mean(1.0) - 1.0).abs() < 1e-9 && (effect.variance(1.0) - 0.8).abs() < 1e-9);
        let mut taste = Taste::new(1);
        taste.learn(0.75, Observation { features: &[1.0], slope: 2.0, square: 1.0, share: 1.0 }, &step, 1e300);
        assert!((taste.mean(0.75, &[2.0]) - 3.0).abs() < 1e-6 && (4.0 * taste.variance(0.75) - 1.2).abs() < 1e-6);
    }

    #[test]
    fn the_step_ends_at_the_mode_however_surprising_the_reward() {
        for (score, variance, reward) in [(-9.0, 10.0, 1.0), (6.0, 0.3, 0.0), (-2.0, 400.0, 1.0), (0.0, 1.0, -5.0)] {
            let mean = |score: f64| 1.0 / (1.0 + (-score).exp());
            let step = Step::new(score, variance, |score| (reward - mean(score), mean(score) * (1.0 - mean(score))));
            assert!((reward - mean(score + variance * step.gain) - step.gain).abs() < 1e-4);
        }
    }

    #[test]
    fn an_effect_follows_a_change_once_its_memory_is_full() {
        let mut effect = Effect::default();
        for observed in [[1.0; 5000], [-1.0; 5000]].concat().into_iter().take(5500) {
            let step = Step::new(effect.mean(1.0), effect.variance(1.0), gaussian(observed, 1.0));
            effect = effect.after(1.0, &step, 100.0);
        }
        assert!(effect.mean(1.0) < -0.95 && effect.information <= 100.0);
    }
}
