//! The ranking that the model started from, by `<embedding, P context>`. Its scale is learned.

use crate::kernel::dense::{dot, matvec};
use crate::model::auto::basis::Basis;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::source::{Located, Query, Source, Start};
use crate::packed::Packed;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) enum Prior {
    #[default]
    None,
    Identity,
    /// P, row by row.
    Matrix(Arc<Packed<f32>>),
}

impl Prior {
    /// From P with `dim` rows, which is empty if there is no prior.
    pub fn new(matrix: &[f32], dim: usize) -> Self {
        let is_identity = || matrix.iter().enumerate().all(|(at, &value)| value == f32::from(at % (dim + 1) == 0));
        match matrix.len() {
            0 => Self::None,
            length if length == dim * dim && is_identity() => Self::Identity,
            _ => Self::Matrix(Arc::new(Packed(matrix.to_vec()))),
        }
    }

    /// `P context`.
    pub fn g(&self, context: &[f32], dim: usize) -> Option<Vec<f32>> {
        match self {
            Self::None => None,
            Self::Identity => Some(context.to_vec()),
            Self::Matrix(matrix) => {
                let mut g = vec![0.0; dim];
                matvec(&matrix.0, context, &mut g);
                Some(g)
            }
        }
    }

    /// Weights of length 1 on an item's coordinates.
    pub fn ranking(&self, context: &[f32], basis: &Basis) -> Option<Vec<f32>> {
        self.g(context, basis.dim()).map(|g| basis.ranking(&g))
    }
}

impl Source for Prior {
    const WEIGHTS: &'static [&'static str] = &["weight"];
    type Prepared = Vec<f32>;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        vec![Hyperprior::free(1.0, 0.1)]
    }

    fn prepare(&self, query: &Query, _: &[f64]) -> Option<Vec<f32>> {
        self.ranking(query.situation.context, query.basis)
    }

    fn direction<'p>(ranking: &'p Vec<f32>, weights: &[f64]) -> Option<(f64, &'p [f32])> {
        Some((weights[0], ranking))
    }

    fn gradient(&self, ranking: &Vec<f32>, _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out[0] = at.linear_slope * f64::from(dot(at.coordinates, ranking));
    }
}
