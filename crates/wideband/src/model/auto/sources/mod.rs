//! The list of the sources of the score, and the calls that go to each of them in turn. Dispatch is static.

mod attributes;
pub(crate) mod bilinear;
mod history;
pub(crate) mod item_bias;
pub(crate) mod item_taste;
pub(crate) mod item_trend;
mod labels;
pub(crate) mod memory;
mod numbers;
mod placement;
mod popularity;
pub(crate) mod prior;
mod score;
pub(crate) mod segment;
pub(crate) mod slot;
pub(crate) mod user;

use super::basis::Basis;
use super::blend::{Hyperprior, OWN_WEIGHTS};
use super::effect::Step;
use super::reembed::Transfer;
use super::source::{Located, Outcome, Query, Source, Start, Term};
use crate::item::{Item, KeyChange};
use serde::{Deserialize, Serialize};
use std::ops::Range;

macro_rules! sources {
    ($($name:ident: $kind:ty,)+) => {
        #[derive(Clone, Default, Serialize, Deserialize)]
        #[serde(default)]
        pub(crate) struct Sources {
            $(pub $name: $kind,)+
            /// The names of those that are switched off.
            pub off: Vec<String>,
        }

        /// What each source has prepared for one request.
        pub(crate) struct Prepared {
            $(pub $name: Option<<$kind as Source>::Prepared>,)+
        }

        /// Where each source's weights lie in the blend.
        pub(crate) struct Layout {
            $(pub $name: Range<usize>,)+
        }

        pub(crate) const LAYOUT: Layout = {
            let mut end = OWN_WEIGHTS;
            Layout { $($name: { let start = end; end += <$kind>::WEIGHTS.len(); start..end },)+ }
        };

        impl Sources {
            pub const NAMES: &'static [&'static str] = &[$(stringify!($name)),+];

            /// Every weight's name and hyperprior, in the order of the layout.
            pub fn weights(start: Start) -> Vec<(String, Hyperprior)> {
                let mut all = Vec::new();
                $(
                    let names = <$kind>::WEIGHTS.iter().map(|weight| format!("{}.{weight}", stringify!($name)));
                    all.extend(names.zip(<$kind>::hyperpriors(start)));
                )+
                all
            }

            #[inline]
            fn is_on(&self, name: &str) -> bool {
                self.off.iter().all(|off| off != name)
            }

            pub fn prepare(&self, query: &Query, weights: &[f64]) -> Prepared {
                Prepared {
                    $($name: self.is_on(stringify!($name)).then(|| self.$name.prepare(query, &weights[LAYOUT.$name])).flatten(),)+
                }
            }

            /// Visits each source that has a part in the linear score, with its name, factor and direction.
            pub fn directions(prepared: &Prepared, weights: &[f64], mut visit: impl FnMut(&'static str, f64, &[f32])) {
                $(if let Some((factor, direction)) =
                    prepared.$name.as_ref().and_then(|own| <$kind>::direction(own, &weights[LAYOUT.$name]))
                {
                    visit(stringify!($name), factor, direction);
                })+
            }

            /// Visits each source's term for each item. One source takes all items in turn, so that its cache misses
            /// overlap.
            #[inline(always)]
            pub fn terms(
                &self,
                (prepared, query, weights): (&Prepared, &Query, &[f64]),
                items: &[Item],
                mut visit: impl FnMut(&'static str, usize, Term),
            ) {
                $(if let Some(own) = &prepared.$name {
                    for (at, item) in items.iter().enumerate() {
                        visit(stringify!($name), at, self.$name.term(own, query, item, &weights[LAYOUT.$name]));
                    }
                })+
            }

            pub fn gradient(&self, (prepared, query, weights): (&Prepared, &Query, &[f64]), at: Located, out: &mut [f64]) {
                $(if let Some(own) = &prepared.$name {
                    self.$name.gradient(own, query, at, &weights[LAYOUT.$name], &mut out[LAYOUT.$name]);
                })+
            }

            pub fn nominees(prepared: &Prepared) -> Vec<u32> {
                let mut nominees = Vec::new();
                $(prepared.$name.iter().for_each(|own| <$kind>::nominate(own, &mut nominees));)+
                nominees
            }

            pub fn offset(&self, item: &Item, weights: &[f64]) -> f64 {
                0.0 $(+ if self.is_on(stringify!($name)) { self.$name.offset(item, &weights[LAYOUT.$name]) } else { 0.0 })+
            }

            pub fn offsets_are_stale(&self, then: &[f64], weights: &[f64]) -> bool {
                $(self.$name.offsets_are_stale(&then[LAYOUT.$name], &weights[LAYOUT.$name]))||+
            }

            pub fn renew_offsets(&mut self, weights: &[f64]) {
                $(self.$name.renew_offsets(&weights[LAYOUT.$name]);)+
            }

            pub fn withheld(&self, gradient: &[f64], weights: &[f64]) -> f64 {
                0.0 $(+ self.$name.withheld(&gradient[LAYOUT.$name], &weights[LAYOUT.$name]))+
            }

            pub fn variance(&self, prepared: &mut Prepared, outcome: &Outcome, weights: &[f64]) -> f64 {
                0.0 $(+ prepared.$name.as_mut().map_or(0.0, |own| self.$name.variance(own, outcome, &weights[LAYOUT.$name])))+
            }

            pub fn learn(&mut self, prepared: &mut Prepared, outcome: &Outcome, step: &Step, weights: &[f64]) -> f64 {
                0.0 $(+ prepared.$name.as_mut().map_or(0.0, |own| self.$name.learn(own, outcome, step, &weights[LAYOUT.$name])))+
            }

            pub fn finish(&mut self, prepared: Prepared, basis: &Basis) {
                $(prepared.$name.into_iter().for_each(|own| self.$name.finish(own, basis));)+
            }

            pub fn rebase(&mut self, old: &Basis, new: &Basis) {
                $(self.$name.rebase(old, new);)+
            }

            pub fn follow_keys(&mut self, change: KeyChange) {
                $(self.$name.follow_keys(change);)+
            }

            pub fn reembed(&mut self, transfer: &Transfer, weights: &[f64]) {
                $(self.$name.reembed(transfer, &weights[LAYOUT.$name]);)+
            }
        }
    };
}

sources! {
    bilinear: bilinear::Bilinear,
    prior: prior::Prior,
    user: user::UserEffects,
    item_bias: item_bias::ItemBias,
    item_trend: item_trend::ItemTrend,
    item_taste: item_taste::ItemTaste,
    labels: crate::model::labels::LabelBiases,
    memory: memory::Memory,
    history: history::HistoryScores,
    popularity: popularity::Popularity,
    attributes: attributes::AttributeEffects,
    score: score::RankerScores,
    candidate_features: numbers::CandidateFeatures,
    slot: slot::Slots,
    placement: placement::Placements,
    segment: segment::Segments,
}
