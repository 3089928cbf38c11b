//! The default recipe: Bayesian logistic regression with item and user effects, whose priors are learned.
//! `docs/reward.md` explains it.
//!
//! The score is a sum over [`sources`], in log odds. With x an item's standardised embedding:
//!
//! ```text
//! linear = x · (sum of the sources' directions)
//! score  = level + κ asinh(linear / κ) + sum of the sources' terms
//! ```
//!
//! The search sees the linear score, on its tangent, and each item's offset.

pub(crate) mod basis;
pub(crate) mod blend;
pub(crate) mod cells;
mod changes;
pub(crate) mod effect;
pub(crate) mod encoder;
pub(crate) mod forecast;
pub(crate) mod kalman;
mod leading;
mod outliers;
pub(crate) mod reembed;
pub(crate) mod rewards;
mod scaler;
mod sketch;
mod softmax;
pub(crate) mod source;
pub(crate) mod sources;
pub(crate) mod spread;
mod streaks;
mod supervised;
mod update;
mod weights;

use super::belief::Experience;
use super::labels::ItemList;
use super::{Blueprint, Loss, ModelKind};
use crate::item::Item;
use crate::link::Link;
use crate::params::params;
use crate::recent::Recent;
use basis::Basis;
use blend::Blend;
use encoder::Encoder;
use kalman::Kalman;
use outliers::Outliers;
use rewards::Rewards;
use serde::{Deserialize, Serialize};
use source::Start;
use sources::{LAYOUT, Sources, prior::Prior};
use spread::Spread;
use std::sync::Arc;
use streaks::Streaks;
use weights::EventWeights;

