//! What the items of each brand, category or tag earn: an effect for each value of an attribute that is text or a flag.
//!
//! Numbers are left out, so that a change of price has nothing to relearn.

use crate::item::Item;
use crate::kernel::dense::exp64;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::{Effect, Step};
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::params::params;
use crate::sharded::Sharded;
use serde::{Deserialize, Serialize};

params! {
    /// An effect forgets old rewards once it holds about this much information.
    chosen memory: f64 = 1000.0,
    /// The most values that have an effect. Later ones have none.
    chosen most: usize = 1 << 18,
    /// The search's offsets are renewed once an effect has moved this far.
    chosen offset_tolerance: f64 = 0.15,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Category {
    effect: Effect,
    /// Its mean as the search's offsets have it.
    offset: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct AttributeEffects {
    params: Params,
    /// By the hash of the attribute's name and value.
    categories: Sharded<Category>,
    are_offsets_stale: bool,
}

impl AttributeEffects {
    #[inline]
    fn sum(&self, item: &Item, of: impl Fn(Category) -> f64) -> f64 {
        let mut sum = 0.0;
        item.categories.visit(&mut |hash| sum += of(self.categories.get(hash).copied().unwrap_or_default()));
        sum
    }
}

impl Source for AttributeEffects {
    const WEIGHTS: &'static [&'static str] = &["variance"];
    /// The prior variance.
    type Prepared = f64;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        vec![Hyperprior::log_variance(0.03, 0.002, 4.0)]
    }

    fn prepare(&self, query: &Query, weights: &[f64]) -> Option<f64> {
        query.situation.has_attributes.then(|| exp64(weights[0]))
    }

    #[inline]
    fn term(&self, &prior: &f64, _: &Query, item: &Item, _: &[f64]) -> Term {
        Term::exact(self.sum(item, |category| category.effect.mean(prior)))
    }

    fn gradient(&self, &prior: &f64, _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out[0] = self.sum(at.item, |category| category.effect.by_log_prior(prior));
    }

    fn offset(&self, item: &Item, _: &[f64]) -> f64 {
        if self.categories.len() == 0 { 0.0 } else { self.sum(item, |category| category.offset) }
    }

    fn offsets_are_stale(&self, _: &[f64], _: &[f64]) -> bool {
        self.are_offsets_stale
    }

    fn renew_offsets(&mut self, weights: &[f64]) {
        let prior = exp64(weights[0]);
        self.categories.values_mut().for_each(|category| category.offset = category.effect.mean(prior));
        self.are_offsets_stale = false;
    }

    fn variance(&self, _: &mut f64, outcome: &Outcome, weights: &[f64]) -> f64 {
        let prior = exp64(weights[0]);
        self.sum(outcome.shown.item, |category| category.effect.variance(prior))
    }

    fn learn(&mut self, _: &mut f64, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
        let (prior, Params { memory, most, offset_tolerance }) = (exp64(weights[0]), self.params);
        outcome.shown.item.categories.visit(&mut |hash| {
            let known = self.categories.get(hash).copied();
            if let Some(Category { effect, offset }) = known.or((self.categories.len() < most).then(Category::default))
            {
                let effect = effect.after(prior, step, memory);
                self.are_offsets_stale |= (effect.mean(prior) - offset).abs() > offset_tolerance;
                self.categories.insert(hash, Category { effect, offset });
            }
        });
        0.0
    }
}
