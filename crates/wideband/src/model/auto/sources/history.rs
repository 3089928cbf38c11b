//! How strongly an item goes with the user's history: a weight on the logarithm of each of its sums.

use crate::item::{Item, Relatedness, related};
use crate::model::auto::blend::{Hyperprior, weigh};
use crate::model::auto::source::{Located, Query, Source, Start, Term};
use crate::params::params;
use serde::{Deserialize, Serialize};

params! {
    /// A walk's sum counts by `ln(1 + sum / this)`.
    tuned walk_unit: f32 = 0.01,
    /// The same for the regressions' sum.
    tuned regression_unit: f32 = 0.02,
    /// The weights of the walk and of the regressions once there is a table. Without one they start from 0.
    tuned table_weights: (f64, f64) = (0.5, 0.5),
    /// The prior ranking's weight then, if nothing has been learned yet
    tuned prior_weight: f64 = 0.4,
    /// and the table has this many rows.
    chosen fewest_rows: usize = 200,
    /// Each also counts in this larger unit, with a weight of its own, so that the curve can bend.
    tuned strong_unit: f32 = 0.3,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct HistoryScores {
    pub params: Params,
}

impl HistoryScores {
    #[inline]
    fn features(&self, sums: &Relatedness, length: f64) -> [f64; 7] {
        let Params { walk_unit, regression_unit, strong_unit, .. } = self.params;
        let log = |at: usize, unit: f32| match sums[at] {
            0.0 => 0.0,
            sum => f64::from((1.0 + sum.abs() / unit).ln().copysign(sum)),
        };
        [
            log(related::WALK, walk_unit),
            log(related::REGRESSION, regression_unit),
            log(related::WALK, strong_unit),
            log(related::REGRESSION, strong_unit),
            log(related::RECENT, walk_unit),
            length,
            sums[related::OWN].into(),
        ]
    }
}

impl Source for HistoryScores {
    /// The last is for an item that is in the history itself.
    const WEIGHTS: &'static [&'static str] =
        &["walk", "regression", "strong_walk", "strong_regression", "recent", "length", "repeat"];
    /// The log of the history's length, against which the sums are large or small.
    type Prepared = f64;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        [vec![Hyperprior::free(0.0, 0.05); 6], vec![Hyperprior::free(0.0, 2.0)]].concat()
    }

    fn prepare(&self, query: &Query, _: &[f64]) -> Option<f64> {
        query.situation.history_length.map(|length| (length as f64).ln_1p())
    }

    #[inline]
    fn term(&self, &length: &f64, _: &Query, item: &Item, weights: &[f64]) -> Term {
        Term::exact(weigh(weights, &self.features(&item.related, length)))
    }

    fn gradient(&self, &length: &f64, _: &Query, at: Located, _: &[f64], out: &mut [f64]) {
        out.copy_from_slice(&self.features(&at.item.related, length));
    }
}
