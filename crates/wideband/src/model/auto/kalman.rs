//! The bilinear weights, learned by a Kalman filter whose covariance is a full matrix over the action's
//! coordinates times a diagonal one over the context's features.
//!
//! The score counts the rows of the coordinates w times, where w is their weight in the blend, and their prior variance
//! is w times as large too. The filter therefore runs on weights that are √w times the stored ones. As w nears 0, the
//! stored weights become the sum of the gradients, which is what shows whether a larger w would pay.

use super::basis::Basis;
use super::reembed::{Contexts, Transfer};
use crate::kernel::dense::{add_scaled, add_scaled_in, dot, dot64, matvec, matvec64, widen};
use crate::kernel::vectorized;
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// The prior variance of a typical score.
    tuned variance: f64 = 4.0,
    /// The same for the part of it that all actions share.
    tuned shared_variance: f64 = 0.5,
    /// The constant feature counts as this many usual ones,
    tuned constant_share: f64 = 2.0,
    /// and as at most this share of them all.
    tuned largest_constant: f64 = 0.12,
    /// The most that a rare feature's step exceeds the usual one.
    chosen fastest_pace: f64 = 4.0,
}

/// There is a row for each coordinate of an action, and a last one for what all actions share.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Kalman {
    #[serde(default)]
    pub params: Params,
    #[serde(with = "crate::packed")]
    pub weights: Vec<f32>,
    /// The weights of a constant feature.
    pub offsets: Vec<f32>,
    #[serde(with = "crate::packed")]
    pub covariance: Vec<f64>,
    /// Each feature's step, relative to the usual one.
    pub paces: Vec<f32>,
    pub offset_pace: f32,
    /// The share of a context's variance that the usual feature has.
    pub share: f64,
    /// The sum of the curvatures of all losses so far.
    pub information: f64,
    /// The learning rate over the usual one. It scales the prior variances.
    #[serde(alias = "boldness")]
    pub rate: f64,
}

/// The Kalman gain of one observation: a step whose size is still open.
pub(crate) struct Gain {
    direction: Vec<f64>,
    features: Vec<f32>,
    action_variance: f64,
    /// The square root of the blend's weight on the rows of the coordinates.
    root: f64,
    /// Of the score, which is also how far a step of size 1 moves it.
    pub variance: f64,
}

impl Kalman {
    pub fn new(basis: &Basis, width: usize, rate: f64) -> Self {
        let (rows, params) = (basis.dim() + 1, Params::default());
        let mut new = Self {
            params,
            weights: vec![0.0; rows * width],
            offsets: vec![0.0; rows],
            covariance: vec![0.0; rows * rows],
            paces: vec![1.0; width],
            offset_pace: params.largest_constant as f32,
            share: 1.0 / width as f64,
            information: 0.0,
            rate,
        };
        new.loosen(basis, 1.0);
        new
    }

    /// Moves the covariance this share of the way back to the prior.
    pub fn loosen(&mut self, basis: &Basis, share: f64) {
        let (dim, gain) = (basis.dim(), share * self.rate);
        self.covariance.iter_mut().for_each(|value| *value *= 1.0 - share);
        for (row, metric) in self.covariance.chunks_mut(dim + 1).zip(basis.metric.chunks(dim)) {
            add_scaled(row, gain * self.params.variance, &widen(metric));
        }
        self.covariance[(dim + 1) * (dim + 1) - 1] += gain * self.params.shared_variance;
        self.information /= 1.0 + share * self.progress() * self.share;
        self.information *= 1.0 - share;
    }

    /// How many times the prior's precision a feature with all the variance would have gathered.
    fn progress(&self) -> f64 {
        self.information * self.rate * self.params.variance / self.offsets.len() as f64
    }

    /// The share of its prior variance that the usual weight has left.
    pub fn uncertainty(&self, basis: &Basis) -> f64 {
        let dim = basis.dim();
        let diagonals = self.covariance.iter().step_by(dim + 2).zip(basis.metric.iter().step_by(dim + 1));
        let left: f64 = diagonals.map(|(now, &prior)| now / f64::from(prior)).sum();
        (left / (dim as f64 * self.rate * self.params.variance)).clamp(0.0, 1.0)
    }

    /// Takes note of each feature's share of the variance. A feature that has been seen less moves faster.
    pub fn set_shares(&mut self, shares: &[f32]) {
        // Features beside the context have as much variance again.
        let total = f64::from(shares.iter().sum::<f32>()).round().max(1.0);
        let (usual, progress) = (f64::from(dot(shares, shares)) / total, self.progress());
        self.share = if usual > 0.0 { usual } else { self.params.largest_constant };
        let pace = |share: f64| (1.0 + progress * self.share) / (1.0 + progress * share);
        self.paces = shares.iter().map(|&share| pace(share.into()).min(self.params.fastest_pace) as f32).collect();
        let constant = (self.params.constant_share * self.share).min(self.params.largest_constant);
        self.offset_pace = (constant * pace(constant)) as f32;
    }

    pub fn apply(&self, features: &[f32]) -> Vec<f32> {
        let mut out = vec![0.0; self.offsets.len()];
        matvec(&self.weights, features, &mut out);
        add_scaled(&mut out, 1.0, &self.offsets);
        out
    }

