//! The weights that all items share: `x · B z + b · z` for an item's coordinates x and the context's features z.

use crate::item::Item;
use crate::kernel::dense::dot;
use crate::model::auto::basis::Basis;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::Step;
use crate::model::auto::kalman::{Gain, Kalman, Update};
use crate::model::auto::reembed::Transfer;
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// The filter's covariance is widened once in this many rewards.
    chosen review: u64 = 256,
    /// The share of their prior variance that the weights regain at each review.
    tuned drift: f64 = 2.5e-5,
    /// What residual layers add to that, since their output keeps changing, if every round pays.
    tuned deep_drift: f64 = 0.04,
    /// During a fall of the level, the share of its jump that each click makes the weights forget.
    tuned fall_forgetting: f64 = 0.3,
    /// The blend's weight is compared with its mean over about this many reviews.
    chosen reviews_back: f64 = 8.0,
    /// The factor on its steps in a segment. With full ones it would take the rewards that the segment's own model
    /// makes better use of.
    tuned segment_pace: f64 = 0.05,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Bilinear {
    pub params: Params,
    pub filter: Kalman,
    /// The rewards and labelled examples learned.
    pub rounds: u64,
    /// Its weight in the blend, some reviews ago.
    pub earlier_weight: f64,
}

pub(crate) struct Prepared {
    direction: Vec<f32>,
    /// The part that is the same for all items.
    common: Term,
    gain: Option<Gain>,
    update: Option<Update>,
}

impl Bilinear {
    fn pace(&self, outcome: &Outcome) -> f64 {
        if outcome.is_of_segment { self.params.segment_pace } else { 1.0 }
    }

    pub(super) fn prepare_for(&self, features: &[f32], basis: &Basis, weight: f64) -> Prepared {
        let mut direction = self.filter.apply(features);
        let mean = direction.pop().map_or(0.0, f64::from);
        let typical = self.filter.typical_variance(basis, dot(features, features).into());
        let common = Term { shared_variance: weight.powi(2) * typical, ..Term::exact(mean) };
        Prepared { direction, common, gain: None, update: None }
    }
}

impl Source for Bilinear {
    /// The factor on `x · B z`, and on its prior variance.
    const WEIGHTS: &'static [&'static str] = &["weight"];
    type Prepared = Prepared;

    fn hyperpriors(start: Start) -> Vec<Hyperprior> {
        vec![Hyperprior { mean: start.either(0.1, 1.0), variance: start.either(0.03, 0.3), least: 0.01, most: 3.0 }]
    }

    fn prepare(&self, query: &Query, weights: &[f64]) -> Option<Prepared> {
        Some(self.prepare_for(query.encoded.features(), query.basis, weights[0]))
    }

    fn direction<'p>(prepared: &'p Prepared, weights: &[f64]) -> Option<(f64, &'p [f32])> {
        Some((weights[0], &prepared.direction))
    }

    #[inline]
    fn term(&self, prepared: &Prepared, _: &Query, _: &Item, _: &[f64]) -> Term {
        prepared.common
    }

    fn gradient(&self, prepared: &Prepared, _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out[0] = at.linear_slope * f64::from(dot(at.coordinates, &prepared.direction));
    }

    fn variance(&self, prepared: &mut Prepared, outcome: &Outcome, weights: &[f64]) -> f64 {
        let (Located { coordinates, linear_slope, .. }, Query { basis, encoded, .. }) = (outcome.shown, outcome.query);
        let update = prepared.update.get_or_insert_with(|| self.filter.begin(basis, encoded.features()));
        prepared
            .gain
            .insert(self.filter.gain(basis, coordinates, linear_slope, weights[0], outcome.earlier_information))
            .variance
            * update.square
            * self.pace(outcome)
    }

    fn learn(&mut self, prepared: &mut Prepared, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        let (params, basis, pace) = (self.params, outcome.query.basis, self.pace(outcome));
        if let Some((gain, update)) = prepared.gain.take().zip(prepared.update.as_mut()) {
            self.filter.step(update, &gain, outcome.shown.coordinates, pace * step.gain);
            self.filter.tighten(&gain, pace * outcome.information);
        }
        // A fall in which clicks still come is no outage, and may mean that other items have become the best.
        if outcome.fall > 0.0 && outcome.paid {
            self.filter.loosen(basis, (params.fall_forgetting * outcome.fall).min(1.0));
        }
        self.rounds += 1;
        if self.rounds.is_multiple_of(params.review) {
            // A weight that falls says that what was learned no longer holds, so that much is forgotten.
            let outdated = (1.0 - weights[0] / self.earlier_weight).max(0.0).powi(4);
            self.earlier_weight += (weights[0] - self.earlier_weight) / params.reviews_back;
            let moving = if outcome.query.encoded.is_deep { params.deep_drift * outcome.rate } else { 0.0 };
            self.filter.loosen(basis, (params.drift + moving + outdated).min(1.0));
        }
        0.0
    }

    fn finish(&mut self, prepared: Prepared, basis: &Basis) {
        prepared.update.into_iter().for_each(|update| self.filter.finish(basis, update));
    }

    fn rebase(&mut self, old: &Basis, new: &Basis) {
        self.filter.rebase(old, new);
    }

    fn reembed(&mut self, transfer: &Transfer, _: &[f64]) {
        self.filter = self.filter.transferred(transfer);
    }
}
