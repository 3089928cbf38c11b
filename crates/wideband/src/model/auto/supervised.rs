//! Learning from labels: a start that stops before it overfits, and the skyline's online steps.

use super::Auto;
use super::blend::{Blend, LEVEL, SATURATION, UNSATURATED, weigh};
use super::effect::{Effect, Step};
use super::forecast::Forecast;
use super::sketch::Probe;
use super::softmax::{ClassSampler, Example};
use super::source::Start;
use super::sources::{LAYOUT, Sources, item_bias};
use crate::kernel::dense::add_scaled;
use crate::model::event::Situation;
use crate::model::labels::{Classes, ItemList, LabelBiases, Labelled, label_counts};
use crate::params::params;
use crate::random::{Purpose, stream};
use rand::seq::SliceRandom;
use std::ops::Range;

const BILINEAR: usize = LAYOUT.bilinear.start;
const PRIOR: usize = LAYOUT.prior.start;
const MEMORY: Range<usize> = LAYOUT.memory;
const ITEM_MEAN: usize = LAYOUT.item_bias.start + item_bias::MEAN;
const ITEM_VARIANCE: usize = LAYOUT.item_bias.start + item_bias::VARIANCE;

params! {
    /// The examples in one step.
    chosen batch: usize = 64,
    /// A pass is like a prior of this variance on the scores.
    tuned rate: f32 = 1.0,
    /// It stops earlier once held-out examples get worse.
    chosen most_passes: usize = 16,
    /// One example in this many is held out, up to a limit.
    chosen held_out: (usize, usize) = (8, 4096),
    /// The slopes that are tried for the memory's curve.
    tuned memory_slopes: [f64; 4] = [0.0, 7.0, 14.0, 28.0],
    /// How many played successes an example counts as, when it comes to slowing later steps.
    tuned label_information: f64 = 15.0,
    /// The skyline's first step.
    tuned skyline_rate: f32 = 3.0,
    /// It has fallen by a factor of √2 after so many rounds.
    tuned skyline_decay: f32 = 2000.0,
    /// Calibration never scales what labels taught by less than this.
    chosen least_slope: f64 = 0.25,
    /// How many of the search's best rows are scored in full to find an example's greedy action.
    chosen contenders: usize = 4,
}

/// The labels of each class, and the bias that they earn it.
struct Counts {
    labels: Vec<f32>,
    /// The prior's pseudo-count, which pulls a class's labels toward what the model expects.
    prior: f32,
    biases: Vec<f32>,
}

impl Counts {
    fn new(examples: &[&Example], classes: usize) -> Self {
        let (mut labels, mut whole) = (vec![0.0; classes], vec![0.0f64; classes]);
        for example in examples {
            for &class in &example.classes {
                labels[class as usize] += example.label_weight();
                whole[class as usize] += 1.0;
            }
        }
        let (mass, total) = (labels.iter().sum::<f32>(), whole.iter().sum::<f64>());
        let left_out = |prior: f64| {
            let seen = whole.iter().filter(|&&count| count > 0.0);
            seen.map(|count| count * ((count - 1.0 + prior) / (total - 1.0 + prior * classes as f64)).ln()).sum::<f64>()
        };
        let priors = (-6..=3).map(|power| 2f64.powi(power)).map(|prior| (left_out(prior), prior));
        let prior = priors.max_by(|left, right| left.0.total_cmp(&right.0)).map_or(1.0, |best| best.1);
        let mut counts = Self { labels, prior: (prior / total) as f32 * mass, biases: vec![0.0; classes] };
        counts.refit(&vec![mass / classes as f32; classes]);
        counts
    }

    /// `expected` are the labels that the model expects under the present biases.
    fn refit(&mut self, expected: &[f32]) {
        for ((bias, labels), expected) in self.biases.iter_mut().zip(&self.labels).zip(expected) {
            *bias = ((labels + self.prior) / (expected * (-*bias).exp() + self.prior)).ln();
        }
    }
}

/// What held-out examples say about a trained model.
struct Verdict {
    /// The memory's weight that earns most.
    memory: f64,
    /// The slope and intercept that turn the greedy action's score into its log odds.
    slope: f64,
    intercept: f64,
    hits: f64,
}

fn examples_of<'a>(labelled: &[&Labelled<'a>], classes: &Classes) -> Vec<Example<'a>> {
    let example = |labelled: &&Labelled<'a>| Example { context: labelled.context, classes: classes.labels(labelled) };
    labelled.iter().map(example).filter(|example| !example.classes.is_empty()).collect()
}

