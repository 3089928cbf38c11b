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
    /// The prior ranking's weight then, if nothing has been learned yet.
    tuned prior_weight: f64 = 0.4,
    /// x
    tuned variance: f64 = 0.05,
    /// x
    tuned mask: usize = 0,
    /// x
    tuned high_unit: f32 = 0.3,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct HistoryScores {
    pub params: Params,
}

impl HistoryScores {
    #[inline]
    fn features(&self, sums: &Relatedness, length: f64) -> [f64; 10] {
        let Params { walk_unit, regression_unit, high_unit, .. } = self.params;
        let log =
            |sum: f32, unit: f32| if sum == 0.0 { 0.0 } else { f64::from((1.0 + sum.abs() / unit).ln().copysign(sum)) };
        let walk = |at: usize| log(sums[at], walk_unit);
        let regression = log(sums[related::REGRESSION], regression_unit);
        let mut all = [
            walk(related::WALK),
            regression,
            walk(related::RECENT),
            walk(related::CLICKS),
            walk(related::PASSED),
            sums[related::OWN].into(),
            length,
            log(sums[6], regression_unit),
            log(sums[0], high_unit),
            log(sums[1], high_unit),
        ];
        (0..10).filter(|at| self.params.mask >> at & 1 == 1).for_each(|at| all[at] = 0.0);
        all
    }
}

impl Source for HistoryScores {
    const WEIGHTS: &'static [&'static str] =
        &["walk", "regression", "recent", "clicks", "passed", "repeat", "length", "a", "b", "c"];
    /// The log of the history's length, against which the sums are large or small.
    type Prepared = f64;

    fn hyperpriors(_: Start) -> Vec<Hyperprior> {
        let mut all = vec![Hyperprior::free(0.0, Params::default().variance); 10];
        all[5] = Hyperprior::free(0.0, 2.0);
        all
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
