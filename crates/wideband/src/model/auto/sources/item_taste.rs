//! The contexts that suit each item: a vector of effects over the context's features, from its first reward on.

use crate::item::{Item, KeyChange};
use crate::kernel::dense::{dot, exp64};
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::{Observation, Step, Taste, left};
use crate::model::auto::reembed::{Contexts, Transfer};
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::paged::Paged;
use crate::params::params;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

params! {
    /// A taste forgets old rewards once it holds about this much information.
    chosen memory: f64 = 1000.0,
    /// The most numbers that all tastes may hold together.
    chosen budget: usize = 1 << 26,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ItemTaste {
    pub params: Params,
    /// By shared key.
    pub tastes: Paged<Option<Arc<Taste>>, 256>,
    /// How many items have one.
    pub count: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Prepared {
    prior: f64,
    /// The features' squared length.
    square: f64,
}

impl ItemTaste {
    #[inline]
    fn of(&self, item: &Item) -> Option<&Taste> {
        self.tastes.get(item.key?.shared as usize)?.as_deref()
    }
}

impl Source for ItemTaste {
    const WEIGHTS: &'static [&'static str] = &["variance"];
    type Prepared = Prepared;

    fn hyperpriors(start: Start) -> Vec<Hyperprior> {
        vec![Hyperprior::log_variance(start.either(0.15, 0.1), 0.003, 30.0)]
    }

    fn prepare(&self, query: &Query, weights: &[f64]) -> Option<Prepared> {
        let features = query.encoded.features();
        Some(Prepared { prior: exp64(weights[0]), square: dot(features, features).into() })
    }

    #[inline]
    fn term(&self, &Prepared { prior, square }: &Prepared, query: &Query, item: &Item, _: &[f64]) -> Term {
        let mean = self.of(item).map_or(0.0, |taste| taste.mean(prior, query.encoded.features()));
        Term { prior_variance: prior * square, ..Term::exact(mean) }
    }

    fn gradient(&self, &Prepared { prior, .. }: &Prepared, query: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        if let Some(taste) = self.of(at.item) {
            out[0] = taste.mean(prior, query.encoded.features()) * left(prior, taste.information);
        }
    }

    fn variance(&self, prepared: &mut Prepared, outcome: &Outcome, weights: &[f64]) -> f64 {
        let (item, prior) = (outcome.shown.item, exp64(weights[0]));
        item.key.map_or(0.0, |_| prepared.square * self.of(item).map_or(prior, |taste| taste.variance(prior)))
    }

    fn learn(&mut self, prepared: &mut Prepared, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        let (item, encoded, square) = (outcome.shown.item, outcome.query.encoded, prepared.square);
        let has_room = (self.count + 1) * encoded.features().len() <= self.params.budget;
        let is_first = self.of(item).is_none() && outcome.paid && has_room && square > 0.0;
        if let Some(key) = item.key.filter(|_| is_first || self.of(item).is_some()) {
            let taste = self.tastes.get_mut(key.shared as usize).get_or_insert_with(|| Arc::new(Taste::new(0)));
            let seen = Observation { features: encoded.features(), slope: 1.0, square, share: encoded.usual_share };
            Arc::make_mut(taste).learn(exp64(weights[0]), seen, step, self.params.memory);
            self.count += usize::from(is_first);
        }
        0.0
    }

    fn follow_keys(&mut self, change: KeyChange) {
        self.tastes.follow(change);
        match change {
            KeyChange::Split { to, .. } => self.count += usize::from(self.tastes.value(to as usize).is_some()),
            KeyChange::Release { .. } => self.count = self.tastes.written().count(),
        }
    }

    fn reembed(&mut self, transfer: &Transfer, _: &[f64]) {
        let carry = |taste: &Taste| Arc::new(Taste { evidence: transfer.feature_weights(&taste.evidence), ..*taste });
        match transfer.contexts {
            Contexts::Same => {}
            Contexts::Mapped(_) => {
                self.tastes = self.tastes.written().map(|(key, taste)| (key, taste.as_deref().map(carry))).collect();
            }
            Contexts::Unrelated => (self.tastes, self.count) = Default::default(),
        }
    }
}
