//! Carrying a model over to other embeddings of the same items.
//!
//! The items that both catalogs have give two ridge regressions, from new coordinates to old and back. A score that
//! was `w · x_old` becomes `w · (A x_new)`, so weights move by Aᵀ. Where contexts lie in the space of the embeddings,
//! the same maps carry them, and the weights on their features.

use super::Auto;
use super::basis::Basis;
use super::changes::distinct_embeddings;
use super::encoder::Encoder;
use super::sources::{LAYOUT, prior::Prior};
use crate::kernel::dense::{dot, matvec};
use crate::linalg::{gram, inverse, product, view};
use crate::model::labels::ItemList;
use crate::packed::Packed;
use crate::random::{Purpose, normals, stream};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The most items that the regressions are fitted to.
const SAMPLE: usize = 1 << 13;
/// Added to the correlations' diagonal. A longer embedding has directions that no item uses.
const RIDGE: f64 = 1e-3;
/// How many made-up contexts, and how many items, compare the two priors' scales.
const PROBES: (usize, usize) = (32, 512);

/// `matrix · (x − from) + to`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Affine {
    matrix: Packed<f32>,
    from: Vec<f32>,
    to: Vec<f32>,
}

impl Affine {
    /// From a map between the coordinates of two bases.
    fn new(between: &[f64], from: &Basis, to: &Basis) -> Self {
        let raw = |(at, value): (usize, &f64)| value * from.factors[at % from.dim()] / to.factors[at / from.dim()];
        let mean = |basis: &Basis| basis.mean.iter().map(|&value| value as f32).collect();
        let matrix = between.iter().enumerate().map(raw).map(|value| value as f32).collect();
        Self { matrix: Packed(matrix), from: mean(from), to: mean(to) }
    }

    pub fn input_dim(&self) -> usize {
        self.from.len()
    }

    pub fn embedding(&self, values: &[f32]) -> Vec<f32> {
        let centred: Vec<f32> = values.iter().zip(&self.from).map(|(value, from)| value - from).collect();
        self.context(&centred).iter().zip(&self.to).map(|(value, to)| value + to).collect()
    }

    /// A context is a direction, so it is not shifted.
    pub fn context(&self, values: &[f32]) -> Vec<f32> {
        let mut out = vec![0.0; self.to.len()];
        matvec(&self.matrix.0, values, &mut out);
        out
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &[f32]> {
        self.matrix.0.chunks(self.from.len())
    }
}

/// What becomes of the context's features.
pub(crate) enum Contexts {
    Same,
    /// Carries weights from the old features to the new. It has a row for each new feature.
    Mapped(Vec<f32>),
    Unrelated,
}

pub(crate) struct Transfer<'a> {
    pub old_basis: &'a Basis,
    pub basis: &'a Basis,
    /// Aᵀ, with a row for each new coordinate.
    coordinates: Vec<f32>,
    /// The share of the new embeddings' variance that the old ones do not explain.
    pub novelty: f64,
    pub contexts: Contexts,
    /// The number of features, before and after.
    pub widths: (usize, usize),
}

impl Transfer<'_> {
    pub fn coordinate_weights(&self, old: &[f32]) -> Vec<f32> {
        let mut new = vec![0.0; self.basis.dim()];
        matvec(&self.coordinates, old, &mut new);
        new
    }

    pub fn feature_weights(&self, old: &[f32]) -> Vec<f32> {
        let (mut old, mut new) = (old.to_vec(), vec![0.0; self.widths.1]);
        old.resize(self.widths.0, 0.0);
        match &self.contexts {
            Contexts::Same => new = old,
            Contexts::Mapped(matrix) => matvec(matrix, &old, &mut new),
            Contexts::Unrelated => {}
        }
        new
    }
}

/// The two regressions between coordinates, each with a row for each output, and the share that `forward` leaves.
struct Fit {
    forward: Vec<f64>,
    backward: Vec<f64>,
    novelty: f64,
}

impl Fit {
    fn new(pairs: &[(&[f32], &[f32])], old: &Basis, new: &Basis) -> Self {
        let (count, all) = (pairs.len().min(SAMPLE), old.dim() + new.dim());
        let both = |at: usize| {
            let (before, after) = pairs[at * pairs.len() / count];
            old.coordinates(before).chain(new.coordinates(after))
        };
        let rows: Vec<f32> = (0..count).flat_map(both).collect();
        let moments = gram(count, |at| &rows[at * all..][..all], &vec![0.0; all]);
        let block = |rows: &std::ops::Range<usize>, columns: &std::ops::Range<usize>| -> Vec<f64> {
            let row = |row: usize| moments[row * all..][columns.clone()].iter().map(|sum| sum / count.max(1) as f64);
            rows.clone().flat_map(row).collect()
        };
        let regress = |outputs: &std::ops::Range<usize>, inputs: &std::ops::Range<usize>| {
            let (size, mut correlations) = (inputs.len(), block(inputs, inputs));
            correlations.iter_mut().step_by(size + 1).for_each(|diagonal| *diagonal += RIDGE);
            product(view(&block(outputs, inputs), outputs.len(), size), view(&inverse(&correlations, size), size, size))
        };
        let (before, after) = (0..old.dim(), old.dim()..all);
        let (forward, backward) = (regress(&after, &before), regress(&before, &after));
        let explained: f64 = forward.iter().zip(block(&after, &before)).map(|(slope, moment)| slope * moment).sum();
        let variance: f64 = block(&after, &after).iter().step_by(new.dim() + 1).sum();
        Self { forward, backward, novelty: (1.0 - explained / variance.max(1e-30)).clamp(0.0, 1.0) }
    }
}