impl Auto {
    pub fn start_from(&mut self, labelled: &[Labelled], items: &dyn ItemList, (low, high): (f64, f64)) {
        // Labels often come sorted.
        let mut order: Vec<&Labelled> = labelled.iter().collect();
        order.shuffle(&mut stream(0, Purpose::Shuffle, 1));
        order.iter().for_each(|example| self.observe(example.context, &[]));
        let (held_out, kept) =
            order.split_at((order.len() / self.supervised_params.held_out.0).min(self.supervised_params.held_out.1));
        let classes = Classes::new(items, |_| 0.0);
        let [held_out_examples, kept_examples] = [held_out, kept].map(|part| examples_of(part, &classes));
        let all: Vec<&Example> = kept_examples.iter().chain(&held_out_examples).collect();
        let (training, validation) = all.split_at(kept_examples.len());
        if all.is_empty() {
            return;
        }
        self.unsaturate();
        self.count_labelled(labelled.len());
        if !self.rewards.has_scale {
            self.rewards.set_scale(low, high);
        }

        // A trial on most of the examples finds the number of passes, and on the rest how to weigh each source.
        let (mut passes, mut verdict) = (1, None);
        if !training.is_empty() && !validation.is_empty() {
            let mut trial = self.clone();
            let counts;
            (passes, counts) = trial.train(training, validation, self.supervised_params.most_passes, &classes, items);
            trial.adopt(kept, &counts, 1.0, &classes, items);
            verdict = Some(trial.judge(held_out, items));
        }
        let (_, counts) = self.train(&all, &[], passes, &classes, items);
        self.adopt(&order, &counts, verdict.as_ref().map_or(1.0, |verdict| verdict.slope), &classes, items);
        if let Some(Verdict { memory, slope, intercept, hits }) = verdict {
            self.sources.bilinear.filter.shrink(slope as f32);
            let left = 1.0 / (1.0 + hits);
            MEMORY.zip([0.0, memory * slope, 0.0, 0.0]).for_each(|(at, weight)| self.blend.set(at, weight, left));
            self.blend.set(BILINEAR, 1.0, left);
            self.blend.set(PRIOR, slope * self.blend.weights[PRIOR], left);
            self.blend.set(LEVEL, intercept, 1.0);
        }
        for example in &all {
            let embedding = items.embedding(classes.rows[example.classes[0] as usize]);
            let coordinates: Vec<f32> = self.basis.coordinates(embedding).collect();
            let filter = &mut self.sources.bilinear.filter;
            filter.tighten(
                &filter.gain(&self.basis, &coordinates, 1.0, 1.0, 0.0),
                self.supervised_params.label_information,
            );
        }
    }

    fn count_labelled(&mut self, examples: usize) {
        self.running.rounds += examples as u64;
        self.sources.bilinear.rounds += examples as u64;
    }

    /// The softmax knows only an unsaturated linear score, with the bilinear weights in full.
    fn unsaturate(&mut self) {
        self.sources.bilinear.filter.shrink(self.blend.weights[BILINEAR] as f32);
        (self.blend.weights[BILINEAR], self.sources.bilinear.earlier_weight) = (1.0, 1.0);
        self.blend.set(SATURATION, UNSATURATED, 1.0);
    }

    /// Makes up to `most` passes, and keeps the one that does best on `validation`, or else the last.
    fn train(
        &mut self,
        training: &[&Example],
        validation: &[&Example],
        most: usize,
        classes: &Classes,
        items: &dyn ItemList,
    ) -> (usize, Counts) {
        let (mut counts, mut order) = (Counts::new(training, classes.rows.len()), training.to_vec());
        let (mut walker, mut best) = (self.clone(), (f64::NEG_INFINITY, 0, Vec::new()));
        let (batches, labels) = (
            training.len().div_ceil(self.supervised_params.batch),
            training.iter().map(|example| example.classes.len()).sum::<usize>(),
        );
        for pass in 1..=most {
            let mut random = stream(0, Purpose::Labels, pass as u64);
            order.shuffle(&mut random);
            let mut sampler = ClassSampler::new(items, &classes.rows, &counts.biases);
            let (mut average, mut log_totals) = (vec![0.0; self.sources.bilinear.filter.weights.len()], 0.0);
            for (batch, number) in order.chunks(self.supervised_params.batch).zip(0..) {
                let fit = walker.fit(batch, &mut sampler, &mut random);
                walker.ascend(&fit, self.supervised_params.rate);
                log_totals += fit.log_totals;
                // The average over the second half of the pass has less noise than its end.
                if number >= batches / 2 {
                    add_scaled(
                        &mut average,
                        1.0 / (batches - batches / 2) as f32,
                        &walker.sources.bilinear.filter.weights,
                    );
                }
            }
            let expected = sampler.expected;
            counts.refit(&expected);
            let mut candidate = walker.clone();
            candidate.sources.bilinear.filter.weights = average;
            candidate.blend.weights[LEVEL] =
                (labels as f64 / training.len() as f64).ln() - log_totals / training.len() as f64;

            let (mut sampler, mut random) =
                (ClassSampler::new(items, &classes.rows, &counts.biases), stream(0, Purpose::Labels, 0));
            let fits = validation
                .chunks(self.supervised_params.batch)
                .map(|batch| candidate.fit(batch, &mut sampler, &mut random).log_likelihood);
            let likelihood: f64 = fits.sum();
            if likelihood < best.0 {
                break;
            }
            (*self, best) = (candidate, (likelihood, pass, counts.biases.clone()));
        }
        (best.1, Counts { biases: best.2, ..counts })
    }

