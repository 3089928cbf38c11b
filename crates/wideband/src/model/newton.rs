//! The linear model, whose g is the same for every context, learned by online Newton steps on square loss.

use super::Prediction;
use crate::kernel::dense::{add_scaled, dot64, matvec64};
use serde::{Deserialize, Serialize};

/// The ridge penalty, for embeddings of length about 1.
const RIDGE: f64 = 0.01;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Newton {
    /// The last is the intercept.
    weights: Vec<f64>,
    /// The inverse of the loss's Hessian so far, kept by the Sherman-Morrison formula.
    #[serde(with = "crate::store::packed")]
    inverse: Vec<f64>,
    /// One over the length of the first embedding that was not zero.
    gain: f64,
}

impl Newton {
    pub fn new(dim: usize) -> Self {
        let mut inverse = vec![0.0; (dim + 1) * (dim + 1)];
        inverse.iter_mut().step_by(dim + 2).for_each(|diagonal| *diagonal = 1.0 / RIDGE);
        Self { weights: vec![0.0; dim + 1], inverse, gain: 0.0 }
    }

    pub fn predict(&self) -> Prediction {
        let dim = self.weights.len() - 1;
        Prediction {
            g: self.weights[..dim].iter().map(|weight| (weight * self.gain) as f32).collect(),
            intercept: self.weights[dim],
        }
    }

    pub fn learn(&mut self, embedding: &[f32], reward: f64) {
        if self.gain == 0.0 {
            let length = embedding.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt();
            self.gain = if length > 1e-30 { 1.0 / length } else { 0.0 };
        }
        let features: Vec<f64> = embedding.iter().map(|&value| f64::from(value) * self.gain).chain([1.0]).collect();
        let mut direction = vec![0.0; features.len()];
        matvec64(&self.inverse, &features, &mut direction);
        let damping = 1.0 / (1.0 + dot64(&direction, &features).max(0.0));
        let error = reward - dot64(&self.weights, &features);
        add_scaled(&mut self.weights, error * damping, &direction);
        direction.iter_mut().for_each(|value| *value *= damping.sqrt());
        for (row, &value) in self.inverse.chunks_mut(features.len()).zip(&direction) {
            add_scaled(row, -value, &direction);
        }
    }
}
