//! How much users differ along each coordinate of the embeddings, relative to the variance that the blend learns.
//!
//! Users differ far more in some directions than in others: in the leading factors, say. Each coordinate has a factor
//! on its prior variance, whose log is learned by the [blend's](super::blend) filter with a diagonal covariance.

use crate::kernel::dense::dot;
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// No factor goes further than this from 1.
    chosen widest: f32 = 30.0,
    /// The prior variance of a factor's log.
    tuned first_variance: f32 = 0.4,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Spread {
    #[serde(default)]
    params: Params,
    #[serde(with = "crate::packed")]
    pub factors: Vec<f32>,
    /// Of the factors' logs.
    #[serde(with = "crate::packed")]
    variances: Vec<f32>,
}

impl Spread {
    pub fn new(dim: usize) -> Self {
        let params = Params::default();
        Self { params, factors: vec![1.0; dim], variances: vec![params.first_variance; dim] }
    }

    pub fn apply(&self, values: &[f32]) -> Vec<f32> {
        values.iter().zip(&self.factors).map(|(value, factor)| value * factor).collect()
    }

    /// The squared length of coordinates, each counted by its factor.
    pub fn square(&self, coordinates: &[f32]) -> f64 {
        dot(&self.apply(coordinates), coordinates).into()
    }

    /// `slope` and `curvature` are those of the log likelihood, by the score.
    pub fn learn(&mut self, gradient: &[f32], slope: f64, curvature: f64) {
        let directions: Vec<f32> =
            gradient.iter().zip(&self.variances).map(|(value, variance)| value * variance).collect();
        let damping = 1.0 / (1.0 + curvature * f64::from(dot(&directions, gradient)));
        for ((factor, variance), direction) in self.factors.iter_mut().zip(&mut self.variances).zip(directions) {
            // Padé's form of the exponential has the same bits on every system.
            let half = (direction * (slope * damping) as f32 / 2.0).clamp(-0.5, 0.5);
            *factor = (*factor * (1.0 + half) / (1.0 - half)).clamp(1.0 / self.params.widest, self.params.widest);
            *variance = (*variance - direction * direction * (curvature * damping) as f32).max(*variance / 2.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, normals, stream};

    #[test]
    fn it_finds_each_coordinates_factor() {
        let (mut spread, truth) = (Spread::new(3), [3.0, 1.0, 0.4]);
        for draws in normals(&mut stream(0, Purpose::Weights, 0), 4 * 5000).chunks(4) {
            let (parts, observed) = (spread.apply(&draws[..3]), dot(&draws[..3], &truth) + 2.0 * draws[3]);
            spread.learn(&parts, f64::from(observed - parts.iter().sum::<f32>()) / 4.0, 1.0 / 4.0);
        }
        assert!(
            spread.factors.iter().zip(truth).all(|(found, truth)| (found - truth).abs() < 0.12),
            "{:?}",
            spread.factors
        );
    }
}
