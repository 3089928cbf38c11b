//! A sampled softmax over the catalog: the loss that labelled examples are learned by.

use super::Auto;
use super::encoder::Encoded;
use super::sources::LAYOUT;
use crate::kernel::dense::{add_scaled, add_scaled_in, dot, dot_in, exp, larger};
use crate::kernel::vectorized;
use crate::linalg::{add_product, product, view, view_mut};
use crate::model::event::Situation;
use crate::model::labels::ItemList;
use crate::params::params;
use crate::random::Random;
use rand::Rng;

params! {
    /// The rivals that a batch's labels are compared with.
    chosen rivals: usize = 2048,
    /// A batch's step goes at most this share of the way to the minimum in its stiffest direction.
    chosen stable: f32 = 0.7,
    /// The step of the constant feature's weights, relative to the others'.
    tuned offset_pace: f32 = 0.01,
    /// The step of the prior's weight, for each batch.
    tuned prior_rate: f64 = 0.1,
}

/// A context with at least one label.
pub(super) struct Example<'a> {
    pub context: &'a [f32],
    /// Sorted.
    pub classes: Vec<u32>,
}

impl Example<'_> {
    /// What each of its labels counts. An example with hundreds must not drown the others.
    pub fn label_weight(&self) -> f32 {
        1.0 / self.classes.len() as f32
    }
}

/// Draws the classes that labels are compared with, during one pass over the examples.
pub(super) struct ClassSampler<'a> {
    items: &'a dyn ItemList,
    rows: &'a [u32],
    biases: &'a [f32],
    /// The running sum of the weights that rivals are drawn by.
    cumulative: Vec<f64>,
    /// How many labels the model has expected each class to have.
    pub expected: Vec<f32>,
}

impl<'a> ClassSampler<'a> {
    pub fn new(items: &'a dyn ItemList, rows: &'a [u32], biases: &'a [f32]) -> Self {
        let running = |sum: &mut f64, &bias: &f32| {
            *sum += f64::from(bias).exp();
            Some(*sum)
        };
        Self {
            items,
            rows,
            biases,
            cumulative: biases.iter().scan(0.0, running).collect(),
            expected: vec![0.0; rows.len()],
        }
    }

    /// A systematic sample in order, each class with its bias plus the log of how many it stands for.
    fn rivals(&self, wanted: usize, random: &mut Random) -> (Vec<u32>, Vec<f32>) {
        let count = self.rows.len();
        if count <= wanted {
            return ((0..count as u32).collect(), self.biases.to_vec());
        }
        let (stride, start) = (self.cumulative[count - 1] / wanted as f64, random.random::<f64>());
        let draw =
            |at: usize| self.cumulative.partition_point(|&sum| sum < (start + at as f64) * stride).min(count - 1);
        let mut classes: Vec<u32> = (0..wanted).map(|at| draw(at) as u32).collect();
        classes.dedup();
        let biases = classes.iter().map(|&class| self.biases[class as usize].max(stride.ln() as f32)).collect();
        (classes, biases)
    }
}

/// A batch's loss and its gradient.
pub(super) struct Fit {
    encoded: Vec<Encoded>,
    features: Vec<f32>,
    /// For each example, the gradient of its log likelihood by the weights on an action's coordinates.
    ascents: Vec<f32>,
    prior_ascent: f32,
    pub log_likelihood: f64,
    /// The sum of the logs of the softmax's denominators.
    pub log_totals: f64,
}

/// Turns scores into their exponentials less `top`, and returns the sum.
#[inline(always)]
fn exponentiate(scores: &mut [f32], top: f32, ones: &[f32]) -> f32 {
    scores.iter_mut().for_each(|score| *score = exp(*score - top));
    dot_in::<16, _, _>(scores, &ones[..scores.len()])
}

