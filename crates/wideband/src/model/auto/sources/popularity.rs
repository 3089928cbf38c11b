//! How many users the table of interactions has for an item, and whether it has any.

use crate::item::Item;
use crate::model::auto::blend::{Hyperprior, weigh};
use crate::model::auto::source::{Located, Query, Source, Start, Term};
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// The search's offsets are renewed once the weights have moved this far.
    chosen offset_tolerance: f64 = 0.05,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Popularity {
    params: Params,
}

#[inline]
fn features(item: &Item) -> [f64; 2] {
    match item.popularity {
        None => [0.0; 2],
        Some(0) => [0.0, 1.0],
        Some(users) => [(users as f32).ln().into(), 0.0],
    }
}

impl Source for Popularity {
    const WEIGHTS: &'static [&'static str] = &["slope", "absent"];
    type Prepared = ();

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        vec![Hyperprior::free(0.1, 0.02), Hyperprior::free(0.0, 0.5)]
    }

    fn prepare(&self, query: &Query, _: &[f64]) -> Option<()> {
        query.situation.has_table.then_some(())
    }

    #[inline]
    fn term(&self, _: &(), _: &Query, item: &Item, weights: &[f64]) -> Term {
        Term::exact(self.offset(item, weights))
    }

    fn gradient(&self, _: &(), _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out.copy_from_slice(&features(at.item));
    }

    #[inline]
    fn offset(&self, item: &Item, weights: &[f64]) -> f64 {
        weigh(weights, &features(item))
    }

    fn offsets_are_stale(&self, then: &[f64], weights: &[f64]) -> bool {
        // The log of a count is a few times as large as a flag.
        (weights[0] - then[0]).abs().max((weights[1] - then[1]).abs() / 3.0) > self.params.offset_tolerance
    }
}
