//! Coordinates in which embeddings are centred and of one size, and the metric that whitens them.

use super::leading::{self, Leading};
use super::outliers;
use crate::linalg::{are_few_and_wide, gram, inverse, ridged_inverse, view};
use crate::moments::Moments;
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// The most rows that the statistics are taken from.
    chosen sample: usize = 1 << 15,
    /// Added to the correlations' diagonal, so that faint directions are not blown up.
    tuned ridge: f64 = 0.1,
    /// A column that varies by less than this share of its values holds only the rounding noise of `f32`.
    derived rounding: f64 = 1e-6,
    /// No coordinate counts as further out than this many standard deviations.
    chosen farthest: f64 = 1e4,
    /// How long embeddings are learned.
    chosen leading: leading::Params = leading::Params::default(),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Basis {
    #[serde(default)]
    pub params: Params,
    pub mean: Vec<f64>,
    pub factors: Vec<f64>,
    /// The inverse correlations, scaled so that the typical action has length 1.
    #[serde(with = "crate::packed")]
    pub metric: Vec<f32>,
    /// The squared length of coordinates beyond which an embedding is an outlier.
    #[serde(default)]
    pub reach: Option<f64>,
    /// Only for long embeddings.
    #[serde(default)]
    pub leading: Option<Leading>,
}

impl Basis {
    /// The centres and factors alone, with no metric.
    pub fn unwhitened(rows: &[&[f32]], dim: usize, complete: bool, params: Params) -> Self {
        let Params { sample, rounding, .. } = params;
        let count = rows.len().min(sample);
        let row = |index: usize| rows[index * rows.len() / count];
        let Moments { mean, deviation, extent } = Moments::new(count, dim, row);
        let varies = |column: usize| deviation[column] > (rounding * extent[column]).max(1e-30);
        let mut sizes: Vec<f64> = (0..dim).filter(|&column| varies(column)).map(|column| deviation[column]).collect();
        sizes.sort_unstable_by(f64::total_cmp);
        let fallback = Some(extent.iter().copied().fold(0.0, f64::max)).filter(|&extent| extent > 1e-30);
        let typical = sizes.get(sizes.len() / 2).copied().or(fallback).unwrap_or(1.0);
        let size = |column: usize| match (varies(column), complete) {
            (true, true) => deviation[column].max(extent[column].min(typical)),
            (true, false) => typical.clamp(deviation[column] / 2.0, deviation[column] * 2.0),
            (false, _) => typical.max(1e3 * rounding * extent[column]),
        };
        let factors = (0..dim).map(|column| 1.0 / size(column)).collect();
        Self { params, mean, factors, metric: Vec::new(), reach: None, leading: None }
    }

    /// `complete` says that the rows are all the actions, and not a few that happened to be played.
    pub fn new(rows: &[&[f32]], dim: usize, complete: bool, params: Params) -> Self {
        let unwhitened = Self::unwhitened(rows, dim, complete, params);
        let leading = (dim > params.leading.long_from).then(|| unwhitened.leading_of(rows, complete));
        let Self { mean, factors, .. } = unwhitened;
        // Rewards do not use the full metric of long embeddings, so it may be rougher.
        let most = if leading.is_some() { params.leading.sample.max(4 * dim) } else { params.sample };
        let (count, ridge) = (rows.len().min(most), params.ridge);
        let row = |index: usize| rows[index * rows.len() / count];
        let metric = if !complete || count < 2 {
            let mut diagonal = vec![0.0; dim * dim];
            diagonal.iter_mut().step_by(dim + 1).for_each(|value| *value = 1.0 / (1.0 + ridge));
            diagonal
        } else if are_few_and_wide(count, dim) {
            let standard = |at: usize| (f64::from(row(at / dim)[at % dim]) - mean[at % dim]) * factors[at % dim];
            let rows: Vec<f64> = (0..count * dim).map(|at| standard(at) / (count as f64).sqrt()).collect();
            ridged_inverse(view(&rows, count, dim), ridge)
        } else {
            let mut correlations = gram(count, row, &mean);
            let scale = |at: usize| factors[at / dim] * factors[at % dim] / count as f64;
            correlations.iter_mut().enumerate().for_each(|(at, value)| *value *= scale(at));
            correlations.iter_mut().step_by(dim + 1).for_each(|diagonal| *diagonal += ridge);
            inverse(&correlations, dim)
        };
        // The trace of the metric times the correlations.
        let power = (dim as f64 - ridge * metric.iter().step_by(dim + 1).sum::<f64>()).max(0.5);
        let metric = metric.iter().map(|value| (value / power) as f32).collect();
        Self { params, mean, factors, metric, reach: None, leading }
    }

