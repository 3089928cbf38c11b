//! Barycentric spanners: a few actions in which every other has small coefficients.
//!
//! [`tableau`] does the swapping for a short list of actions. [`build`] extends it to a whole catalog with matrix
//! products, [`pool`] keeps the results, and [`repair`] adapts one of them to a single decision. [`oracle`] does the
//! same for spaces that are known only through their argmax.

pub(crate) mod build;
mod levels;
pub(crate) mod oracle;
pub(crate) mod pool;
mod refill;
pub(crate) mod repair;
pub(crate) mod span;
mod suspects;
pub(crate) mod tableau;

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