/// The embeddings, prior and contexts that a model is to have from now on.
pub(crate) struct Reembedding<'a> {
    /// The old and the new embedding of each item that has both.
    pub pairs: &'a [(&'a [f32], &'a [f32])],
    /// `None` for a model without a catalog, whose first rewards will show the scale.
    pub items: Option<&'a dyn ItemList>,
    pub dim: usize,
    pub prior: Prior,
    pub context_dim: usize,
    pub seed: u64,
}

impl Auto {
    /// Whether contexts lie in the space of the embeddings, before and after a change to this prior.
    pub fn contexts_follow(&self, prior: &Prior) -> bool {
        matches!((&self.sources.prior, prior), (Prior::Identity, Prior::Identity))
    }

    /// Returns the map from old embeddings to new.
    pub fn reembed(&mut self, to: Reembedding) -> Affine {
        let (old_basis, rows) = (self.basis.clone(), to.items.map(distinct_embeddings).unwrap_or_default());
        let basis = Basis::robust(&rows, to.dim, to.items.is_some(), old_basis.params, &self.outliers.params);
        let fit = Fit::new(to.pairs, &old_basis, &basis);
        let (forward, backward) =
            (Affine::new(&fit.forward, &old_basis, &basis), Affine::new(&fit.backward, &basis, &old_basis));

        let follow = self.contexts_follow(&to.prior);
        let (old, fresh) =
            (&self.encoder, || Encoder::new(to.dim + 1, to.context_dim, self.encoder.is_deep(), to.seed));
        let (encoder, contexts) = match follow {
            true if !old.is_deep() => {
                let encoder = old.mapped(&forward);
                let matrix = encoder.weights_from(old, &backward);
                (encoder, Contexts::Mapped(matrix))
            }
            false if to.context_dim == old.context_dim() => (old.with_outputs(to.dim + 1, to.seed), Contexts::Same),
            _ => (fresh(), Contexts::Unrelated),
        };
        let transposed = |at: usize| fit.backward[at % old_basis.dim() * to.dim + at / old_basis.dim()] as f32;
        let transfer = Transfer {
            old_basis: &old_basis,
            basis: &basis,
            coordinates: (0..fit.backward.len()).map(transposed).collect(),
            novelty: fit.novelty,
            contexts,
            widths: (old.width(), encoder.width()),
        };
        let prior_weight = self.prior_weight(&to, &transfer, follow.then_some(&forward));
        self.sources.reembed(&transfer, &self.blend.weights);
        if !matches!(transfer.contexts, Contexts::Same) && encoder.has_scale() {
            self.sources.bilinear.filter.set_shares(&encoder.shares());
        }
        self.blend.set(LAYOUT.prior.start, prior_weight, 0.1 + 0.9 * fit.novelty);
        (self.sources.prior, self.encoder, self.basis) = (to.prior, encoder, Arc::new(basis));
        match to.items {
            Some(items) => {
                self.counted = (items.alive().len(), rows.len());
                self.find_outliers(items, items.alive().into_iter());
            }
            None => self.waiting = Some(Vec::new()),
        }
        forward
    }

    /// The weight at which the new prior's scores spread as widely as the old one's did.
    fn prior_weight(&self, to: &Reembedding, transfer: &Transfer, contexts: Option<&Affine>) -> f64 {
        let (mut random, mut squares) = (stream(to.seed, Purpose::Weights, 1), [0.0; 2]);
        let pairs = to.pairs.iter().step_by(to.pairs.len().div_ceil(PROBES.1).max(1));
        let (old, new): (Vec<Vec<f32>>, Vec<Vec<f32>>) = pairs
            .map(|(old, new)| (self.basis.coordinates(old).collect(), transfer.basis.coordinates(new).collect()))
            .unzip();
        for _ in 0..PROBES.0 {
            let before = self.encoder.scaler.unscale(&normals(&mut random, self.encoder.context_dim()));
            let after = contexts.map_or_else(|| before.clone(), |map| map.context(&before));
            let sides = [(&self.sources.prior, &*self.basis, before, &old), (&to.prior, transfer.basis, after, &new)];
            for (sum, (prior, basis, context, items)) in squares.iter_mut().zip(sides) {
                let fits = contexts.is_some() || to.context_dim == self.encoder.context_dim();
                let ranking = fits.then(|| prior.ranking(&context, basis)).flatten();
                *sum += ranking.map_or(0.0, |ranking| items.iter().map(|item| dot(item, &ranking).powi(2)).sum());
            }
        }
        let ratio = f64::from(squares[0] / squares[1]).sqrt();
        if ratio.is_normal() { self.blend.weights[LAYOUT.prior.start] * ratio } else { 1.0 }
    }
}
