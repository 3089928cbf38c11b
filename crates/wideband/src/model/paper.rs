//! The paper's recipe: Adam on batches, from zero, on the embeddings as they are given.

use super::adam::Adam;
use super::labels::{Classes, Labelled, freeze_frequencies};
use super::network::Network;
use super::{Blueprint, Lesson, Prediction};
use crate::catalog::{live::LiveCatalog, table::Table};
use crate::kernel::dense::{add_scaled, dot, sigmoid};
use crate::kernel::vectorized;
use crate::linalg::{add_product, product_into, view, view_mut};
use crate::policy::Link;
use crate::{Loss, Matrix, ModelKind};
use serde::{Deserialize, Serialize};

pub(crate) const BATCH: usize = 32;
/// The step size falls as `sqrt(DECAY / (DECAY + step))`.
const DECAY: f64 = 1e4;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Paper {
    network: Network,
    adam: Adam,
    link: Link,
    learning_rate: f64,
    action_bias: bool,
    /// The examples that wait for their batch to fill.
    contexts: Vec<f32>,
    embeddings: Vec<f32>,
    /// Each one's bias and reward.
    targets: Vec<(f32, f32)>,
}

impl Paper {
    pub fn new(blueprint: &Blueprint) -> Self {
        let Blueprint { settings, dim, context_dim, prior, linear_gaps } = *blueprint;
        let layers = if settings.model == ModelKind::Deep { 2 } else { 0 };
        let network = Network::new(dim, context_dim, layers, prior.map(Matrix::as_slice), settings.seed);
        let square = linear_gaps || settings.loss == Some(Loss::Square);
        Self {
            adam: Adam::new(network.parameters.len()),
            network,
            link: if square { Link::Identity } else { Link::Sigmoid },
            learning_rate: settings.learning_rate.unwrap_or(if square { 0.02 } else { 0.03 }),
            action_bias: settings.action_bias,
            contexts: Vec::new(),
            embeddings: Vec::new(),
            targets: Vec::new(),
        }
    }

    pub fn link(&self) -> Link {
        self.link
    }

    pub fn predict(&self, context: &[f32]) -> Prediction {
        Prediction { g: self.network.predict(context), intercept: self.network.intercept().into() }
    }

    /// A logit may take large steps. A prediction on the scale of the rewards may not.
    fn intercept_rate(&self) -> f64 {
        if self.link == Link::Sigmoid { 0.33 } else { self.learning_rate }
    }

    pub fn learn(&mut self, lesson: &Lesson, catalog: Option<&mut LiveCatalog>) {
        let mut bias = 0.0;
        if let (Some(catalog), Some(row)) = (catalog, lesson.row) {
            bias = catalog.biases.of(&catalog.table, row);
            if self.action_bias {
                self.learn_bias(lesson, bias, catalog, row);
            }
        }
        self.contexts.extend_from_slice(lesson.context);
        self.embeddings.extend_from_slice(lesson.embedding);
        self.targets.push((bias, lesson.reward as f32));
        if self.targets.len() < BATCH {
            return;
        }
        let pass = self.network.forward(std::mem::take(&mut self.contexts), BATCH);
        let (mut by_g, mut by_intercept, dim) = (std::mem::take(&mut self.embeddings), 0.0, self.network.dim);
        for ((embedding, g), &(bias, reward)) in by_g.chunks_mut(dim).zip(pass.g.chunks(dim)).zip(&self.targets) {
            let error = self.error(dot(embedding, g) + bias, reward) / BATCH as f32;
            embedding.iter_mut().for_each(|value| *value *= error);
            by_intercept += error;
        }
        self.targets.clear();
        self.step(&self.network.backward(&pass, &by_g, by_intercept));
    }

    /// The derivative of either loss by the score. The clamp keeps one wild prediction from stalling Adam.
    fn error(&self, score: f32, reward: f32) -> f32 {
        (self.link.apply((score + self.network.intercept()).into()) as f32 - reward).clamp(-1.0, 1.0)
    }

