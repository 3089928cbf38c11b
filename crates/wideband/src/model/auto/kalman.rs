//! The bilinear weights, learned by a Kalman filter whose covariance is a full matrix over the action's
//! coordinates times a diagonal one over the context's features.
//!
//! The score counts the rows of the coordinates w times, where w is their weight in the blend, and their prior variance
//! is w times as large too. The filter therefore runs on weights that are √w times the stored ones. As w nears 0, the
//! stored weights become the sum of the gradients, which is what shows whether a larger w would pay.
//!
//! For long embeddings the full matrix covers only the [leading](super::leading) directions.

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
    /// The variance in each direction that `covariance` leaves out.
    #[serde(default)]
    pub rest: f64,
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

/// The Kalman gain of one shown item: a step whose size is still open.
pub(crate) struct Gain {
    /// The score's gradient in the tracked directions and the shared row, and the covariance times that.
    action: Vec<f64>,
    direction: Vec<f64>,
    /// The gradient is this many times the coordinates, and has this squared length outside the tracked directions.
    slope: f64,
    rest_square: f64,
    /// The variance along that part of it.
    rest: f64,
    /// The square root of the blend's weight on the rows of the coordinates.
    root: f64,
    /// Of the score, for features of length 1.
    pub variance: f64,
}

impl Gain {
    /// The part of its variance that lies outside the tracked directions.
    pub fn rest_variance(&self) -> f64 {
        self.rest * self.rest_square
    }
}

/// The sum of an event's steps. Its slots share their features, so the weights are written once.
pub(crate) struct Update {
    paced: Vec<f32>,
    /// The features' squared length, by their paces. A gain's variance times this is how far its step moves the score.
    pub square: f64,
    tracked: Vec<f64>,
    /// In all coordinates. Empty unless the embeddings are long.
    rest: Vec<f32>,
}

impl Kalman {
    pub fn new(basis: &Basis, width: usize, rate: f64) -> Self {
        let (rows, params) = (basis.dim() + 1, Params::default());
        let mut new = Self {
            params,
            weights: vec![0.0; rows * width],
            offsets: vec![0.0; rows],
            paces: vec![1.0; width],
            offset_pace: params.largest_constant as f32,
            share: 1.0 / width.max(1) as f64,
            rate,
            ..Self::default()
        };
        new.loosen(basis, 1.0);
        new
    }

    /// A filter for one context, which so has the constant feature alone. A typical score has this prior variance.
    pub fn without_features(basis: &Basis, variance: f64) -> Self {
        Self { offset_pace: 1.0, ..Self::new(basis, 0, variance / Params::default().variance) }
    }

    /// Moves the covariance this share of the way back to the prior.
    pub fn loosen(&mut self, basis: &Basis, share: f64) {
        let (dim, (metric, rest), gain) = (basis.tracked(), basis.tracked_metric(), share * self.rate);
        self.covariance.resize((dim + 1) * (dim + 1), 0.0);
        self.covariance.iter_mut().for_each(|value| *value *= 1.0 - share);
        for (row, metric) in self.covariance.chunks_mut(dim + 1).zip(metric.chunks(dim)) {
            add_scaled(row, gain * self.params.variance, &widen(metric));
        }
        self.covariance[(dim + 1) * (dim + 1) - 1] += gain * self.params.shared_variance;
        self.rest = self.rest * (1.0 - share) + gain * self.params.variance * rest;
        self.information /= 1.0 + share * self.progress() * self.share;
        self.information *= 1.0 - share;
    }

    /// How many times the prior's precision a feature with all the variance would have gathered.
    fn progress(&self) -> f64 {
        self.information * self.rate * self.params.variance / self.offsets.len() as f64
    }

