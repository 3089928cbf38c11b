//! The paper's recipe: Adam on batches, from zero, on the embeddings as they are given.

use super::adam::Adam;
use super::belief::Belief;
use super::labels::{Classes, ItemList, LabelBiases, Labelled, label_counts};
use super::network::Network;
use super::{Blueprint, Loss, ModelKind};
use crate::Matrix;
use crate::item::{Item, ItemKey, KeyChange};
use crate::kernel::dense::{add_scaled, dot, sigmoid};
use crate::kernel::vectorized;
use crate::linalg::{add_product, product_into, view, view_mut};
use crate::link::Link;
use crate::paged::Paged;

pub(crate) const BATCH: usize = 32;
/// The step size falls as `sqrt(DECAY / (DECAY + step))`.
const DECAY: f64 = 1e4;
/// How often an action counts as having been a label if it never was.
const UNSEEN_COUNT: f32 = 0.2;

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct ActionBias {
    pub bias: f32,
    /// AdaGrad's sum of squared gradients.
    pub squares: f32,
}

#[derive(Clone)]
pub(crate) struct Paper {
    pub network: Network,
    pub adam: Adam,
    pub link: Link,
    pub learning_rate: f64,
    pub action_bias: bool,
    pub label_biases: LabelBiases,
    /// By shared key.
    pub action_biases: Paged<ActionBias, 1024>,
    /// The examples that wait for their batch to fill.
    pub contexts: Vec<f32>,
    pub embeddings: Vec<f32>,
    /// Each one's bias and reward.
    pub targets: Vec<(f32, f32)>,
}

impl Paper {
    pub fn new(blueprint: &Blueprint) -> Self {
        let Blueprint { dim, context_dim, prior, linear_gaps, .. } = *blueprint;
        let layers = if blueprint.kind == ModelKind::Deep { 2 } else { 0 };
        let network = Network::new(dim, context_dim, layers, prior.map(Matrix::as_slice), blueprint.seed);
        let square = linear_gaps || blueprint.loss == Some(Loss::Square);
        Self {
            adam: Adam::new(network.parameters.len()),
            network,
            link: if square { Link::Identity } else { Link::Sigmoid },
            learning_rate: blueprint.learning_rate.unwrap_or(if square { 0.02 } else { 0.03 }),
            action_bias: blueprint.action_bias,
            label_biases: LabelBiases::default(),
            action_biases: Paged::default(),
            contexts: Vec::new(),
            embeddings: Vec::new(),
            targets: Vec::new(),
        }
    }

    pub fn belief(&self, context: &[f32]) -> Belief<'static> {
        Belief::linear(self.network.predict(context), self.network.intercept().into())
    }

    pub fn offset(&self, item: &Item) -> f32 {
        item.key.map_or(0.0, |key| self.label_biases.of(key) + self.action_biases.value(key.shared as usize).bias)
    }

    pub fn follow_keys(&mut self, change: KeyChange) {
        self.label_biases.follow(change);
        self.action_biases.follow(change);
    }

    /// A logit may take large steps. A prediction on the scale of the rewards may not.
    fn intercept_rate(&self) -> f64 {
        if self.link == Link::Sigmoid { 0.33 } else { self.learning_rate }
    }

    /// The reward is from 0 to 1.
    pub fn learn(&mut self, context: &[f32], item: Item, reward: f64) {
        let bias = self.offset(&item);
        if let Some(key) = item.key.filter(|_| self.action_bias) {
            self.learn_bias(key, self.error(dot(item.embedding, &self.network.predict(context)) + bias, reward as f32));
        }
        self.contexts.extend_from_slice(context);
        self.embeddings.extend_from_slice(item.embedding);
        self.targets.push((bias, reward as f32));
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
    fn learn_bias(&mut self, key: ItemKey, error: f32) {
        if error.abs() < 1e6 {
            let rate = if self.link == Link::Sigmoid { 0.5 } else { 0.1 };
            let ActionBias { bias, squares } = self.action_biases.get_mut(key.shared as usize);
            *squares += error * error;
            *bias -= rate * error / (0.1 + *squares).sqrt();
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

    pub fn start_from(&mut self, examples: &[Labelled], items: &dyn ItemList) {
        let counts = label_counts(examples.iter(), items);
        let bias = |count: f32| {
            let frequency = count.max(UNSEEN_COUNT) / examples.len() as f32;
            if self.link == Link::Sigmoid { frequency.ln() } else { frequency }
        };
        self.label_biases = LabelBiases::new(items, bias(0.0), |row| bias(counts[row as usize]));
        self.learn_labels(examples, items);
    }

    /// One pass of the loss over all actions.
    pub fn learn_labels(&mut self, examples: &[Labelled], items: &dyn ItemList) {
        let (classes, dim) = (Classes::new(items, |item| self.offset(item)), self.network.dim);
        for batch in examples.chunks(BATCH) {
            let pass =
                self.network.forward(batch.iter().flat_map(|example| example.context).copied().collect(), batch.len());
            let (mut by_g, mut by_intercept) = self.predicted_sums(&pass.g, &classes, items);
            for (by_g, example) in by_g.chunks_mut(dim).zip(batch) {
                for class in classes.labels(example) {
                    add_scaled(by_g, -1.0, items.embedding(classes.rows[class as usize]));
                    by_intercept -= 1.0;
                }
            }
            by_g.iter_mut().for_each(|value| *value /= batch.len() as f32);
            self.step(&self.network.backward(&pass, &by_g, by_intercept / batch.len() as f32));
        }
    }

    /// For each g, the embeddings summed under their predicted rewards; and the sum of all those predictions.
    fn predicted_sums(&self, gs: &[f32], classes: &Classes, items: &dyn ItemList) -> (Vec<f32>, f32) {
        const BLOCK: usize = 512;
        let (dim, count) = (self.network.dim, gs.len() / self.network.dim);
        let (mut sums, mut totals) = (vec![0.0; gs.len()], vec![0.0f32; BLOCK]);
        let (mut block, mut scores) = (Vec::new(), vec![0.0; count * BLOCK]);
        let (intercept, squash) = (self.network.intercept(), self.link == Link::Sigmoid);
        for (rows, biases) in classes.rows.chunks(BLOCK).zip(classes.biases.chunks(BLOCK)) {
            block.clear();
            rows.iter().for_each(|&row| block.extend_from_slice(items.embedding(row)));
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