    /// Sets the label biases and remembers the examples.
    fn adopt(&mut self, labelled: &[&Labelled], counts: &Counts, slope: f64, classes: &Classes, items: &dyn ItemList) {
        let by_row = label_counts(labelled.iter().copied(), items);
        let mut commonest = vec![0.0f32; classes.rows.len()];
        for (&count, &class) in by_row.iter().zip(&classes.of_row) {
            commonest[class as usize] = commonest[class as usize].max(count);
        }
        labelled.iter().for_each(|example| self.remember(example, items, |row| by_row[row as usize].into()));
        // Of the ids that share an embedding, the one that was a label most often comes first.
        let bias = |row: u32| {
            let (count, class) = (by_row[row as usize], classes.of_row[row as usize] as usize);
            (counts.biases[class] + ((count + 0.5) / (commonest[class] + 0.5)).ln()) * slope as f32
        };
        let mean_labels = counts.labels.iter().sum::<f32>() / classes.rows.len() as f32;
        let unseen = (counts.prior / (mean_labels + counts.prior)).ln() * slope as f32;
        self.sources.labels = LabelBiases::new(items, unseen, bias);
        let mean = self.blend.weights[ITEM_MEAN];
        for (&row, labels) in classes.rows.iter().zip(commonest).filter(|(_, labels)| *labels > 0.0) {
            let effect = Effect { evidence: 0.0, information: labels.into() }.about(-mean);
            self.sources.item_bias.effects.set(items.key(row).shared as usize, effect);
        }
        self.blend.for_offsets.clone_from(&self.blend.weights);
    }

    /// Of many labels it keeps those with the highest `rank`.
    fn remember(&mut self, example: &Labelled, items: &dyn ItemList, rank: impl Fn(u32) -> f64) {
        let mut rows = example.rows.clone();
        rows.sort_by(|&left, &right| rank(right).total_cmp(&rank(left)).then(left.cmp(&right)));
        rows.dedup();
        if let Some(probe) =
            Probe::new(&self.encode(&Situation::of(example.context)).scaled).filter(|_| !rows.is_empty())
        {
            self.sources.memory.cells.insert(&probe, &rows.iter().map(|&row| items.key(row).own).collect::<Vec<_>>());
        }
    }

    /// For each example, its forecast and the rows that could be the greedy one.
    fn contenders<'a>(&'a self, examples: &[&Labelled<'a>], items: &dyn ItemList) -> Vec<(Forecast<'a>, Vec<u32>)> {
        // The memory is asked whatever its weight, since that is what is being judged.
        let beliefs: Vec<_> = examples
            .iter()
            .map(|example| self.belief_from(self.forecast(Situation::of(example.context), true)))
            .collect();
        let gs: Vec<&[f32]> = beliefs.iter().map(|belief| &belief.g[..]).collect();
        let found = items.best(&|item| self.offset(item), &gs, self.supervised_params.contenders);
        let contenders = beliefs.into_iter().zip(found).filter_map(|(belief, mut rows)| {
            rows.extend(belief.nominees().into_iter().filter_map(|own| items.present_row(own)));
            Some((belief.forecast?, rows))
        });
        contenders.collect()
    }

