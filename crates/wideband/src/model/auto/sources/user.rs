//! What is known of each user: a bias, and a taste over the embeddings.

use crate::item::Item;
use crate::kernel::dense::{dot, exp64};
use crate::model::auto::basis::Basis;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::{Effect, Observation, Step, Taste, left};
use crate::model::auto::reembed::Transfer;
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::model::auto::spread::Spread;
use crate::packed::Packed;
use crate::params::params;
use crate::recent::Recent;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The logs of the prior variances. The taste's is that of all its coordinates together.
const BIAS: usize = 0;
const TASTE: usize = 1;

params! {
    /// A user's effects forget old rewards once they hold about this much information.
    tuned memory: f64 = 50.0,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct User {
    pub bias: Effect,
    pub taste: Taste,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct UserEffects {
    pub params: Params,
    pub users: Users,
    pub spread: Spread,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "SavedUsers", into = "SavedUsers")]
pub(crate) struct Users(pub Recent<Arc<User>>);

/// By column, the longest unseen first.
#[derive(Default, Serialize, Deserialize)]
struct SavedUsers {
    most: usize,
    keys: Packed<u64>,
    /// The evidence and information of the bias, and the information of the taste.
    numbers: Packed<[f64; 3]>,
    tastes: Packed<f32>,
}

impl From<Users> for SavedUsers {
    fn from(Users(users): Users) -> Self {
        let mut saved = Self { most: users.most(), ..Self::default() };
        for (key, user) in users.iter() {
            saved.keys.0.push(key);
            saved.numbers.0.push([user.bias.evidence, user.bias.information, user.taste.information]);
            saved.tastes.0.extend_from_slice(&user.taste.evidence);
        }
        saved
    }
}

impl From<SavedUsers> for Users {
    fn from(SavedUsers { most, keys, numbers, tastes }: SavedUsers) -> Self {
        let (mut users, dim) = (Recent::new(most), tastes.0.len() / keys.0.len().max(1));
        for ((key, numbers), taste) in keys.0.into_iter().zip(numbers.0).zip(tastes.0.chunks(dim.max(1))) {
            let bias = Effect { evidence: numbers[0], information: numbers[1] };
            users.insert(
                key,
                Arc::new(User { bias, taste: Taste { evidence: taste.to_vec(), information: numbers[2] } }),
            );
        }
        Self(users)
    }
}

pub(crate) struct Prepared {
    key: u64,
    /// `None` for a user who is new. Learning changes it, and stores it at the end of the event.
    user: Option<Arc<User>>,
    bias: f64,
    /// The taste's posterior mean is `scale` times `direction`, and it has this share of its prior variance left.
    direction: Vec<f32>,
    scale: f64,
    left: f64,
    /// The shown item's squared length, with each coordinate counted by its spread.
    square: f64,
}

impl Prepared {
    pub fn is_known(&self) -> bool {
        self.user.is_some()
    }
}

fn taste_prior(weights: &[f64], dim: usize) -> f64 {
    exp64(weights[TASTE]) / dim as f64
}

impl User {
    fn new(dim: usize) -> Arc<Self> {
        Arc::new(Self { bias: Effect::default(), taste: Taste::new(dim) })
    }
}

impl UserEffects {
    /// Moves this request's copy of the taste as clicks on items with these coordinates will, once they are learned.
    /// `step` is a click's, given how far the earlier ones have raised its score, and the variance of that score.
    pub fn anticipate(
        &self,
        prepared: &mut Prepared,
        clicks: impl Iterator<Item = Vec<f32>>,
        (slope, weights): (f64, &[f64]),
        step: impl Fn(f64, f64) -> Step,
    ) {
        let learned = prepared.user.clone();
        for coordinates in clicks {
            let (dim, square) = (coordinates.len(), self.spread.square(&coordinates));
            let (prior, spread_out) = (taste_prior(weights, dim), self.spread.apply(&coordinates));
            let taste = &mut Arc::make_mut(prepared.user.get_or_insert_with(|| User::new(dim))).taste;
            let before = learned.as_ref().map_or(0.0, |user| user.taste.mean(prior, &spread_out));
            let raised = slope * (taste.mean(prior, &spread_out) - before);
            let step = step(raised, taste.variance(prior) * slope * slope * square);
            let seen = Observation { features: &coordinates, slope, square, share: 1.0 / dim as f64 };
            taste.learn(prior, seen, &step, self.params.memory);
            (prepared.direction, prepared.scale) = (self.spread.apply(&taste.evidence), taste.variance(prior));
        }
    }
}

impl Source for UserEffects {
    const WEIGHTS: &'static [&'static str] = &["bias_variance", "taste_variance"];
    type Prepared = Prepared;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        vec![Hyperprior::log_variance(0.3, 0.003, 4.0), Hyperprior::log_variance(1.0, 0.003, 300.0)]
    }

    fn prepare(&self, query: &Query, weights: &[f64]) -> Option<Prepared> {
        let key = query.situation.user?;
        let new = Prepared { key, user: None, bias: 0.0, direction: Vec::new(), scale: 0.0, left: 1.0, square: 0.0 };
        let Some(user) = self.users.0.get(key) else { return Some(new) };
        let prior = taste_prior(weights, query.basis.dim());
        Some(Prepared {
            user: Some(user.clone()),
            bias: user.bias.mean(exp64(weights[BIAS])),
            direction: self.spread.apply(&user.taste.evidence),
            scale: user.taste.variance(prior),
            left: left(prior, user.taste.information),
            ..new
        })
    }

    fn direction<'p>(prepared: &'p Prepared, _: &[f64]) -> Option<(f64, &'p [f32])> {
        prepared.user.as_ref().map(|_| (prepared.scale, &prepared.direction[..]))
    }

    #[inline]
    fn term(&self, prepared: &Prepared, _: &Query, _: &Item, _: &[f64]) -> Term {
        Term::exact(prepared.bias)
    }

    fn gradient(&self, prepared: &Prepared, _: &Query, at: Located, weights: &[f64], out: &mut [f64]) {
        if let Some(user) = &prepared.user {
            out[BIAS] = user.bias.by_log_prior(exp64(weights[BIAS]));
            let taste = prepared.scale * f64::from(dot(&prepared.direction, at.coordinates));
            out[TASTE] = at.linear_slope * taste * prepared.left;
        }
    }

    fn variance(&self, prepared: &mut Prepared, outcome: &Outcome, weights: &[f64]) -> f64 {
        let Located { coordinates, linear_slope, .. } = outcome.shown;
        let User { bias, taste } = &**prepared.user.get_or_insert_with(|| User::new(coordinates.len()));
        prepared.square = self.spread.square(coordinates);
        bias.variance(exp64(weights[BIAS]))
            + taste.variance(taste_prior(weights, coordinates.len())) * linear_slope * linear_slope * prepared.square
    }

    fn learn(&mut self, prepared: &mut Prepared, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        let Located { coordinates, linear_slope: slope, .. } = outcome.shown;
        let factor = (slope * prepared.scale * prepared.left) as f32;
        let by_log_spread = prepared.direction.iter().zip(coordinates).map(|(value, own)| value * own * factor);
        self.spread.learn(&by_log_spread.collect::<Vec<_>>(), outcome.slope, outcome.curvature);

        let Some(User { bias, taste }) = prepared.user.as_mut().map(Arc::make_mut) else { return 0.0 };
        let (dim, bias_prior) = (coordinates.len(), exp64(weights[BIAS]));
        let moved = bias.variance(bias_prior) * step.gain;
        *bias = bias.after(bias_prior, step, self.params.memory);
        let seen = Observation { features: coordinates, slope, square: prepared.square, share: 1.0 / dim as f64 };
        taste.learn(taste_prior(weights, dim), seen, step, self.params.memory);
        moved
    }

    fn finish(&mut self, Prepared { key, user, .. }: Prepared, _: &Basis) {
        user.into_iter().for_each(|user| _ = self.users.0.insert(key, user));
    }

    fn reembed(&mut self, transfer: &Transfer, weights: &[f64]) {
        let [old, new] = [self.spread.factors.len(), transfer.basis.dim()].map(|dim| taste_prior(weights, dim));
        let mut users = Recent::new(self.users.0.most());
        for (key, user) in self.users.0.iter() {
            let mut evidence = transfer.coordinate_weights(&self.spread.apply(&user.taste.evidence));
            let factor = (user.taste.variance(old) / user.taste.variance(new)) as f32;
            evidence.iter_mut().for_each(|value| *value *= factor);
            users.insert(key, Arc::new(User { bias: user.bias, taste: Taste { evidence, ..user.taste } }));
        }
        (self.users, self.spread) = (Users(users), Spread::new(transfer.basis.dim()));
    }
}
