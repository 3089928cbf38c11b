//! The numeric columns that come with candidates: a slope on each, once it is standardised.

use crate::item::Item;
use crate::kernel::dense::exp64;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::{Observation, Step, Taste, left};
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::params::params;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

params! {
    /// A slope forgets old rewards once it holds about this much information.
    chosen memory: f64 = 1000.0,
    /// A column's centre and spread look back about this many shown values.
    chosen window: f64 = 5000.0,
    /// Nothing is learned of a column until it has had this many.
    chosen warm_up: f64 = 20.0,
    /// A value counts as at most this many spreads from the centre.
    chosen farthest: f64 = 4.0,
    /// The most columns that have a slope. Later ones have none.
    chosen most: usize = 1024,
}

#[derive(Clone, Serialize, Deserialize)]
struct Column {
    count: f64,
    centre: f64,
    /// The mean distance from the centre.
    spread: f64,
    slope: Taste,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct CandidateFeatures {
    params: Params,
    /// By the hash of their names.
    columns: Arc<BTreeMap<u64, Column>>,
}

impl Column {
    #[inline]
    fn standard(&self, value: f64, params: &Params) -> f64 {
        let is_ready = self.count >= params.warm_up && self.spread > 0.0;
        if is_ready { ((value - self.centre) / self.spread).clamp(-params.farthest, params.farthest) } else { 0.0 }
    }

    /// A value far out moves the two only as far as one at the limit, so neither is ruined by an outlier.
    fn observe(&mut self, value: f64, params: &Params) {
        let is_ready = self.count >= params.warm_up && self.spread > 0.0;
        let limit = if is_ready { 4.0 * params.farthest * self.spread } else { f64::INFINITY };
        let distance = (value - self.centre).clamp(-limit, limit);
        self.count += 1.0;
        // A value at the limit says that the scale may be wrong, so the past counts for less.
        self.count *= if distance.abs() == limit { 0.98 } else { 1.0 };
        let share = 1.0 / self.count.clamp(1.0, params.window);
        self.centre += share * distance;
        self.spread += share * (distance.abs() * (1.0 - share) - self.spread);
    }
}

impl CandidateFeatures {
    /// Sums over the item's columns, each with its standardised value.
    #[inline]
    fn sum(&self, item: &Item, of: impl Fn(&Taste, f64) -> f64) -> f64 {
        let known = |&(name, value): &(u64, f64)| {
            self.columns.get(&name).map(|own| of(&own.slope, own.standard(value, &self.params)))
        };
        item.numbers.iter().filter_map(known).sum()
    }
}

impl Source for CandidateFeatures {
    const WEIGHTS: &'static [&'static str] = &["variance"];
    /// The prior variance.
    type Prepared = f64;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        vec![Hyperprior::log_variance(0.03, 0.001, 4.0)]
    }

    fn prepare(&self, query: &Query, weights: &[f64]) -> Option<f64> {
        query.situation.has_numbers.then(|| exp64(weights[0]))
    }

    #[inline]
    fn term(&self, &prior: &f64, _: &Query, item: &Item, _: &[f64]) -> Term {
        Term::exact(self.sum(item, |slope, value| f64::from(slope.evidence[0]) * slope.variance(prior) * value))
    }

    fn gradient(&self, &prior: &f64, _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out[0] = self.sum(at.item, |slope, value| slope.mean(prior, &[value as f32]) * left(prior, slope.information));
    }

    fn variance(&self, _: &mut f64, outcome: &Outcome, weights: &[f64]) -> f64 {
        let prior = exp64(weights[0]);
        self.sum(outcome.shown.item, |slope, value| slope.variance(prior) * value * value)
    }

    fn learn(&mut self, _: &mut f64, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        let (prior, params, columns) = (exp64(weights[0]), &self.params, Arc::make_mut(&mut self.columns));
        for &(name, value) in outcome.shown.item.numbers {
            if columns.len() < params.most || columns.contains_key(&name) {
                let new = || Column { count: 0.0, centre: value, spread: 0.0, slope: Taste::new(1) };
                let column = columns.entry(name).or_insert_with(new);
                let standard = column.standard(value, params);
                let seen =
                    Observation { features: &[standard as f32], slope: 1.0, square: standard * standard, share: 1.0 };
                column.slope.learn(prior, seen, step, params.memory * prior);
                column.observe(value, params);
            }
        }
        0.0
    }
}
