//! Each item's passing rise or fall: an effect whose evidence fades as the whole model gathers information.

use crate::item::{Item, ItemKey, KeyChange};
use crate::kernel::dense::exp64;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::{Effect, Step};
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::paged::Paged;
use crate::params::params;
use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

params! {
    /// A trend fades by a factor of e while the whole model gathers this much information.
    tuned fading: f64 = 150.0,
    /// It also forgets old rewards once it holds about this much information itself.
    chosen memory: f64 = 1000.0,
}

#[derive(Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Trend {
    /// As it was at `seen_at`, on the model's clock.
    pub effect: Effect,
    pub seen_at: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ItemTrend {
    pub params: Params,
    /// By shared key.
    #[serde(with = "crate::packed::pages")]
    pub trends: Paged<Trend, 256>,
}

impl ItemTrend {
    #[inline]
    fn at(&self, key: ItemKey, clock: f64) -> Effect {
        let Trend { effect, seen_at } = self.trends.value(key.shared as usize);
        let age = (clock - seen_at) / self.params.fading;
        if effect.information == 0.0 || age > 20.0 { Effect::default() } else { effect.faded(exp64(-age)) }
    }
}

impl Source for ItemTrend {
    const WEIGHTS: &'static [&'static str] = &["variance"];
    /// The prior variance.
    type Prepared = f64;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        vec![Hyperprior::log_variance(0.006, 0.002, 2.0)]
    }

    fn prepare(&self, _: &Query, weights: &[f64]) -> Option<f64> {
        Some(exp64(weights[0]))
    }

    #[inline]
    fn term(&self, &prior: &f64, query: &Query, item: &Item, _: &[f64]) -> Term {
        let Some(effect) = item.key.map(|key| self.at(key, query.clock)) else { return Term::default() };
        Term { passing_variance: effect.variance(prior), ..Term::exact(effect.mean(prior)) }
    }

    fn gradient(&self, &prior: &f64, query: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out[0] = at.item.key.map_or(0.0, |key| self.at(key, query.clock).by_log_prior(prior));
    }

    fn variance(&self, _: &mut f64, outcome: &Outcome, weights: &[f64]) -> f64 {
        outcome.shown.item.key.map_or(0.0, |key| self.at(key, outcome.query.clock).variance(exp64(weights[0])))
    }

    fn learn(&mut self, _: &mut f64, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        if let Some(key) = outcome.shown.item.key {
            let effect = self.at(key, outcome.query.clock).after(exp64(weights[0]), step, self.params.memory);
            let seen_at = outcome.query.clock + outcome.information.min(1.0);
            self.trends.set(key.shared as usize, Trend { effect, seen_at });
        }
        0.0
    }

    fn follow_keys(&mut self, change: KeyChange) {
        self.trends.follow(change);
    }
}
