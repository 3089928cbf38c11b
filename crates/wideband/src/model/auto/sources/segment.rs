//! A linear model of its own for each context that keeps coming back, as the few segments of a site do.
//!
//! The bilinear weights have one covariance for all contexts, so what one segment has tried looks known to all. A
//! segment's own covariance says which directions it has not tried, and the policy explores by that.

use super::bilinear::{self, Bilinear};
use crate::item::Item;
use crate::model::auto::basis::Basis;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::Step;
use crate::model::auto::kalman::Kalman;
use crate::model::auto::reembed::{Contexts, Transfer};
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::model::event::Situation;
use crate::paged::Paged;
use crate::params::params;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

params! {
    /// A context becomes a segment after about this many events.
    chosen recurring_from: u64 = 100,
    /// Contexts are counted in so many places, so one needs about that share of the traffic to be noticed.
    chosen counters: u64 = 1024,
    /// The segment that was met longest ago makes way beyond this many.
    chosen most: usize = 256,
    /// The prior variance of a typical score.
    tuned variance: f64 = 1.2,
    /// The first segment raises the prior variance of items' biases to this,
    tuned item_variance: f64 = 0.15,
    /// if the model has learned no more than so many rewards.
    chosen young_rounds: u64 = 10_000,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Segments {
    pub params: Params,
    /// A context's hash and its lead over the others that share its place (Boyer and Moore's majority vote).
    counters: Paged<(u64, u64), 64>,
    /// In the order of their hashes.
    segments: Vec<Segment>,
    events: u64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Segment {
    hash: u64,
    last_event: u64,
    model: Arc<Bilinear>,
}

pub(crate) struct Prepared {
    hash: u64,
    /// The segment's place, if the context is one.
    found: Option<(usize, bilinear::Prepared)>,
}

impl Prepared {
    pub fn is_segment(&self) -> bool {
        self.found.is_some()
    }
}

fn hash(Situation { context, beside, .. }: &Situation) -> u64 {
    xxh3_64_with_seed(bytemuck::cast_slice(beside), xxh3_64(bytemuck::cast_slice(context)))
}

impl Segments {
    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    /// Returns whether the context has now come often enough.
    fn count(&mut self, hash: u64) -> bool {
        let (holder, lead) = self.counters.get_mut((hash % self.params.counters) as usize);
        // The holder's own events count twice, so that one of two equally common contexts wins.
        (*holder, *lead) = if *holder == hash || *lead == 0 { (hash, *lead + 2) } else { (*holder, *lead - 1) };
        let is_enough = *lead >= 2 * self.params.recurring_from;
        *lead = if is_enough { 0 } else { *lead };
        is_enough
    }

    fn add(&mut self, hash: u64, basis: &Basis) {
        let oldest = (0..self.segments.len()).min_by_key(|&at| self.segments[at].last_event);
        oldest.filter(|_| self.segments.len() >= self.params.most).map(|at| self.segments.remove(at));
        let filter = Kalman::without_features(basis, self.params.variance);
        let params = bilinear::Params { segment_pace: 1.0, ..Default::default() };
        let model = Arc::new(Bilinear { params, filter, earlier_weight: f64::MIN_POSITIVE, ..Bilinear::default() });
        let at = self.segments.partition_point(|segment| segment.hash < hash);
        self.segments.insert(at, Segment { hash, last_event: self.events, model });
    }
}

impl Source for Segments {
    /// The factor on a segment's linear score, and on its prior variance.
    const WEIGHTS: &'static [&'static str] = &["weight"];
    type Prepared = Prepared;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        vec![Hyperprior { mean: 1.0, variance: 0.3, least: 0.2, most: 3.0 }]
    }

    fn prepare(&self, query: &Query, weights: &[f64]) -> Option<Prepared> {
        let hash = (query.is_thorough || !self.segments.is_empty()).then(|| hash(query.situation))?;
        let at = self.segments.binary_search_by_key(&hash, |segment| segment.hash).ok();
        let found = at.map(|at| (at, self.segments[at].model.prepare_for(&[], query.basis, weights[0])));
        (query.is_thorough || found.is_some()).then_some(Prepared { hash, found })
    }

    fn direction<'p>(prepared: &'p Prepared, weights: &[f64]) -> Option<(f64, &'p [f32])> {
        Bilinear::direction(&prepared.found.as_ref()?.1, weights)
    }

    fn term(&self, prepared: &Prepared, query: &Query, item: &Item, weights: &[f64]) -> Term {
        let Some((at, own)) = &prepared.found else { return Term::default() };
        let (model, basis) = (&self.segments[*at].model, query.basis);
        let mut term = Term::exact(model.term(own, query, item, weights).mean);
        // Learning asks for no variances.
        if !query.is_thorough && !item.embedding.is_empty() {
            let gain =
                model.filter.gain(basis, &basis.coordinates(item.embedding).collect::<Vec<_>>(), 1.0, weights[0], 0.0);
            (term.prior_variance, term.segment_variance) = (gain.rest_variance(), gain.variance - gain.rest_variance());
        }
        term
    }

    fn gradient(&self, prepared: &Prepared, query: &Query, at: Located, weights: &[f64], out: &mut [f64]) {
        if let Some((place, own)) = &prepared.found {
            self.segments[*place].model.gradient(own, query, at, weights, out);
        }
    }

    fn variance(&self, prepared: &mut Prepared, outcome: &Outcome, weights: &[f64]) -> f64 {
        prepared.found.as_mut().map_or(0.0, |(at, own)| self.segments[*at].model.variance(own, outcome, weights))
    }

    fn learn(&mut self, prepared: &mut Prepared, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        let Some((at, own)) = &mut prepared.found else { return 0.0 };
        Arc::make_mut(&mut self.segments[*at].model).learn(own, outcome, step, weights)
    }

    fn finish(&mut self, Prepared { hash, found }: Prepared, basis: &Basis) {
        self.events += 1;
        if let Some((at, own)) = found {
            self.segments[at].last_event = self.events;
            Arc::make_mut(&mut self.segments[at].model).finish(own, basis);
        } else if self.count(hash) {
            self.add(hash, basis);
        }
    }

    fn rebase(&mut self, old: &Basis, new: &Basis) {
        self.segments.iter_mut().for_each(|segment| Arc::make_mut(&mut segment.model).rebase(old, new));
    }

    fn reembed(&mut self, transfer: &Transfer, _: &[f64]) {
        self.segments.retain(|_| matches!(transfer.contexts, Contexts::Same));
        for Segment { model, .. } in &mut self.segments {
            let filter = Kalman::without_features(transfer.basis, self.params.variance);
            Arc::make_mut(model).filter = model.filter.carried_to(filter, transfer);
        }
    }
}
