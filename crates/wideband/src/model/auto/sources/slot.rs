//! Position bias: a curve in the log of the slot's number, and an effect for each slot beyond that curve.

use crate::item::Item;
use crate::model::auto::blend::Hyperprior;
use crate::model::auto::effect::{Effect, Step};
use crate::model::auto::source::{Located, Outcome, Query, Source, Start, Term};
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// The prior variance of a slot's effect.
    chosen variance: f64 = 0.1,
    /// An effect forgets old rewards once it holds about this much information.
    chosen memory: f64 = 1000.0,
    /// Slots from here down share one effect.
    chosen last_slot: usize = 64,
}

/// An effect for each slot from the second down. The first is the standard.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct SlotEffects(pub Vec<Effect>);

impl SlotEffects {
    #[inline]
    pub fn of(&self, slot: usize) -> Option<Effect> {
        Some(self.0.get(slot.checked_sub(1)?).copied().unwrap_or_default())
    }

    pub fn learn(&mut self, slot: usize, prior: f64, step: &Step, memory: f64) {
        if let Some(effect) = self.of(slot) {
            self.0.resize(self.0.len().max(slot), Effect::default());
            self.0[slot - 1] = effect.after(prior, step, memory);
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Slots {
    pub params: Params,
    pub effects: SlotEffects,
}

impl Source for Slots {
    const WEIGHTS: &'static [&'static str] = &["slope"];
    type Prepared = ();

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        vec![Hyperprior::free(0.0, 0.5)]
    }

    fn prepare(&self, _: &Query, _: &[f64]) -> Option<()> {
        Some(())
    }

    #[inline]
    fn term(&self, _: &(), _: &Query, item: &Item, weights: &[f64]) -> Term {
        let shift = |effect: Effect| weights[0] * (item.slot as f64).ln_1p() + effect.mean(self.params.variance);
        Term::exact(self.effects.of(item.slot.min(self.params.last_slot)).map_or(0.0, shift))
    }

    fn gradient(&self, _: &(), _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out[0] = (at.item.slot as f64).ln_1p();
    }

    fn variance(&self, _: &mut (), outcome: &Outcome, _: &[f64]) -> f64 {
        let effect = self.effects.of(outcome.shown.item.slot.min(self.params.last_slot));
        effect.map_or(0.0, |effect| effect.variance(self.params.variance))
    }

    fn learn(&mut self, _: &mut (), outcome: &Outcome, step: &Step, _: &[f64]) -> f64 {
        let Params { variance, memory, last_slot } = self.params;
        self.effects.learn(outcome.shown.item.slot.min(last_slot), variance, step, memory);
        0.0
    }
}
