//! Each item's lasting quality beyond what its embedding says, and how its rate changes with its exposure.

use crate::item::{Item, ItemKey, KeyChange};
use crate::kernel::dense::exp64;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::{Effect, Step, left};
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::paged::Paged;
use crate::params::params;
use serde::{Deserialize, Serialize};

/// The mean of all items' biases.
pub(crate) const MEAN: usize = 0;
/// The log of their prior variance.
pub(crate) const VARIANCE: usize = 1;
/// The slope in the log of an item's information. It is positive where the items that keep being shown are better than
/// a Gaussian prior allows, and negative where they wear out.
const EXPOSURE: usize = 2;

params! {
    /// A bias forgets old rewards once it holds about this much information.
    chosen memory: f64 = 1000.0,
    /// An item whose rewards exceed expectation by more than this Poisson deviance gets a wider prior.
    tuned tail_from: f64 = 6.0,
    /// The variance that each further unit of deviance adds.
    tuned tail_slope: f64 = 0.3,
    /// The most that it adds.
    chosen widest_tail: f64 = 4.0,
    /// During a fall of the level, the share of its jump that a click takes off the item's lead.
    tuned fall_forgetting: f64 = 1.0,
    /// A smaller lead than this locks no other item out.
    tuned least_lead: f64 = 1.0,
    /// The search's offsets are renewed once the weights have moved them by about this much.
    chosen offset_tolerance: f64 = 0.1,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ItemBias {
    pub params: Params,
    /// By shared key. The evidence includes the items' mean, so that a well-known item does not move when that does.
    #[serde(with = "crate::packed::pages")]
    pub effects: Paged<Effect, 256>,
}

/// One item's distance from the items' mean, and the prior variance of that.
#[derive(Clone, Copy)]
struct Deviation {
    effect: Effect,
    prior: f64,
    /// The prior variance's derivative by the evidence.
    widening: f64,
}

impl Deviation {
    #[inline]
    fn exposure(self) -> f64 {
        if self.effect.information > 0.0 { (1.0 + self.effect.information).ln() } else { 0.0 }
    }

    #[inline]
    fn mean(self, weights: &[f64]) -> f64 {
        self.effect.mean(self.prior) + weights[EXPOSURE] * self.exposure()
    }
}

impl ItemBias {
    #[inline]
    pub fn of(&self, key: ItemKey) -> Effect {
        self.effects.value(key.shared as usize)
    }

    /// The prior widens for an item that earns far more than was expected, as a heavy-tailed one would, so that one
    /// outstanding item among many equal ones is not shrunk away.
    #[inline]
    fn deviation(&self, key: ItemKey, variance: f64, weights: &[f64]) -> Deviation {
        let (effect, Params { tail_from, tail_slope, widest_tail, .. }) =
            (self.of(key).about(weights[MEAN]), self.params);
        // The information is about the clicks that were expected, and the evidence those beyond them.
        let (excess, expected) = (effect.evidence.max(0.0), effect.information + 1e-3);
        if excess * excess <= tail_from * expected {
            return Deviation { effect, prior: variance, widening: 0.0 };
        }
        // Poisson's deviance, which is at most the square of the z-score above.
        let log_ratio = (excess / expected).ln_1p();
        let wider = tail_slope * (2.0 * ((expected + excess) * log_ratio - excess) - tail_from);
        let widening = if (0.0..widest_tail).contains(&wider) { 2.0 * tail_slope * log_ratio } else { 0.0 };
        Deviation { effect, prior: variance + wider.clamp(0.0, widest_tail), widening }
    }
}

impl Source for ItemBias {
    const WEIGHTS: &'static [&'static str] = &["mean", "variance", "exposure"];
    /// The prior variance.
    type Prepared = f64;

    fn hyperpriors(start: Start) -> Vec<Hyperprior> {
        let variance = Hyperprior::log_variance(start.either(0.2, 0.05), 0.01, 4.0);
        vec![Hyperprior::free(0.0, 0.2), variance, Hyperprior::free(0.0, 0.015)]
    }

    fn prepare(&self, _: &Query, weights: &[f64]) -> Option<f64> {
        Some(exp64(weights[VARIANCE]))
    }

    #[inline]
    fn term(&self, &variance: &f64, _: &Query, item: &Item, weights: &[f64]) -> Term {
        let Some(key) = item.key else { return Term::exact(weights[MEAN]) };
        let deviation = self.deviation(key, variance, weights);
        let (prior_variance, information) = (deviation.prior, deviation.effect.information);
        Term { prior_variance, information, ..Term::exact(weights[MEAN] + deviation.mean(weights)) }
    }

    fn gradient(&self, &variance: &f64, _: &Query, at: Located, weights: &[f64], out: &mut [f64]) {
        let Some(key) = at.item.key else { return out[MEAN] = 1.0 };
        let deviation @ Deviation { effect, prior, widening } = self.deviation(key, variance, weights);
        out[MEAN] =
            left(prior, effect.information) - effect.by_log_prior(prior) / prior * widening * effect.information;
        out[VARIANCE] = effect.by_log_prior(prior) * variance / prior;
        out[EXPOSURE] = deviation.exposure();
    }

    fn offset(&self, item: &Item, weights: &[f64]) -> f64 {
        let known = item.key.filter(|&key| self.of(key) != Effect::default());
        known.map_or(0.0, |key| self.deviation(key, weights[VARIANCE].exp(), weights).mean(weights))
    }

    fn offsets_are_stale(&self, then: &[f64], weights: &[f64]) -> bool {
        let moved = |at: usize| (weights[at] - then[at]).abs();
        // An item's exposure is typically 2, and its bias moves by less than half as much as its log variance.
        moved(MEAN).max(2.0 * moved(EXPOSURE)).max(0.45 * moved(VARIANCE)) > self.params.offset_tolerance
    }

    fn variance(&self, _: &mut f64, outcome: &Outcome, weights: &[f64]) -> f64 {
        let deviation = outcome.shown.item.key.map(|key| self.deviation(key, exp64(weights[VARIANCE]), weights));
        deviation.map_or(0.0, |Deviation { effect, prior, .. }| effect.variance(prior))
    }

    fn learn(&mut self, _: &mut f64, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        if let Some(key) = outcome.shown.item.key {
            let Deviation { effect, prior, .. } = self.deviation(key, exp64(weights[VARIANCE]), weights);
            let mut effect = effect.after(prior, step, self.params.memory);
            // When an item that has most of the traffic declines, the level falls, and takes all others down with it. A
            // fall in which clicks still come is no outage, so the lead of the items that are shown is then in doubt.
            if outcome.fall > 0.0 && outcome.paid && effect.mean(prior) > self.params.least_lead {
                let kept = (1.0 - self.params.fall_forgetting * outcome.fall).max(0.0);
                effect = Effect::with_mean(kept * effect.mean(prior), kept * effect.information, prior);
            }
            self.effects.set(key.shared as usize, effect.about(-weights[MEAN]));
        }
        0.0
    }

    fn follow_keys(&mut self, change: KeyChange) {
        self.effects.follow(change);
    }
}
