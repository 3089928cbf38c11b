//! How much to trust each source of a score: a small regression, learned by a Kalman filter.

use serde::{Deserialize, Serialize};
use std::ops::Range;

pub(super) const INTERCEPT: usize = 0;
pub(super) const BILINEAR: usize = 1;
pub(super) const PRIOR: usize = 2;
/// The heights of a curve over the similarity of remembered contexts.
pub(super) const MEMORY: Range<usize> = 3..7;
pub(super) const SOURCES: usize = 7;

pub(super) type Sources = [f64; SOURCES];

const START: Sources = [0.0, 1.0, 2.0, 0.0, 3.0, 0.0, 0.0];
const VARIANCES: Sources = [4.0, 0.3, 0.25, 0.4, 4.0, 4.0, 4.0];
/// The bilinear weights learn as if they counted in full, which needs their sign and rough size to hold.
const BILINEAR_LIMITS: (f64, f64) = (0.25, 3.0);
/// The share of its prior variance that a weight regains for each unit of information.
const DRIFT: f64 = 1e-5;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Blend {
    pub weights: Sources,
    covariance: [Sources; SOURCES],
}

pub(super) fn weigh(weights: &[f64], sources: &[f64]) -> f64 {
    weights.iter().zip(sources).map(|(weight, source)| weight * source).sum()
}

impl Blend {
    pub fn new() -> Self {
        let mut new = Self { weights: START, covariance: Default::default() };
        new.loosen();
        new
    }

    pub fn loosen(&mut self) {
        self.covariance = Default::default();
        (0..SOURCES).for_each(|at| self.covariance[at][at] = VARIANCES[at]);
    }

    /// Makes the memory's curve a straight line of this slope.
    pub fn set_memory(&mut self, slope: f64) {
        self.weights[MEMORY].copy_from_slice(&[0.0, slope, 0.0, 0.0]);
    }

    /// Shrinks the variance of every weight but the intercept.
    pub fn tighten(&mut self, factor: f64) {
        self.loosen();
        (BILINEAR..SOURCES).for_each(|at| self.covariance[at][at] *= factor);
    }

    /// `slope` and `curvature` are those of the log likelihood, by the score.
    pub fn learn(&mut self, sources: &Sources, slope: f64, curvature: f64) {
        let direction = self.covariance.map(|row| weigh(&row, sources));
        let damping = 1.0 / (1.0 + curvature * weigh(&direction, sources).max(0.0));
        for (at, row) in self.covariance.iter_mut().enumerate() {
            self.weights[at] += direction[at] * slope * damping;
            row.iter_mut()
                .zip(direction)
                .for_each(|(value, other)| *value -= direction[at] * other * (curvature * damping));
            row[at] = (row[at] + DRIFT * curvature.min(1.0) * VARIANCES[at]).min(VARIANCES[at].max(row[at]));
        }
        // The other weights make up for what the limits cut off.
        let excess = self.weights[BILINEAR] - self.weights[BILINEAR].clamp(BILINEAR_LIMITS.0, BILINEAR_LIMITS.1);
        let row = self.covariance[BILINEAR];
        if excess != 0.0 && row[BILINEAR] > 0.0 {
            self.weights.iter_mut().zip(row).for_each(|(weight, value)| *weight -= excess * value / row[BILINEAR]);
        }
    }
}
