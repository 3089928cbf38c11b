//! Learning from labels: a start that stops before it overfits, and the skyline's online steps.

use super::blend::{BILINEAR, Blend, INTERCEPT, PRIOR, Sources, weigh};
use super::optimism::{Optimism, Record};
use super::sketch::Probe;
use super::softmax::{Example, Field};
use super::{Assessment, Auto};
use crate::catalog::{live::LiveCatalog, query::Query, scan::scan};
use crate::kernel::dense::add_scaled;
use crate::model::Lesson;
use crate::model::labels::{Classes, Labelled};
use crate::random::{Purpose, stream};
use rand::seq::SliceRandom;

const BATCH: usize = 64;
/// A pass is like a prior of this variance on the scores.
const RATE: f32 = 1.0;
const MOST_PASSES: usize = 16;
/// One example in this many is held out, up to a limit.
const HELD_OUT: (usize, usize) = (8, 4096);
/// The slopes that are tried for the memory's curve.
const MEMORY_WEIGHTS: [f64; 4] = [0.0, 7.0, 14.0, 28.0];
/// How many played successes an example counts as, when it comes to slowing later steps.
const LABEL_INFORMATION: f64 = 15.0;
/// The skyline's step starts at this, and has fallen by a factor of √2 after so many rounds.
const SKYLINE_RATE: f32 = 3.0;
const SKYLINE_DECAY: f32 = 2000.0;

/// The labels of each class, and the bias that they earn it.
struct Counts {
    labels: Vec<f32>,
    /// How many labels the belief that a class is as the model says is worth.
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
    temper: f64,
    intercept: f64,
    hits: f64,
}

fn examples_of<'a>(labelled: &[&Labelled<'a>], classes: &Classes) -> Vec<Example<'a>> {
    let example = |labelled: &&Labelled<'a>| Example { context: labelled.context, classes: classes.labels(labelled) };
    labelled.iter().map(example).filter(|example| !example.classes.is_empty()).collect()
}

impl Auto {
    pub fn start_from(&mut self, labelled: &[Labelled], catalog: &mut LiveCatalog) {
        // Labels often come sorted.
        let mut order: Vec<&Labelled> = labelled.iter().collect();
        order.shuffle(&mut stream(0, Purpose::Shuffle, 1));
        order.iter().for_each(|example| self.observe(example.context));
        let (held_out, kept) = order.split_at((order.len() / HELD_OUT.0).min(HELD_OUT.1));
        let classes = Classes::new(catalog);
        let [held_out_examples, kept_examples] = [held_out, kept].map(|part| examples_of(part, &classes));
        let all: Vec<&Example> = kept_examples.iter().chain(&held_out_examples).collect();
        let (training, validation) = all.split_at(kept_examples.len());
        if all.is_empty() {
            return;
        }
        self.bilinear.shrink(self.blend.weights[BILINEAR] as f32);
        self.blend.weights[BILINEAR] = 1.0;
        self.labelled += labelled.len();

        // A trial on most of the examples finds the number of passes, and on the rest how far to trust each source.
        let (mut passes, mut verdict) = (1, None);
        if !training.is_empty() && !validation.is_empty() {
            let mut trial = self.clone();
            let counts;
            (passes, counts) = trial.train(training, validation, MOST_PASSES, &classes, catalog);
            trial.adopt(kept, &counts, 1.0, &classes, catalog);
            verdict = Some(trial.judge(held_out, catalog));
        }
        let (_, counts) = self.train(&all, &[], passes, &classes, catalog);
        self.adopt(&order, &counts, verdict.as_ref().map_or(1.0, |verdict| verdict.temper), &classes, catalog);
        if let Some(Verdict { memory, temper, intercept, hits }) = verdict {
            self.bilinear.shrink(temper as f32);
            self.blend.set_memory(memory * temper);
            self.blend.weights[PRIOR] *= temper;
            self.blend.weights[INTERCEPT] = intercept;
            self.blend.tighten(1.0 / (1.0 + hits));
        }
        for example in &all {
            let embedding = catalog.table.row(classes.rows[example.classes[0] as usize]);
            let action: Vec<f32> = self.basis.coordinates(embedding).chain([0.0]).collect();
            self.bilinear.tighten(&self.bilinear.step(&action, &[]), LABEL_INFORMATION);
        }
    }

