//! The leading principal directions of long embeddings.
//!
//! A full covariance over d coordinates costs d² for each shown item. For long embeddings a filter therefore keeps one
//! over these few directions, and a single variance for all the others. Every direction is still learned.

use crate::kernel::dense::{add_scaled, dot, matvec};
use crate::linalg::{leading_axes, view};
use crate::params::params;
use crate::random::{Purpose, normals, stream};
use serde::{Deserialize, Serialize};

params! {
    /// Embeddings with more numbers than this are long.
    chosen long_from: usize = 128,
    /// The number of leading directions.
    tuned count: usize = 64,
    /// Added to every variance before it is whitened. Long embeddings say most in their strong directions.
    tuned ridge: f64 = 4.0,
    /// The most rows that they are found from.
    chosen sample: usize = 4096,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Leading {
    /// Orthonormal, row by row.
    #[serde(with = "crate::packed")]
    directions: Vec<f32>,
    /// What the basis's metric is among them, which is diagonal, and in each other direction.
    #[serde(with = "crate::packed")]
    pub metric: Vec<f32>,
    pub rest: f64,
}

impl Leading {
    /// `rows` are coordinates. Unless `whiten`, the metric is the same in all directions.
    pub fn new(rows: &[f32], dim: usize, count: usize, ridge: f64, whiten: bool) -> Self {
        let samples = rows.len() / dim;
        let start = normals(&mut stream(0, Purpose::Weights, 2), dim * count);
        let axes = leading_axes(view(rows, samples, dim), view(&start, dim, count));
        let variance = |square: f64| if whiten { square.max(0.0) / samples as f64 } else { 1.0 };
        let total: f64 = rows.chunks(dim).map(|row| f64::from(dot(row, row))).sum();
        let others = (dim - count) as f64;
        let rest = variance((total - axes.iter().map(|axis| axis.0).sum::<f64>()) / others);
        // As in the full metric, the typical action has length 1.
        let whitened = |variance: f64| variance / (variance + ridge);
        let power =
            (axes.iter().map(|axis| whitened(variance(axis.0))).sum::<f64>() + others * whitened(rest)).max(0.5);
        let mut metric = vec![0.0; count * count];
        for (diagonal, axis) in metric.iter_mut().step_by(count + 1).zip(&axes) {
            *diagonal = (1.0 / (variance(axis.0) + ridge) / power) as f32;
        }
        let directions = axes.into_iter().flat_map(|axis| axis.1).collect();
        Self { directions, metric, rest: 1.0 / (rest + ridge) / power }
    }

    pub fn count(&self) -> usize {
        self.metric.len().isqrt()
    }

    pub fn project(&self, coordinates: &[f32]) -> Vec<f32> {
        let mut along = vec![0.0; self.count()];
        matvec(&self.directions, coordinates, &mut along);
        along
    }

    /// Adds so much of each direction to `coordinates`.
    pub fn add_to(&self, coordinates: &mut [f32], along: &[f64]) {
        for (direction, &factor) in self.directions.chunks(coordinates.len()).zip(along) {
            add_scaled(coordinates, factor as f32, direction);
        }
    }
}