    /// The share of its prior variance that the usual weight has left.
    pub fn uncertainty(&self, basis: &Basis) -> f64 {
        let (dim, (metric, rest)) = (basis.tracked(), basis.tracked_metric());
        let diagonals = self.covariance.iter().step_by(dim + 2).zip(metric.iter().step_by(dim + 1));
        let tracked: f64 = diagonals.map(|(now, &prior)| now / f64::from(prior)).sum();
        let others = if rest > 0.0 { (basis.dim() - dim) as f64 * self.rest / rest } else { 0.0 };
        ((tracked + others) / (basis.dim() as f64 * self.rate * self.params.variance)).clamp(0.0, 1.0)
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
    /// `information` is that in the item's earlier views.
    pub(super) fn gain(&self, basis: &Basis, coordinates: &[f32], slope: f64, weight: f64, information: f64) -> Gain {
        let (root, projected) = (weight.sqrt(), basis.leading.as_ref().map(|leading| leading.project(coordinates)));
        let (slope, tracked) = (slope * root, projected.as_deref().unwrap_or(coordinates));
        let action: Vec<f64> = tracked.iter().map(|&value| f64::from(value) * slope).chain([1.0]).collect();
        let mut direction = vec![0.0; action.len()];
        matvec64(&self.covariance, &action, &mut direction);
        let outside = projected.map_or(0.0, |along| dot(coordinates, coordinates) - dot(&along, &along));
        let rest_square = slope * slope * f64::from(outside.max(0.0));
        // Outside the tracked directions items are nearly at right angles, so an item's own views settle its part.
        let rest = self.rest / (1.0 + self.rest * rest_square * self.share * information);
        let variance = dot64(&action, &direction).max(0.0) + rest * rest_square;
        Gain { action, direction, slope, rest_square, rest, root, variance }
    }

    /// Keeps the scores as they were when the features' origin moves, and the old origin now has these features.
    pub fn keep_scores_at(&mut self, old_origin: &[f32]) {
        let mut moved = vec![0.0; self.offsets.len()];
        matvec(&self.weights, old_origin, &mut moved);
        add_scaled(&mut self.offsets, -1.0, &moved);
    }

    pub(super) fn begin(&self, basis: &Basis, features: &[f32]) -> Update {
        let paced: Vec<f32> = features.iter().zip(&self.paces).map(|(feature, pace)| feature * pace).collect();
        let square = f64::from(dot(&paced, &features[..paced.len()]) + self.offset_pace);
        let rest = basis.leading.as_ref().map_or_else(Vec::new, |_| vec![0.0; basis.dim()]);
        Update { paced, square, tracked: vec![0.0; basis.tracked() + 1], rest }
    }

    /// Adds a step of this size to the update.
    pub(super) fn step(&self, update: &mut Update, gain: &Gain, coordinates: &[f32], size: f64) {
        let (dim, scaled) = (gain.direction.len() - 1, size / gain.root);
        add_scaled(&mut update.tracked[..dim], scaled, &gain.direction);
        update.tracked[dim] += size * gain.direction[dim];
        if !update.rest.is_empty() {
            // The part outside the tracked directions is the whole less the part inside.
            add_scaled(&mut update.rest, (scaled * gain.rest * gain.slope) as f32, coordinates);
            add_scaled(&mut update.tracked[..dim], -scaled * gain.rest, &gain.action);
        }
    }

    pub(super) fn finish(&mut self, basis: &Basis, Update { paced, mut tracked, rest: mut moves, .. }: Update) {
        let shared = tracked.pop().unwrap_or_default();
        match &basis.leading {
            Some(leading) => leading.add_to(&mut moves, &tracked),
            None => moves.extend(tracked.iter().map(|&value| value as f32)),
        }
        moves.push(shared as f32);
        add_scaled(&mut self.offsets, self.offset_pace, &moves);
        vectorized(
            #[inline(always)]
            || {
                for (row, &size) in self.weights.chunks_exact_mut(paced.len().max(1)).zip(&moves) {
                    add_scaled_in(row, size, &paced);
                }
            },
        );
    }

    /// Counts a loss of this curvature as seen.
    pub(super) fn tighten(&mut self, step: &Gain, curvature: f64) {
        self.information += curvature * step.root * step.root;
        let gain = curvature * self.share;
        let root = (gain / (1.0 + gain * step.variance)).sqrt();
        // What one direction outside the tracked ones loses is spread over them all.
        let others = (self.offsets.len() - step.direction.len()).max(1) as f64;
        self.rest -= (root * step.rest).powi(2) * step.rest_square / others;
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
        self.carried_to(new, transfer)
    }

    /// Gives a `new` filter for other embeddings all but the features' weights.
    pub fn carried_to(&self, mut new: Self, transfer: &Transfer) -> Self {
        let old_dim = transfer.old_basis.dim();
        new.offsets = transfer.coordinate_weights(&self.offsets[..old_dim]);
        new.offsets.push(self.offsets[old_dim]);
        if !matches!(transfer.contexts, Contexts::Unrelated) {
            let left = self.uncertainty(transfer.old_basis).max(transfer.novelty);
            new.covariance.iter_mut().chain([&mut new.rest]).for_each(|value| *value *= left);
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
            for (row, &(scale, shift)) in rows.chunks_mut(width.max(1)).zip(&changes) {
                add_scaled(shared, shift, row);
                row.iter_mut().for_each(|weight| *weight *= scale);
            }
        }
        self.loosen(new, 1.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Purpose, normals, stream};

    /// The share of a linear score's variance that is left after slates of ten noisy observations.
    fn error_left(long_from: usize) -> f64 {
        let (dim, mut random) = (160, stream(0, Purpose::Weights, 0));
        let topics = normals(&mut random, 8 * dim);
        let row =
            |at: usize| normals(&mut random, dim).iter().zip(&topics[at % 8 * dim..]).map(|(x, y)| x + y).collect();
        let rows: Vec<Vec<f32>> = (0..4000).map(row).collect();
        let mut params = super::super::basis::Params::default();
        params.leading.long_from = long_from;
        let basis = Basis::new(&rows.iter().map(|row| &row[..]).collect::<Vec<_>>(), dim, true, params);
        let rows: Vec<Vec<f32>> = rows.iter().map(|row| basis.coordinates(row).collect()).collect();
        let truth: Vec<f32> = normals(&mut random, dim).iter().map(|value| value / (dim as f32).sqrt()).collect();
        let mut filter = Kalman::without_features(&basis, 1.0);
        let error =
            |filter: &Kalman, row: &[f32]| dot(&truth, row) - dot(&filter.offsets[..dim], row) - filter.offsets[dim];
        for slate in rows.chunks(10) {
            let mut update = filter.begin(&basis, &[]);
            for (row, noise) in slate.iter().zip(normals(&mut random, 10)) {
                let gain = filter.gain(&basis, row, 1.0, 1.0, 0.0);
                filter.step(&mut update, &gain, row, f64::from(error(&filter, row) + noise) / (1.0 + gain.variance));
                filter.tighten(&gain, 1.0);
            }
            filter.finish(&basis, update);
        }
        let sum = |value: &dyn Fn(&[f32]) -> f32| rows.iter().map(|row| f64::from(value(row)).powi(2)).sum::<f64>();
        sum(&|row| error(&filter, row)) / sum(&|row| dot(&truth, row))
    }

    #[test]
    fn leading_directions_learn_nearly_as_fast_as_the_full_covariance() {
        let (full, leading) = (error_left(usize::MAX), error_left(128));
        assert!(full < 0.08 && leading < 1.2 * full, "{leading} against {full}");
    }
}