    /// Makes up to `most` passes, and keeps the one that does best on `validation`, or else the last.
    fn train(
        &mut self,
        training: &[&Example],
        validation: &[&Example],
        most: usize,
        classes: &Classes,
        catalog: &LiveCatalog,
    ) -> (usize, Counts) {
        let (mut counts, mut order) = (Counts::new(training, classes.rows.len()), training.to_vec());
        let (mut walker, mut best) = (self.clone(), (f64::NEG_INFINITY, 0, Vec::new()));
        let (batches, labels) =
            (training.len().div_ceil(BATCH), training.iter().map(|example| example.classes.len()).sum::<usize>());
        for pass in 1..=most {
            let mut random = stream(0, Purpose::Labels, pass as u64);
            order.shuffle(&mut random);
            let mut field = Field::new(&catalog.table, &classes.rows, &counts.biases);
            let (mut average, mut log_totals) = (vec![0.0; self.bilinear.weights.len()], 0.0);
            for (batch, number) in order.chunks(BATCH).zip(0..) {
                let fit = walker.fit(batch, &mut field, &mut random);
                walker.ascend(&fit, RATE);
                log_totals += fit.log_totals;
                // The average over the second half of the pass has less noise than its end.
                if number >= batches / 2 {
                    add_scaled(&mut average, 1.0 / (batches - batches / 2) as f32, &walker.bilinear.weights);
                }
            }
            let expected = field.expected;
            counts.refit(&expected);
            let mut candidate = walker.clone();
            candidate.bilinear.weights = average;
            candidate.blend.weights[INTERCEPT] =
                (labels as f64 / training.len() as f64).ln() - log_totals / training.len() as f64;

            let (mut field, mut random) =
                (Field::new(&catalog.table, &classes.rows, &counts.biases), stream(0, Purpose::Labels, 0));
            let fits =
                validation.chunks(BATCH).map(|batch| candidate.fit(batch, &mut field, &mut random).log_likelihood);
            let likelihood: f64 = fits.sum();
            if likelihood < best.0 {
                break;
            }
            (*self, best) = (candidate, (likelihood, pass, counts.biases.clone()));
        }
        (best.1, Counts { biases: best.2, ..counts })
    }

    /// Freezes the biases and remembers the examples.
    fn adopt(
        &mut self,
        labelled: &[&Labelled],
        counts: &Counts,
        temper: f64,
        classes: &Classes,
        catalog: &mut LiveCatalog,
    ) {
        let mut by_row = vec![0.0f32; catalog.table.rows()];
        labelled.iter().flat_map(|example| &example.rows).for_each(|&row| by_row[row as usize] += 1.0);
        let mut commonest = vec![0.0f32; classes.rows.len()];
        for (&count, &class) in by_row.iter().zip(&classes.of_row) {
            commonest[class as usize] = commonest[class as usize].max(count);
        }
        labelled.iter().for_each(|example| self.remember(example, |row| by_row[row as usize]));
        // Of the ids that share an embedding, the one that was a label most often comes first.
        let bias = |(count, &class): (&f32, &u32)| {
            (counts.biases[class as usize] + ((count + 0.5) / (commonest[class as usize] + 0.5)).ln())
                * (temper * self.scale()) as f32
        };
        let mean_labels = counts.labels.iter().sum::<f32>() / classes.rows.len() as f32;
        let newcomer = (counts.prior / (mean_labels + counts.prior)).ln() * (temper * self.scale()) as f32;
        catalog.biases.freeze(&catalog.table, by_row.iter().zip(&classes.of_row).map(bias).collect(), newcomer);
        for (&row, labels) in classes.rows.iter().zip(commonest).filter(|(_, labels)| *labels > 0.0) {
            self.optimism.store(catalog, row, Record { labels: labels.into(), ..Record::default() });
        }
    }

    /// Of many labels it keeps the commonest.
    fn remember(&mut self, example: &Labelled, count: impl Fn(u32) -> f32) {
        let mut rows = example.rows.clone();
        rows.sort_by(|&left, &right| count(right).total_cmp(&count(left)).then(left.cmp(&right)));
        rows.dedup();
        if let Some(probe) = Probe::new(&self.encoder.encode(example.context).scaled).filter(|_| !rows.is_empty()) {
            self.memory.insert(&probe, &rows);
        }
    }