    /// The sources are weighed by how they rank, and then scaled together: calibrating each on its own ranks worse.
    fn judge(mut self, held_out: &[&Labelled], items: &dyn ItemList) -> Verdict {
        self.blend.weights[MEMORY].fill(0.0);
        let (mut hits, mut memory, mut outcomes) = (-1.0, 0.0, Vec::new());
        let contenders = self.contenders(held_out, items);
        for weight in self.supervised_params.memory_slopes {
            let play = |((forecast, rows), example): (&(Forecast, Vec<u32>), &&Labelled)| {
                let recalled = |row| {
                    let recall =
                        forecast.prepared.memory.as_ref().and_then(|memory| memory.recall_of(&items.item(row)));
                    recall.map_or(0.0, |recall| weight * recall[1])
                };
                let (row, score) = best(rows, |row| forecast.score(items.item(row)) + recalled(row))?;
                Some((score, f64::from(example.rows.contains(&row))))
            };
            let tried: Vec<(f64, f64)> = contenders.iter().zip(held_out).filter_map(play).collect();
            let earned = tried.iter().map(|outcome| outcome.1).sum();
            if earned > hits {
                (hits, memory, outcomes) = (earned, weight, tried);
            }
        }
        let (count, trained) = (outcomes.len() as f64, self.blend.weights[LEVEL]);
        let mean = outcomes.iter().map(|outcome| outcome.0).sum::<f64>() / count.max(1.0);
        let start = Start { has_prior: false };
        self.blend = Blend::new(Blend::own_weights(start, false).into_iter().chain(Sources::weights(start)).collect());
        self.blend.weights[LEVEL] = self.score_for((hits + 0.5) / (count + 1.0));
        for (score, reward) in outcomes {
            let mut gradient = vec![0.0; self.blend.weights.len()];
            (gradient[LEVEL], gradient[BILINEAR]) = (1.0, score - mean);
            self.calibrate(&gradient, weigh(&self.blend.weights, &gradient), reward, 1.0);
        }
        let slope = self.blend.weights[BILINEAR].max(self.supervised_params.least_slope);
        Verdict { memory, slope, intercept: self.blend.weights[LEVEL] + slope * (trained - mean), hits }
    }

    /// One online step, for a learner that is shown every label.
    pub fn learn_labels(&mut self, labelled: &[Labelled], items: &dyn ItemList) {
        let labelled: Vec<&Labelled> = labelled.iter().collect();
        if self.blend.weights[SATURATION] < UNSATURATED {
            self.unsaturate();
        }
        let greedy = |((forecast, rows), example): ((Forecast, Vec<u32>), &&Labelled)| {
            let (row, _) = best(&rows, |row| forecast.score(items.item(row)))?;
            Some((forecast.assess(items.item(row)), f64::from(example.rows.contains(&row))))
        };
        let played: Vec<_> = self.contenders(&labelled, items).into_iter().zip(&labelled).filter_map(greedy).collect();
        let before = self.blend.weights.clone();
        for (assessment, reward) in played {
            self.calibrate(&assessment.gradient, assessment.score_under(&before, &self.blend.weights), reward, 1.0);
        }
        self.blend.weights[BILINEAR] = self.blend.weights[BILINEAR].max(self.supervised_params.least_slope);
        labelled.iter().for_each(|example| self.observe(example.context, &[]));
        self.count_labelled(labelled.len());
        self.blend.for_offsets.clone_from(&self.blend.weights);

        let classes = Classes::new(items, |item| self.offset(item) / self.scale() as f32);
        let examples = examples_of(&labelled, &classes);
        if examples.is_empty() {
            return;
        }
        let mut sampler = ClassSampler::new(items, &classes.rows, &classes.biases);
        let mut random = stream(0, Purpose::Labels, self.running.rounds);
        let fit = self.fit(&examples.iter().collect::<Vec<_>>(), &mut sampler, &mut random);
        self.ascend(
            &fit,
            self.supervised_params.skyline_rate
                / (1.0 + self.running.rounds as f32 / self.supervised_params.skyline_decay).sqrt(),
        );
        let mut labels = vec![0.0; classes.rows.len()];
        for example in &examples {
            example.classes.iter().for_each(|&class| labels[class as usize] += f64::from(example.label_weight()));
        }
        let (mean, prior) = (self.blend.weights[ITEM_MEAN], self.blend.weights[ITEM_VARIANCE].exp());
        let biases = &mut self.sources.item_bias;
        for ((&row, labels), expected) in classes.rows.iter().zip(labels).zip(sampler.expected) {
            // A Newton step for a count that is Poisson, with the curvature half way to where the step ends.
            let (bias, expected) = (biases.effects.get_mut(items.key(row).shared as usize), f64::from(expected));
            let curvature = (labels + expected) / 2.0;
            let step = Step::given((labels - expected) / (1.0 + bias.variance(prior) * curvature), curvature);
            *bias = bias.about(mean).after(prior, &step, biases.params.memory).about(-mean);
        }
        let rank = |row: u32| classes.biases[classes.of_row[row as usize] as usize].into();
        labelled.iter().for_each(|example| self.remember(example, items, rank));
    }
}

/// The first of the rows with the highest score, and that score.
fn best(rows: &[u32], score: impl Fn(u32) -> f64) -> Option<(u32, f64)> {
    rows.iter().rev().map(|&row| (row, score(row))).max_by(|left, right| left.1.total_cmp(&right.1))
}