    /// About the variance of a typical score, at a weight of 1, for features of this squared length.
    pub fn typical_variance(&self, basis: &Basis, square: f64) -> f64 {
        self.params.variance * self.rate * self.uncertainty(basis) * (square + f64::from(self.offset_pace))
    }

    /// The score's derivative by the rows of the coordinates is `slope` times the coordinates.
    pub(super) fn gain(&self, coordinates: &[f32], slope: f64, weight: f64, features: &[f32]) -> Gain {
        let root = weight.sqrt();
        let action: Vec<f64> = coordinates.iter().map(|&value| f64::from(value) * slope * root).chain([1.0]).collect();
        let mut direction = vec![0.0; action.len()];
        matvec64(&self.covariance, &action, &mut direction);
        let paced: Vec<f32> = features.iter().zip(&self.paces).map(|(feature, pace)| feature * pace).collect();
        let action_variance = dot64(&action, &direction).max(0.0);
        let variance = action_variance * f64::from(dot(&paced, features) + self.offset_pace);
        Gain { direction, features: paced, action_variance, root, variance }
    }

    /// Keeps the scores as they were when the features' origin moves, and the old origin now has these features.
    pub fn keep_scores_at(&mut self, old_origin: &[f32]) {
        let mut moved = vec![0.0; self.offsets.len()];
        matvec(&self.weights, old_origin, &mut moved);
        add_scaled(&mut self.offsets, -1.0, &moved);
    }

    pub(super) fn update(&mut self, step: &Gain, size: f64, curvature: f64) {
        vectorized(
            #[inline(always)]
            || {
                let rows = self.weights.chunks_exact_mut(step.features.len()).zip(&mut self.offsets);
                let dim = step.direction.len() - 1;
                for (at, ((row, offset), direction)) in rows.zip(&step.direction).enumerate() {
                    let size = if at < dim { size / step.root } else { size };
                    add_scaled_in(row, (size * direction) as f32, &step.features);
                    *offset += (size * direction) as f32 * self.offset_pace;
                }
            },
        );
        self.tighten(step, curvature);
    }

    /// Counts a loss of this curvature as seen.
    pub(super) fn tighten(&mut self, step: &Gain, curvature: f64) {
        self.information += curvature * step.root * step.root;
        let gain = curvature * self.share;
        let root = (gain / (1.0 + gain * step.action_variance)).sqrt();
        let scaled: Vec<f64> = step.direction.iter().map(|value| value * root).collect();
        vectorized(
            #[inline(always)]
            || {
                for (row, &value) in self.covariance.chunks_exact_mut(scaled.len()).zip(&scaled) {
                    add_scaled_in(row, -value, &scaled);
                }
            },
        );
    }

    /// Makes room for `more` features, after the others.
    pub fn widen(&mut self, more: usize) {
        let rows = self.weights.chunks(self.paces.len());
        self.weights = rows.flat_map(|row| row.iter().copied().chain(std::iter::repeat_n(0.0, more))).collect();
        self.paces.resize(self.paces.len() + more, 1.0);
    }

    /// The filter for other embeddings. It is as sure as it was, except of what is new in them.
    pub fn transferred(&self, transfer: &Transfer) -> Self {
        let (dim, width) = (transfer.basis.dim(), transfer.widths.1);
        let mut new = Self { params: self.params, ..Self::new(transfer.basis, width, self.rate) };
        let mut rows: Vec<Vec<f32>> =
            self.weights.chunks(self.paces.len()).map(|row| transfer.feature_weights(row)).collect();
        new.weights[dim * width..].copy_from_slice(&rows.pop().unwrap_or_default());
        for feature in 0..width {
            let column = transfer.coordinate_weights(&rows.iter().map(|row| row[feature]).collect::<Vec<_>>());
            new.weights[feature..].iter_mut().step_by(width).zip(column).for_each(|(weight, value)| *weight = value);
        }
        new.offsets = transfer.coordinate_weights(&self.offsets[..rows.len()]);
        new.offsets.push(self.offsets[rows.len()]);
        if !matches!(transfer.contexts, Contexts::Unrelated) {
            let left = self.uncertainty(transfer.old_basis).max(transfer.novelty);
            new.covariance.iter_mut().for_each(|value| *value *= left);
            new.information = self.information * (1.0 - transfer.novelty);
        }
        if matches!(transfer.contexts, Contexts::Same) {
            (new.paces, new.offset_pace, new.share) = (self.paces.clone(), self.offset_pace, self.share);
        }
        new
    }

    pub fn shrink(&mut self, factor: f32) {
        self.weights.iter_mut().chain(&mut self.offsets).for_each(|weight| *weight *= factor);
    }

    /// Keeps every score as it is under other coordinates.
    pub fn rebase(&mut self, old: &Basis, new: &Basis) {
        let (dim, changes) = (old.dim(), old.conversion(new));
        for (values, width) in [(&mut self.weights, self.paces.len()), (&mut self.offsets, 1)] {
            let (rows, shared) = values.split_at_mut(dim * width);
            for (row, &(scale, shift)) in rows.chunks_mut(width).zip(&changes) {
                add_scaled(shared, shift, row);
                row.iter_mut().for_each(|weight| *weight *= scale);
            }
        }
        self.loosen(new, 1.0);
    }
}