params! {
    /// With information n, an item has `1 / (1 + settling · n)` of the shared weights' variance left.
    tuned settling: f64 = 10.0,
    /// The running size of the linear score looks back about this many rewards.
    chosen linear_window: u64 = 500,
    /// Until this many rewards, the weights are too young to be worth moving when the contexts' centre moves.
    chosen unsettled_rounds: u64 = 256,
    /// The share of its first variance that the level has after the rewards' scale has changed.
    chosen level_after_rescaling: f64 = 0.01,
    /// Without a catalog, this many played embeddings show their scale before anything is learned.
    chosen warm_up: usize = 32,
    /// Renewing all offsets may cost this many rows for each reward.
    chosen offsets_per_reward: u64 = 256,
    /// The `learning_rate` that leaves the recipe as it is. It is that of the paper's recipe.
    derived usual_rate: f64 = 0.03,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Auto {
    pub params: Params,
    pub supervised_params: supervised::Params,
    pub softmax_params: softmax::Params,
    pub link: Link,
    pub encoder: Encoder,
    pub basis: Arc<Basis>,
    pub blend: Blend,
    pub sources: Sources,
    pub rewards: Rewards,
    pub running: Running,
    pub outliers: Outliers,
    pub streaks: Streaks,
    pub event_weights: EventWeights,
    /// The catalog's actions, and the distinct ones among them, when they were last counted.
    pub counted: (usize, usize),
    /// The first rewards of a model without a catalog. `None` once they have shown the embeddings' scale.
    pub waiting: Option<Vec<KeptReward>>,
}

/// Counts and averages that learning keeps up.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Running {
    /// The rewards and labelled examples learned.
    pub rounds: u64,
    /// The information in them, which is the clock that trends fade by.
    pub information: f64,
    /// The size of the linear score of the items shown.
    pub linear: f64,
    /// The round at which all offsets were last renewed.
    pub offsets_at: u64,
    /// The rewards that were capped, or counted for less than their weight.
    pub discounted: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct KeptReward {
    pub context: Vec<f32>,
    pub user: Option<u64>,
    pub embedding: Vec<f32>,
    pub slot: usize,
    pub reward: f64,
    /// The reward that it revises.
    #[serde(default)]
    pub earlier: Option<f64>,
    pub weight: f64,
}

impl Auto {
    pub fn new(blueprint: &Blueprint, items: Option<&dyn ItemList>) -> Self {
        let Blueprint { dim, context_dim, prior, linear_gaps, .. } = *blueprint;
        let link = if linear_gaps || blueprint.loss == Some(Loss::Square) { Link::Identity } else { Link::Sigmoid };
        let encoder = Encoder::new(dim + 1, context_dim, blueprint.kind == ModelKind::Deep, blueprint.seed);
        let prior = Prior::new(prior.map_or(&[], |prior| prior.as_slice()), dim);
        let basis = Basis::new(&[], dim, false, Default::default());
        let rate = blueprint.learning_rate.map_or(1.0, |rate| rate / Params::default().usual_rate);
        let filter = Kalman::new(&basis, context_dim, rate);
        let mut new = Self::of_parts(link, encoder, basis, filter, prior, Rewards::new(blueprint.reward_range));
        new.sources.user.users.0 = Recent::new(blueprint.max_users);
        new.sources.off = blueprint.without.to_vec();
        if blueprint.without.iter().any(|part| part == "learned_variances") {
            new.blend.fix_variances();
        }
        match items {
            Some(items) => new.follow_catalog(items.alive().len(), items, &[]),
            None => new.waiting = blueprint.has_embeddings.then(Vec::new),
        }
        new
    }

    /// A model that knows nothing beyond these parts.
    pub fn of_parts(
        link: Link,
        encoder: Encoder,
        basis: Basis,
        filter: Kalman,
        prior: Prior,
        rewards: Rewards,
    ) -> Self {
        let mut sources = Sources { prior, ..Sources::default() };
        let blend = Blend::new(Self::weights(&sources, link));
        (sources.bilinear.filter, sources.bilinear.earlier_weight) = (filter, blend.weights[LAYOUT.bilinear.start]);
        sources.user.spread = Spread::new(basis.dim());
        let (params, supervised_params, softmax_params, running, outliers, streaks, event_weights) = Default::default();
        let (basis, counted, waiting) = (Arc::new(basis), (0, 0), None);
        Self {
            params,
            supervised_params,
            softmax_params,
            link,
            encoder,
            basis,
            blend,
            sources,
            rewards,
            running,
            outliers,
            streaks,
            event_weights,
            counted,
            waiting,
        }
    }

    /// The name and hyperprior of each of the blend's weights.
    fn weights(sources: &Sources, link: Link) -> Vec<(String, blend::Hyperprior)> {
        let start = Start { has_prior: !matches!(sources.prior, Prior::None) };
        Blend::own_weights(start, link == Link::Sigmoid).into_iter().chain(Sources::weights(start)).collect()
    }

    /// After loading: puts the blend's weights in this release's order, and adds those of sources that are new.
    pub fn arrange(&mut self) {
        self.blend = self.blend.arranged(Self::weights(&self.sources, self.link));
    }

    /// Scores are log odds. The linear link is the sigmoid's tangent at 0, which has this slope.
    pub fn scale(&self) -> f64 {
        if self.link == Link::Sigmoid { 1.0 } else { 0.25 }
    }

    fn for_link(&self, score: f64) -> f64 {
        if self.link == Link::Sigmoid { score } else { 0.5 + self.scale() * score }
    }

    fn score_for(&self, mean: f64) -> f64 {
        if self.link == Link::Sigmoid { (mean / (1.0 - mean)).ln() } else { (mean - 0.5) / self.scale() }
    }

    /// The predicted target, and its derivative by the score.
    fn respond(&self, score: f64) -> (f64, f64) {
        let mean = self.link.apply(self.for_link(score.clamp(-30.0, 30.0)));
        (mean, if self.link == Link::Sigmoid { mean * (1.0 - mean) } else { self.scale() })
    }

    pub fn offset(&self, item: &Item) -> f32 {
        (self.sources.offset(item, &self.blend.for_offsets) * self.scale()) as f32
    }

    pub fn experience(&self) -> Experience {
        Experience::Posterior {
            rounds: self.running.rounds as f64,
            items: self.counted.1 as f64,
            mean_reward: self.rewards.rate(),
            noise: self.rewards.noise(),
            uncertainty: self.sources.bilinear.filter.uncertainty(&self.basis),
        }
    }
}