    /// The greedy action in an example that was not trained on, and its reward.
    fn rehearse(&self, example: &Labelled, catalog: &LiveCatalog) -> Option<(Assessment, f64)> {
        let (table, g) = (&catalog.table, self.predict(example.context, Some(catalog)).g);
        let query = Query::new(table, &catalog.biases, table.alive(), &g, 1).ok()?;
        let row = scan(table, &[query], false)[0].top.first()?.index;
        let reward = f64::from(example.rows.contains(&row));
        let lesson = Lesson { context: example.context, embedding: table.row(row), reward, row: Some(row) };
        Some((self.assess(&lesson, Some(catalog)), reward))
    }

    /// The sources are weighed by how they rank, and then scaled together: calibrating each on its own ranks worse.
    fn judge(mut self, held_out: &[&Labelled], catalog: &LiveCatalog) -> Verdict {
        let (mut hits, mut memory, mut outcomes) = (-1.0, 0.0, Vec::new());
        for weight in MEMORY_WEIGHTS {
            self.blend.set_memory(weight);
            let rehearsals = held_out.iter().filter_map(|example| self.rehearse(example, catalog));
            let tried: Vec<(f64, f64)> = rehearsals.map(|(assessment, reward)| (assessment.score, reward)).collect();
            let earned = tried.iter().map(|outcome| outcome.1).sum();
            if earned > hits {
                (hits, memory, outcomes) = (earned, weight, tried);
            }
        }
        let (count, trained) = (outcomes.len() as f64, self.blend.weights[INTERCEPT]);
        let mean = outcomes.iter().map(|outcome| outcome.0).sum::<f64>() / count.max(1.0);
        self.blend = Blend::new();
        self.blend.weights[INTERCEPT] = self.score_for((hits + 0.5) / (count + 1.0));
        for (score, reward) in outcomes {
            let mut sources = Sources::default();
            (sources[INTERCEPT], sources[BILINEAR]) = (1.0, score - mean);
            self.calibrate(&sources, weigh(&self.blend.weights, &sources), reward, 1.0);
        }
        let temper = self.blend.weights[BILINEAR];
        Verdict { memory, temper, intercept: self.blend.weights[INTERCEPT] + temper * (trained - mean), hits }
    }

    /// One online step, for a learner that is shown every label and so has nothing to discover.
    pub fn learn_labels(&mut self, labelled: &[Labelled], catalog: &mut LiveCatalog) {
        self.optimism = Optimism::new(self.scale());
        for example in labelled {
            if let Some((Assessment { sources, score, .. }, reward)) = self.rehearse(example, catalog) {
                self.calibrate(&sources, score, reward, 1.0);
            }
            self.observe(example.context);
            self.rewards.rounds += 1.0;
        }
        let mut classes = Classes::new(catalog);
        classes.biases.iter_mut().for_each(|bias| *bias /= self.scale() as f32);
        let examples = examples_of(&labelled.iter().collect::<Vec<_>>(), &classes);
        if examples.is_empty() {
            return;
        }
        let mut field = Field::new(&catalog.table, &classes.rows, &classes.biases);
        let mut random = stream(0, Purpose::Labels, self.rewards.rounds as u64);
        let fit = self.fit(&examples.iter().collect::<Vec<_>>(), &mut field, &mut random);
        self.ascend(&fit, SKYLINE_RATE / (1.0 + self.rewards.rounds as f32 / SKYLINE_DECAY).sqrt());
        let (expected, mut labels) = (field.expected, vec![0.0; classes.rows.len()]);
        for example in &examples {
            example.classes.iter().for_each(|&class| labels[class as usize] += example.label_weight());
        }
        for ((&row, labels), expected) in
            classes.rows.iter().zip(labels).zip(expected).filter(|(_, expected)| *expected > 0.0)
        {
            let mut record = Record::of(catalog, row);
            record.add(labels.into(), expected.into());
            self.optimism.store(catalog, row, record);
        }
        labelled.iter().for_each(|example| self.remember(example, |row| Record::of(catalog, row).successes as f32));
    }
}