impl Auto {
    pub(super) fn fit(&self, batch: &[&Example], sampler: &mut ClassSampler, random: &mut Random) -> Fit {
        let (dim, count, width) = (self.basis.dim(), batch.len(), self.encoder.width());
        let coordinates = |classes: &[u32]| -> Vec<f32> {
            let mut all = Vec::with_capacity(classes.len() * dim);
            let embeddings = classes.iter().map(|&class| sampler.items.embedding(sampler.rows[class as usize]));
            embeddings.for_each(|embedding| all.extend(self.basis.coordinates(embedding)));
            all
        };
        let encoded: Vec<Encoded> = batch.iter().map(|example| self.encode(&Situation::of(example.context))).collect();
        let features: Vec<f32> = encoded.iter().flat_map(Encoded::features).copied().collect();
        let priors: Vec<Vec<f32>> = batch
            .iter()
            .map(|example| self.sources.prior.ranking(example.context, &self.basis).unwrap_or_default())
            .collect();
        let mut weights =
            product(view(&features, count, width), view(&self.sources.bilinear.filter.weights, dim, width).transpose());
        for (weights, prior) in weights.chunks_mut(dim).zip(&priors) {
            add_scaled(weights, 1.0, &self.sources.bilinear.filter.offsets);
            add_scaled(weights, self.blend.weights[LAYOUT.prior.start] as f32, prior);
        }
        let (rivals, rival_biases) = sampler.rivals(self.softmax_params.rivals, random);
        let rival_coordinates = coordinates(&rivals);
        let rival_view = view(&rival_coordinates, rivals.len(), dim);
        let mut scores = product(view(&weights, count, dim), rival_view.transpose());

        let (mut ascents, mut log_likelihood, mut log_totals) = (vec![0.0; count * dim], 0.0, 0.0);
        let (mut expected, ones) = (vec![0.0; rivals.len()], vec![1.0; rivals.len()]);
        for (at, (example, scores)) in batch.iter().zip(scores.chunks_mut(rivals.len())).enumerate() {
            let (labels, weights) = (coordinates(&example.classes), &weights[at * dim..][..dim]);
            let label_score = |(label, &class): (&[f32], &u32)| dot(label, weights) + sampler.biases[class as usize];
            let label_scores: Vec<f32> = labels.chunks(dim).zip(&example.classes).map(label_score).collect();
            add_scaled(scores, 1.0, &rival_biases);
            // The labels are counted exactly, so not again as rivals.
            example
                .classes
                .iter()
                .filter_map(|class| rivals.binary_search(class).ok())
                .for_each(|at| scores[at] = f32::MIN);
            let (each, mass) = (example.label_weight(), example.label_weight() * label_scores.len() as f32);
            let log_total = vectorized(
                #[inline(always)]
                || {
                    let top = scores.iter().chain(&label_scores).copied().fold(f32::MIN, larger);
                    let total = exponentiate(scores, top, &ones)
                        + label_scores.iter().map(|score| exp(score - top)).sum::<f32>();
                    scores.iter_mut().for_each(|score| *score *= -mass / total);
                    add_scaled_in(&mut expected, -1.0, scores);
                    top + total.ln()
                },
            );
            for ((label, &class), score) in labels.chunks(dim).zip(&example.classes).zip(label_scores) {
                let predicted = mass * exp(score - log_total);
                add_scaled(&mut ascents[at * dim..][..dim], each - predicted, label);
                sampler.expected[class as usize] += predicted;
                log_likelihood += f64::from(each * (score - log_total));
            }
            log_totals += f64::from(log_total);
        }
        rivals.iter().zip(expected).for_each(|(&class, expected)| sampler.expected[class as usize] += expected);
        add_product(view_mut(&mut ascents, count, dim), view(&scores, count, rivals.len()), rival_view);
        let along_prior =
            |(ascent, prior): (&[f32], &Vec<f32>)| if prior.is_empty() { 0.0 } else { dot(ascent, prior) };
        let prior_ascent = ascents.chunks(dim).zip(&priors).map(along_prior).sum::<f32>() / count as f32;
        Fit { encoded, features, ascents, prior_ascent, log_likelihood, log_totals }
    }

    /// One whitened gradient step, of `rate` for each example if the batch is stable at that.
    pub(super) fn ascend(&mut self, fit: &Fit, rate: f32) {
        let (dim, count) = (self.basis.dim(), fit.encoded.len());
        let width = fit.features.len() / count;
        let features = view(&fit.features, count, width);
        // The Frobenius norm bounds how many examples push the same way.
        let overlaps = product(features, features.transpose());
        let crowding = dot(&overlaps, &overlaps).sqrt().max(1e-6) / dim as f32;
        let rate = (rate * self.sources.bilinear.filter.rate as f32).min(self.softmax_params.stable / crowding);
        let mut steps = product(view(&fit.ascents, count, dim), view(&self.basis.metric, dim, dim));
        steps.iter_mut().for_each(|step| *step *= rate);
        for (encoded, ascent) in fit.encoded.iter().zip(fit.ascents.chunks(dim)) {
            self.encoder.learn(encoded, ascent.iter().copied().chain([0.0]), &self.sources.bilinear.filter.weights);
        }
        add_product(
            view_mut(&mut self.sources.bilinear.filter.weights, dim, width),
            view(&steps, count, dim).transpose(),
            features,
        );
        steps.chunks(dim).for_each(|step| {
            add_scaled(&mut self.sources.bilinear.filter.offsets, self.softmax_params.offset_pace, step)
        });
        self.blend.weights[LAYOUT.prior.start] += self.softmax_params.prior_rate * f64::from(fit.prior_ascent);
    }
}
