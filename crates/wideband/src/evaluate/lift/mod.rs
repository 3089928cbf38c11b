//! The lift of a bandit over a baseline in an A/B test, with an interval that stays valid however often it is seen.
//!
//! A *unit* is what was assigned to a group: a user, or a decision that has none. Units are independent, and the
//! decisions of one are not. With d and r for a unit's decisions and reward, a group's mean and its variance are
//!
//! ```text
//! μ = Σr / Σd        v = Σ(r − μ d)² / (Σd)²
//! ```
//!
//! by the delta method (Deng, Knoblich and Lu, 2018). So θ = ln(μ_bandit / μ_baseline) is about normal, with variance
//! Σ v / μ² over both groups, as in Welch's test. With skewed rewards, a small group that has not yet met a large one
//! has both too low a mean and too low a variance. So V is the larger of that and the pooled variance of Student's
//! test, in which the large group shows what the small one could have met. The interval holds every θ that a mixture
//! sequential probability ratio test with a normal prior of spread τ has not rejected (Robbins, 1970; Johari, Koomen,
//! Pekelis and Walsh, 2017):
//!
//! ```text
//! θ ± sqrt(V (1 + V / τ²) (ln(1 + τ² / V) + 2 ln(1 / α)))
//! ```
//!
//! By Ville's inequality the chance that it ever misses the truth is at most α, as far as θ is normal. One very active
//! unit makes θ far from normal, but it adds to V about the square of what it adds to θ, so it cannot exclude the truth.

mod log;
mod periods;
mod tally;

pub use log::LiftLog;
pub use tally::LiftTally;

use serde::{Deserialize, Serialize};
use std::ops::{AddAssign, SubAssign};

const ALPHA: f64 = 0.1;
/// τ. The interval is as narrow as it can be at about the time that it can show a lift of this size.
const LIKELY_LIFT: f64 = 0.2;
/// With fewer units than this in a group, its variance is too uncertain.
const FEWEST_UNITS: f64 = 20.0;

/// One group's sums over its units, where a unit is a user, or a decision that has none.
///
/// They can be kept anywhere, such as in SQL. When a user's totals change, subtract [`Self::unit`] of the old totals
/// and add that of the new.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct GroupSums {
    /// Σd, where d is a unit's number of decisions.
    pub decisions: f64,
    /// Σr, where r is a unit's total reward.
    pub reward: f64,
    /// Σd².
    pub squared_decisions: f64,
    /// Σr².
    pub squared_reward: f64,
    /// Σdr.
    pub products: f64,
}

impl GroupSums {
    /// The sums of one unit, from its number of decisions and its total reward.
    pub fn unit(decisions: f64, reward: f64) -> Self {
        Self {
            decisions,
            reward,
            squared_decisions: decisions * decisions,
            squared_reward: reward * reward,
            products: decisions * reward,
        }
    }

    fn add_times(&mut self, factor: f64, other: Self) {
        self.decisions += factor * other.decisions;
        self.reward += factor * other.reward;
        self.squared_decisions += factor * other.squared_decisions;
        self.squared_reward += factor * other.squared_reward;
        self.products += factor * other.products;
    }

    fn mean(&self) -> Option<f64> {
        (self.decisions > 0.0).then(|| self.reward / self.decisions)
    }

    /// Kish's effective number of units.
    fn effective_units(&self) -> f64 {
        self.decisions.powi(2) / self.squared_decisions
    }

    /// v / μ².
    fn relative_variance(&self) -> Option<f64> {
        let units = self.effective_units();
        let mean = self.mean().filter(|_| units > 1.0)?;
        let squares = self.squared_reward - 2.0 * mean * self.products + mean * mean * self.squared_decisions;
        // Units that have all earned alike so far do not show that the next one will.
        Some((squares / self.reward.powi(2) * units / (units - 1.0)).max(units.powi(-2)))
    }
}

/// V: the larger of the groups' own variances and the pooled one.
fn log_ratio_variance(bandit: &GroupSums, baseline: &GroupSums) -> Option<f64> {
    let (ours, theirs) = (bandit.relative_variance()?, baseline.relative_variance()?);
    // The spread of a unit's mean reward is v / μ² times the effective number of units. It is pooled by Σd².
    let squares = ours * bandit.decisions.powi(2) + theirs * baseline.decisions.powi(2);
    let spread = squares / (bandit.squared_decisions + baseline.squared_decisions);
    let pooled = spread / bandit.effective_units() + spread / baseline.effective_units();
    Some((ours + theirs).max(pooled))
}

impl AddAssign for GroupSums {
    fn add_assign(&mut self, other: Self) {
        self.add_times(1.0, other);
    }
}

impl SubAssign for GroupSums {
    fn sub_assign(&mut self, other: Self) {
        self.add_times(-1.0, other);
    }
}

/// What one group of an A/B test earned.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Group {
    /// Its number of decisions.
    pub decisions: u64,
    /// Its mean reward per decision, if it has any.
    pub reward: Option<f64>,
}

/// How much more the bandit earned per decision than the baseline.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Lift {
    /// The group that the bandit decided for.
    pub bandit: Group,
    /// The holdout.
    pub baseline: Group,
    /// bandit / baseline − 1, unless a group is empty or the baseline earned 0.
    pub lift: Option<f64>,
    /// A 90% interval for it, however often it is looked at. It needs about 20 units in each group, and mean rewards
    /// that are not 0 and have the same sign.
    pub ci: Option<(f64, f64)>,
}

impl Lift {
    /// From each group's sums, over decisions that were all made with one share of the holdout.
    ///
    /// The sums cannot tell a few units from many very unequal ones, and neither gets an interval. See
    /// [`Self::with_units`].
    pub fn new(bandit: &GroupSums, baseline: &GroupSums) -> Self {
        Self::with_units(bandit, baseline, [0, 0])
    }

    /// The same, given how many units the bandit's group and the holdout have at least.
    pub fn with_units(bandit: &GroupSums, baseline: &GroupSums, units: [u64; 2]) -> Self {
        let group = |sums: &GroupSums| Group { decisions: sums.decisions.round() as u64, reward: sums.mean() };
        let has_enough = |sums: &GroupSums, units: u64| sums.effective_units().max(units as f64) >= FEWEST_UNITS;
        let have_enough = has_enough(bandit, units[0]) && has_enough(baseline, units[1]);
        let ratio = bandit.mean().zip(baseline.mean()).map(|(ours, theirs)| ours / theirs).filter(|r| r.is_finite());
        let ci = ratio.filter(|&ratio| ratio > 0.0 && have_enough).and_then(|ratio| {
            let variance = log_ratio_variance(bandit, baseline)?;
            let share = variance / LIKELY_LIFT.powi(2);
            let reach = (variance * (1.0 + share) * (share.recip().ln_1p() - 2.0 * ALPHA.ln())).sqrt().exp();
            (ratio * reach).is_finite().then(|| (ratio / reach - 1.0, ratio * reach - 1.0))
        });
        Self { bandit: group(bandit), baseline: group(baseline), lift: ratio.map(|ratio| ratio - 1.0), ci }
    }
}
