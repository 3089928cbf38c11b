//! The default recipe: a learner and an exploration schedule that need no tuning. `docs/reward.md` has the method.
//!
//! An action's log odds are a learned blend of a bilinear score, the prior and a memory of contexts that paid, plus
//! its bias. Each source is linear in the embedding, so together they are one g.

mod basis;
mod bilinear;
mod blend;
mod changes;
mod encoder;
mod forecast;
mod memory;
mod optimism;
mod rewards;
mod scaler;
mod sketch;
mod softmax;
mod supervised;

use super::{Blueprint, Lesson, Prediction};
use crate::catalog::live::LiveCatalog;
use crate::policy::{Gamma, Link};
use crate::{Loss, ModelKind};
use basis::Basis;
use bilinear::Bilinear;
use blend::{Blend, INTERCEPT, MEMORY, Sources, weigh};
use encoder::Encoder;
use forecast::Forecast;
use memory::Memory;
use optimism::{Optimism, Record};
use rewards::Rewards;
use serde::{Deserialize, Serialize};

/// The learning rate that leaves the recipe as it is.
const USUAL_RATE: f64 = 0.03;
/// How much a model that knows nothing holds back the spanner's exploring, for each dimension.
const RESTRAINT: f64 = 0.25;
/// For gaps, each unit of restraint adds this to the standard deviation of the scores.
const STEEPNESS: f64 = 0.5;
/// And this many times as much while all rewards have been equal, when being near the best says nothing.
const BLIND_STEEPNESS: f64 = 16.0;
const LEAST_SPREAD: f64 = 1e-6;
/// Without a catalog, this many played embeddings show their scale before anything is learned.
const WARM_UP: usize = 32;
/// The share of their prior variance that the bilinear weights regain whenever the context's scaling is renewed.
const DRIFT: f64 = 1e-4;
/// What residual layers add to that, since their output keeps changing, if every round pays.
const DEEP_DRIFT: f64 = 0.15;
/// The share of the memory's score that the bilinear weights are left to explain, lest it starve them of lessons.
const UNEXPLAINED: f64 = 0.5;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Auto {
    link: Link,
    encoder: Encoder,
    basis: Basis,
    bilinear: Bilinear,
    /// Empty if there is none.
    #[serde(with = "crate::store::packed")]
    prior: Vec<f32>,
    memory: Memory,
    blend: Blend,
    optimism: Optimism,
    rewards: Rewards,
    /// The catalog's actions, and the distinct ones among them, when they were last counted.
    counted: (usize, usize),
    /// `None` once the warm-up is over.
    waiting: Option<Vec<KeptLesson>>,
    /// The examples of supervised starts.
    labelled: usize,
}

/// A context, an embedding and a reward.
type KeptLesson = (Vec<f32>, Vec<f32>, f64);

/// One action in one context.
struct Assessment {
    forecast: Forecast,
    /// Its coordinates, and then 1.
    action: Vec<f32>,
    sources: Sources,
    score: f64,
}

/// Scores are log odds. The linear link is the sigmoid's tangent at 0, which has this slope.
fn scale_of(link: Link) -> f64 {
    if link == Link::Sigmoid { 1.0 } else { 0.25 }
}

impl Auto {
    pub fn new(blueprint: &Blueprint, catalog: Option<&mut LiveCatalog>) -> Self {
        let Blueprint { settings, dim, context_dim, prior, linear_gaps } = *blueprint;
        let basis = Basis::new(&[], dim, false);
        let link = if linear_gaps || settings.loss == Some(Loss::Square) { Link::Identity } else { Link::Sigmoid };
        let mut new = Self {
            link,
            encoder: Encoder::new(dim + 1, context_dim, settings.model == ModelKind::Deep, settings.seed),
            bilinear: Bilinear::new(&basis, context_dim, settings.learning_rate.map_or(1.0, |rate| rate / USUAL_RATE)),
            basis,
            prior: prior.map(|prior| prior.as_slice().to_vec()).unwrap_or_default(),
            memory: Memory::default(),
            blend: Blend::new(),
            optimism: Optimism::new(scale_of(link)),
            rewards: Rewards::new(),
            counted: (0, 0),
            waiting: catalog.is_none().then(Vec::new),
            labelled: 0,
        };
        if let Some(catalog) = catalog {
            new.follow_growth(catalog);
        }
        new
    }