    /// An AdaGrad step, which suits a parameter that few rounds touch.
    fn learn_bias(&self, lesson: &Lesson, bias: f32, catalog: &mut LiveCatalog, row: u32) {
        let error =
            self.error(dot(lesson.embedding, &self.network.predict(lesson.context)) + bias, lesson.reward as f32);
        if error.abs() < 1e6 {
            let mut notes = catalog.biases.notes(&catalog.table, row);
            notes.state[0] += error * error;
            notes.bias -= if self.link == Link::Sigmoid { 0.5 } else { 0.1 } * error / (0.1 + notes.state[0]).sqrt();
            catalog.biases.set_notes(&catalog.table, row, notes);
        }
    }

    fn step(&mut self, gradient: &[f32]) {
        let decay = (DECAY / (DECAY + self.adam.steps as f64)).sqrt();
        // Adam moves every weight alike, so a layer's output would otherwise move further the wider it is.
        let hidden_rate = self.learning_rate / (self.network.context_dim as f64).sqrt();
        let rates = [
            (self.network.output_range(), self.learning_rate),
            (self.network.hidden_range(), hidden_rate),
            (self.network.scalar_range(), self.intercept_rate()),
        ];
        self.adam.step(
            &mut self.network.parameters,
            gradient,
            &rates.map(|(range, rate)| (range, (rate * decay) as f32)),
        );
    }

    pub fn start_from(&mut self, examples: &[Labelled], catalog: &mut LiveCatalog) {
        freeze_frequencies(
            examples,
            catalog,
            |frequency| if self.link == Link::Sigmoid { frequency.ln() } else { frequency },
        );
        self.learn_labels(examples, catalog);
    }

    /// One pass of the loss over all actions.
    pub fn learn_labels(&mut self, examples: &[Labelled], catalog: &LiveCatalog) {
        let (classes, dim) = (Classes::new(catalog), self.network.dim);
        for batch in examples.chunks(BATCH) {
            let pass =
                self.network.forward(batch.iter().flat_map(|example| example.context).copied().collect(), batch.len());
            let (mut by_g, mut by_intercept) = self.predicted_sums(&pass.g, &classes, &catalog.table);
            for (by_g, example) in by_g.chunks_mut(dim).zip(batch) {
                for class in classes.labels(example) {
                    add_scaled(by_g, -1.0, catalog.table.row(classes.rows[class as usize]));
                    by_intercept -= 1.0;
                }
            }
            by_g.iter_mut().for_each(|value| *value /= batch.len() as f32);
            self.step(&self.network.backward(&pass, &by_g, by_intercept / batch.len() as f32));
        }
    }

    /// For each g, the embeddings summed under their predicted rewards; and the sum of all those predictions.
    fn predicted_sums(&self, gs: &[f32], classes: &Classes, table: &Table) -> (Vec<f32>, f32) {
        const BLOCK: usize = 512;
        let (dim, count) = (self.network.dim, gs.len() / self.network.dim);
        let (mut sums, mut totals) = (vec![0.0; gs.len()], vec![0.0f32; BLOCK]);
        let (mut block, mut scores) = (Vec::new(), vec![0.0; count * BLOCK]);
        let (intercept, squash) = (self.network.intercept(), self.link == Link::Sigmoid);
        for (rows, biases) in classes.rows.chunks(BLOCK).zip(classes.biases.chunks(BLOCK)) {
            block.clear();
            rows.iter().for_each(|&row| block.extend_from_slice(table.row(row)));
            let block = view(&block, rows.len(), dim);
            product_into(view_mut(&mut scores, count, rows.len()), view(gs, count, dim), block.transpose());
            vectorized(
                #[inline(always)]
                || {
                    for scores in scores.chunks_exact_mut(rows.len()).take(count) {
                        for ((score, bias), total) in scores.iter_mut().zip(biases).zip(&mut totals) {
                            let shifted = *score + bias + intercept;
                            *score = if squash { sigmoid(shifted) } else { shifted };
                            *total += *score;
                        }
                    }
                },
            );
            add_product(view_mut(&mut sums, count, dim), view(&scores, count, rows.len()), block);
        }
        (sums, totals.iter().sum())
    }
}