    fn leading_of(&self, rows: &[&[f32]], complete: bool) -> Leading {
        let (params, count) = (self.params.leading, rows.len().min(self.params.leading.sample));
        let sample: Vec<f32> = (0..count).flat_map(|at| self.coordinates(rows[at * rows.len() / count])).collect();
        Leading::new(&sample, self.dim(), params.count, params.ridge, complete && count >= 2)
    }

    /// The metric among the directions that a filter keeps a full covariance of, and in each of the others.
    pub fn tracked_metric(&self) -> (&[f32], f64) {
        self.leading.as_ref().map_or((&self.metric, 0.0), |leading| (&leading.metric, leading.rest))
    }

    /// The number of those directions.
    pub fn tracked(&self) -> usize {
        self.leading.as_ref().map_or(self.dim(), Leading::count)
    }

    /// [`Self::new`] of the rows that are no outliers, with the reach that tells the others.
    pub fn robust(rows: &[&[f32]], dim: usize, complete: bool, params: Params, outliers: &outliers::Params) -> Self {
        let usual = outliers.usual(rows);
        let new = Self::new(&usual, dim, complete, params);
        Self { reach: complete.then(|| new.reach_of(&usual, outliers)).flatten(), ..new }
    }

    pub fn reach_of(&self, usual: &[&[f32]], outliers: &outliers::Params) -> Option<f64> {
        let farthest = || usual.iter().map(|row| self.square(row)).fold(self.dim() as f64, f64::max);
        (usual.len() >= outliers.fewest_rows).then(|| outliers.gap.powi(2) * farthest())
    }

    fn square(&self, embedding: &[f32]) -> f64 {
        let coordinates: Vec<f32> = self.coordinates(embedding).collect();
        crate::kernel::dense::dot(&coordinates, &coordinates).into()
    }

    pub fn is_outlier(&self, embedding: &[f32]) -> bool {
        self.reach.is_some_and(|reach| self.square(embedding) > reach)
    }

    /// Whether a column's centre or size under `other` is off by more than so many times its size here.
    pub fn is_far_from(&self, other: &Self, times: f64) -> bool {
        let is_far = |&(scale, shift): &(f32, f32)| f64::from(scale.max(1.0 / scale).max(shift.abs())) > times;
        self.conversion(other).iter().any(is_far)
    }

    pub fn dim(&self) -> usize {
        self.mean.len()
    }

    pub fn coordinates<'a>(&'a self, embedding: &'a [f32]) -> impl Iterator<Item = f32> + 'a {
        let farthest = self.params.farthest;
        let columns = embedding.iter().zip(&self.mean).zip(&self.factors);
        columns
            .map(move |((&value, mean), factor)| ((f64::from(value) - mean) * factor).clamp(-farthest, farthest) as f32)
    }

    /// The g and the intercept that score embeddings as `weights` scores their coordinates.
    pub fn to_embeddings(&self, weights: &[f32]) -> (Vec<f32>, f64) {
        let weight = |(&weight, factor): (&f32, &f64)| (f64::from(weight) * factor) as f32;
        let g: Vec<f32> = weights.iter().zip(&self.factors).map(weight).collect();
        let intercept = -crate::kernel::dense::dot64(&g, &self.mean);
        (g, intercept)
    }

    fn weights<'a>(&'a self, g: &'a [f32]) -> impl Iterator<Item = f64> + 'a {
        g.iter().zip(&self.factors).map(|(&value, factor)| f64::from(value) / factor)
    }

    /// About the standard deviation of the actions' scores under `g`.
    fn spread(&self, g: &[f32]) -> f64 {
        self.weights(g).map(|weight| weight * weight).sum::<f64>().sqrt()
    }

    /// Weights of length 1 that rank coordinates as `g` ranks embeddings.
    pub fn ranking(&self, g: &[f32]) -> Vec<f32> {
        let length = self.spread(g);
        self.weights(g).map(|weight| if length.is_normal() { (weight / length) as f32 } else { 0.0 }).collect()
    }

    /// For each coordinate, the scale and shift that turn its value under `new` into its value here.
    pub fn conversion(&self, new: &Self) -> Vec<(f32, f32)> {
        let column = |at: usize| {
            ((self.factors[at] / new.factors[at]) as f32, ((new.mean[at] - self.mean[at]) * self.factors[at]) as f32)
        };
        (0..self.dim()).map(column).collect()
    }
}