    pub fn link(&self) -> Link {
        self.link
    }

    /// The share of the stated reward range that predictions from 0 to 1 cover.
    pub fn reward_span(&self) -> f64 {
        self.rewards.span()
    }

    fn scale(&self) -> f64 {
        scale_of(self.link)
    }

    fn for_link(&self, score: f64) -> f64 {
        if self.link == Link::Sigmoid { score } else { 0.5 + self.scale() * score }
    }

    fn score_for(&self, mean: f64) -> f64 {
        if self.link == Link::Sigmoid { (mean / (1.0 - mean)).ln() } else { (mean - 0.5) / self.scale() }
    }

    /// The predicted reward, and its derivative by the score.
    fn respond(&self, score: f64) -> (f64, f64) {
        let mean = self.link.apply(self.for_link(score.clamp(-30.0, 30.0)));
        (mean, if self.link == Link::Sigmoid { mean * (1.0 - mean) } else { self.scale() })
    }

    pub fn predict(&self, context: &[f32], catalog: Option<&LiveCatalog>) -> Prediction {
        let forecast = self.forecast(context, catalog);
        let (g, centring) = self.basis.to_embeddings(&forecast.weights(&self.blend.weights), self.scale());
        let shared = self.blend.weights[INTERCEPT] + forecast.shared + self.optimism.full_bonus();
        Prediction { g, intercept: self.for_link(shared) + centring }
    }

    /// While the model is unsure the bonus explores, and more aptly than a spanner does.
    fn restraint(&self) -> f64 {
        1.0 + RESTRAINT * self.basis.dim() as f64 * self.bilinear.uncertainty(&self.basis).sqrt()
    }

    /// An unsure model's scores lie close together, and each action near the best costs the spanner a check.
    pub fn steepness(&self, g: &[f32]) -> f64 {
        let knows_nothing = !self.rewards.have_varied() && self.labelled == 0 && self.prior.is_empty();
        let spread = self.basis.spread(g).max(LEAST_SPREAD) / if knows_nothing { BLIND_STEEPNESS } else { 1.0 };
        if self.link == Link::Sigmoid { 1.0 + STEEPNESS * (self.restraint() - 1.0) / spread } else { 1.0 }
    }

    /// The theorems' rates, with the rounds so far as the horizon and the noise as the unit of gaps.
    pub fn exploration(&self) -> (Gamma, f64) {
        let rounds = self.rewards.rounds + self.labelled as f64 + 1.0;
        let sharpness = self.restraint() * rounds.sqrt() / self.rewards.noise();
        (Gamma::Sharpness(sharpness), 1.0 / rounds.cbrt())
    }

