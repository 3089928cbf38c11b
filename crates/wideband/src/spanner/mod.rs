//! Barycentric spanners: a few actions in which every other has small coefficients.
//!
//! [`barycentric`], [`reweighted`] and [`igw_argmax`] are the paper's algorithms, which need only an argmax.
//!
//! The rest is the fast path for actions that are listed. [`tableau`] does the swapping for a short list. [`build`]
//! extends it to a whole catalog with matrix products, and [`pool`] keeps the results. [`repair`] adapts one of them
//! to a single decision, and [`substitutes`] stands in for that where a bounded delay matters more.

pub(crate) mod barycentric;
pub(crate) mod basis;
pub(crate) mod build;
mod deferred;
pub(crate) mod igw_argmax;
pub(crate) mod levels;
pub(crate) mod pool;
pub(crate) mod refill;
pub(crate) mod repair;
pub(crate) mod reweighted;
pub(crate) mod span;
mod spanning;
pub(crate) mod substitutes;
mod suspects;
pub(crate) mod tableau;
pub(crate) mod weights;

use crate::linalg::{inverse, product, view};

/// The policies' bound on coefficients, C in the paper.
pub(crate) const LIMIT: f64 = 2.0;
/// A direction counts towards the rank if it is at least this share of the largest.
pub(crate) const RANK_TOLERANCE: f64 = 1e-5;

/// An embedding as the spanner sees it: with a trailing 1 if the model has an intercept.
pub(crate) fn lift(embedding: &[f32], intercept: bool) -> impl Iterator<Item = f64> {
    embedding.iter().map(|&value| value.into()).chain(intercept.then_some(1.0))
}

/// The matrix that takes a lifted embedding to its coefficients in `members`. `axes` takes it to coordinates in
/// their span. Both have rows of `width` numbers.
pub(crate) fn invert(axes: &[f64], members: &[f64], width: usize) -> Vec<f64> {
    let rank = axes.len() / width;
    if rank == 0 {
        return Vec::new();
    }
    let coordinates = product(view(axes, rank, width), view(members, rank, width).transpose());
    product(view(&inverse(&coordinates, rank), rank, rank), view(axes, rank, width))
}
