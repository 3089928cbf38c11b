//! A level and slot effects for each place on the site, beyond those that all places share.

use super::slot::SlotEffects;
use crate::item::Item;
use crate::model::auto::basis::Basis;
use crate::model::auto::effect::{Effect, Step};
use crate::model::auto::source::{Outcome, Query, Source, Term};
use crate::params::params;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

params! {
    /// The prior variance of a placement's level. Click rates on one site differ tenfold and more.
    chosen level_variance: f64 = 2.0,
    /// That of each of its slots' effects.
    chosen slot_variance: f64 = 0.3,
    /// An effect forgets old rewards once it holds about this much information.
    chosen memory: f64 = 300.0,
    /// Slots from here down share one effect.
    chosen last_slot: usize = 64,
    /// The most placements that are remembered. The longest unseen makes room.
    chosen most: usize = 1024,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Placement {
    level: Effect,
    /// Counted from 1, since here the top slot has an effect too.
    slots: SlotEffects,
    /// On the model's clock.
    seen_at: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Placements {
    params: Params,
    /// By the hash of their names.
    known: Arc<BTreeMap<u64, Arc<Placement>>>,
}

impl Source for Placements {
    type Prepared = (u64, Arc<Placement>);

    fn prepare(&self, query: &Query, _: &[f64]) -> Option<Self::Prepared> {
        let name = query.situation.placement?;
        Some((name, self.known.get(&name).cloned().unwrap_or_default()))
    }

    #[inline]
    fn term(&self, (_, placement): &Self::Prepared, _: &Query, item: &Item, _: &[f64]) -> Term {
        let slot = placement.slots.of(item.slot.min(self.params.last_slot) + 1).unwrap_or_default();
        Term::exact(placement.level.mean(self.params.level_variance) + slot.mean(self.params.slot_variance))
    }

    fn variance(&self, (_, placement): &mut Self::Prepared, outcome: &Outcome, _: &[f64]) -> f64 {
        let slot = placement.slots.of(outcome.shown.item.slot.min(self.params.last_slot) + 1);
        placement.level.variance(self.params.level_variance)
            + slot.map_or(0.0, |slot| slot.variance(self.params.slot_variance))
    }

    fn learn(&mut self, (_, placement): &mut Self::Prepared, outcome: &Outcome, step: &Step, _: &[f64]) -> f64 {
        let Params { level_variance, slot_variance, memory, last_slot, .. } = self.params;
        let Placement { level, slots, seen_at } = Arc::make_mut(placement);
        let moved = level.variance(level_variance) * step.gain;
        (*level, *seen_at) = (level.after(level_variance, step, memory), outcome.query.clock);
        slots.learn(outcome.shown.item.slot.min(last_slot) + 1, slot_variance, step, memory);
        moved
    }

    fn finish(&mut self, (name, placement): Self::Prepared, _: &Basis) {
        let known = Arc::make_mut(&mut self.known);
        known.insert(name, placement);
        if known.len() > self.params.most {
            let oldest = known.iter().min_by(|left, right| left.1.seen_at.total_cmp(&right.1.seen_at));
            oldest.map(|(&name, _)| name).and_then(|name| known.remove(&name));
        }
    }
}