    pub fn learn(&mut self, lesson: &Lesson, mut catalog: Option<&mut LiveCatalog>) {
        if self.waiting.is_some() {
            return self.warm_up(lesson);
        }
        self.observe(lesson.context);
        let target = self.rewards.observe(lesson.reward);
        let Assessment { forecast, action, sources, mut score } = self.assess(lesson, catalog.as_deref());
        let weight = 1.0 / self.rewards.unit();
        if self.rewards.have_varied() || self.labelled > 0 {
            self.calibrate(&sources, score, target, weight);
        } else {
            // Equal rewards say nothing but their level.
            let level = self.score_for(self.rewards.rate());
            self.blend.weights[INTERCEPT] += level - score;
            score = level;
        }
        let (predicted, slope) = self.respond(score);

        let step = self.bilinear.step(&action, forecast.encoded.features());
        let start = score - UNEXPLAINED * weigh(&self.blend.weights[MEMORY], &sources[MEMORY]);
        let size = self.step_size(start, step.reach, target, weight);
        let ascent = action.iter().map(|value| value * (weight * (target - predicted)) as f32);
        self.encoder.learn(&forecast.encoded, ascent, &self.bilinear.weights);
        self.bilinear.take(&step, size, weight * slope);

        if let (Some(catalog), Some(row)) = (catalog.as_deref_mut(), lesson.row) {
            let (mut record, expected) = (Record::of(catalog, row), weight * predicted.clamp(0.0, 1.0));
            record.add(weight * target, expected);
            self.optimism.store(catalog, row, record);
            self.optimism.follow(catalog, self.counted.1, self.bilinear.uncertainty(&self.basis));
            let paid = weight * target > 0.999;
            self.memory.review(&forecast.neighbours, row, (!paid).then_some(expected.min(1.0) as f32));
            if let Some(probe) = forecast.probe.as_ref().filter(|_| paid) {
                self.memory.insert(probe, &[row]);
            }
        }
        if self.rewards.compare(target, predicted) {
            self.start_over(catalog);
        }
    }

    fn warm_up(&mut self, lesson: &Lesson) {
        let mut waiting = self.waiting.take().unwrap_or_default();
        waiting.push((lesson.context.to_vec(), lesson.embedding.to_vec(), lesson.reward));
        if waiting.len() < WARM_UP {
            self.waiting = Some(waiting);
            return;
        }
        let embeddings: Vec<&[f32]> = waiting.iter().map(|(_, embedding, _)| &embedding[..]).collect();
        self.rebase(Basis::new(&embeddings, self.basis.dim(), false));
        for (context, embedding, reward) in &waiting {
            self.learn(&Lesson { context, embedding, reward: *reward, row: None }, None);
        }
    }

    fn observe(&mut self, context: &[f32]) {
        if self.encoder.observe(context) {
            let moving = if self.encoder.is_deep() { DEEP_DRIFT * self.rewards.rate() } else { 0.0 };
            self.bilinear.loosen(&self.basis, DRIFT + moving);
            self.bilinear.set_shares(self.encoder.shares());
        }
    }

    fn assess(&self, lesson: &Lesson, catalog: Option<&LiveCatalog>) -> Assessment {
        let forecast = self.forecast(lesson.context, catalog);
        let action: Vec<f32> = self.basis.coordinates(lesson.embedding).chain([1.0]).collect();
        let sources = forecast.sources(&action[..self.basis.dim()]);
        let bias = |(catalog, row): (&LiveCatalog, u32)| {
            f64::from(catalog.biases.frozen(row)) / self.scale() + Record::of(catalog, row).bias()
        };
        let score = weigh(&self.blend.weights, &sources) + forecast.shared + catalog.zip(lesson.row).map_or(0.0, bias);
        Assessment { forecast, action, sources, score }
    }

    fn calibrate(&mut self, sources: &Sources, score: f64, target: f64, weight: f64) {
        let (predicted, slope) = self.respond(score);
        let error = target - predicted;
        // The sigmoid is flat where it is surest, so a surprise there must bring its own curvature.
        let curvature = if self.link == Link::Sigmoid { slope.max((slope + error * error) / 2.0) } else { slope };
        self.blend.learn(sources, weight * error, weight * curvature);
    }

    /// The size that equals the weighted error left after the step, so that no step overshoots.
    fn step_size(&self, score: f64, reach: f64, target: f64, weight: f64) -> f64 {
        let error = |size: f64| weight * (target - self.respond(score + reach * size).0);
        let first = error(0.0);
        // No single reward moves a score further than this, which also bounds the search.
        let (mut short, mut long) = (0.0, first / (reach * first.abs() / 16.0).max(1.0));
        for _ in 0..10 {
            let middle = (short + long) / 2.0;
            *(if (error(middle) - middle) * first > 0.0 { &mut short } else { &mut long }) = middle;
        }
        (short + long) / 2.0
    }
}
