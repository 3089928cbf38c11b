//! The running sums of a test, whose holdout may have had several shares.
//!
//! Periods with different shares cannot be pooled: a good week would count for more in one group than in the other.
//! So each group's decisions in a period are weighted by the *other* group's share of that period. Both groups then
//! have the same mix of periods, and the ratio of their means is that of Mantel and Haenszel (1959). A user's weighted
//! decisions in all periods still make one unit.

use super::{GroupSums, Lift};
use crate::{Decision, User};
use foldhash::HashMap;

/// One decision, as the lift sees it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Observation {
    /// `None` if it is a unit of its own.
    pub unit: Option<u64>,
    pub holdout: bool,
    /// The same for decisions that were made with one share of the holdout.
    pub period: u64,
    pub weight: f64,
    pub reward: f64,
}

impl Observation {
    /// `None` if it was no part of a test or a reward is unknown. In value, also if it has none.
    pub fn of(decision: &Decision, in_value: bool) -> Option<Self> {
        let reward = decision.rewards.iter().copied().sum::<Option<f64>>().filter(|_| !decision.rewards.is_empty())?;
        let reward = if in_value { decision.total_payoff()? } else { reward };
        let (unit, period) = (decision.user.as_ref().map(User::key), decision.holdout_share.map_or(0, f64::to_bits));
        Some(Self { unit, holdout: decision.holdout?, period, weight: decision.weight, reward })
    }
}

/// One group in one period.
#[derive(Clone, Debug, Default)]
struct Cell {
    all: GroupSums,
    /// The decisions that are units of their own.
    alone: GroupSums,
    count_alone: u64,
    /// Each user's place among the group's users, with their decisions and reward.
    users: Vec<(usize, f64, f64)>,
    positions: HashMap<usize, usize>,
}

/// Sums up the records of a test with a holdout. Its memory grows with the number of users.
///
/// Records that lack `holdout_share` are taken to have one share. [`super::LiftLog`] checks that.
#[derive(Clone, Debug, Default)]
pub struct LiftTally {
    /// The bandit's group, and then the holdout.
    periods: std::collections::BTreeMap<u64, [Cell; 2]>,
    /// Numbers each group's users as they come, so that sums have a fixed order.
    users: [HashMap<u64, usize>; 2],
    in_value: bool,
}

impl LiftTally {
    /// As [`super::LiftLog::in_value`].
    #[must_use]
    pub fn in_value(self, in_value: bool) -> Self {
        Self { in_value, ..self }
    }

    /// Counts a decision, unless it was no part of a test or a reward is unknown. A slate earns its sum.
    pub fn add(&mut self, decision: &Decision) {
        Observation::of(decision, self.in_value).into_iter().for_each(|observation| self.observe(&observation));
    }

    pub(super) fn observe(&mut self, &Observation { unit, holdout, period, weight, reward }: &Observation) {
        let group = usize::from(holdout);
        let cell = &mut self.periods.entry(period).or_default()[group];
        let Some(unit) = unit else {
            let sums = GroupSums::unit(weight, weight * reward);
            cell.all += sums;
            cell.alone += sums;
            cell.count_alone += 1;
            return;
        };
        let next = self.users[group].len();
        let user = *self.users[group].entry(unit).or_insert(next);
        let position = *cell.positions.entry(user).or_insert_with(|| {
            cell.users.push((user, 0.0, 0.0));
            cell.users.len() - 1
        });
        let (_, decisions, earned) = &mut cell.users[position];
        cell.all -= GroupSums::unit(*decisions, *earned);
        (*decisions, *earned) = (*decisions + weight, *earned + weight * reward);
        cell.all += GroupSums::unit(*decisions, *earned);
    }

    /// The lift so far. If the holdout has had several shares, the groups' rewards are weighted means over them.
    pub fn lift(&self) -> Lift {
        let periods: Vec<&[Cell; 2]> = self.periods.values().collect();
        if let [cells @ [bandit, baseline]] = periods[..] {
            let units = cells.each_ref().map(|cell| cell.count_alone + cell.users.len() as u64);
            return Lift::with_units(&bandit.all, &baseline.all, units);
        }
        let [(bandit, ours), (baseline, theirs)] = [0, 1].map(|group| self.weighted(group));
        let mut lift = Lift::with_units(&bandit, &baseline, [ours, theirs]);
        let decisions = |group: usize| periods.iter().map(|cells| cells[group].all.decisions).sum::<f64>().round();
        (lift.bandit.decisions, lift.baseline.decisions) = (decisions(0) as u64, decisions(1) as u64);
        lift
    }

    /// A group's sums over all periods, and its number of units.
    fn weighted(&self, group: usize) -> (GroupSums, u64) {
        let (mut sums, mut units) = (GroupSums::default(), 0);
        let mut users = vec![(0.0, 0.0); self.users[group].len()];
        for cells in self.periods.values() {
            let (Cell { all, alone, count_alone, users: own, .. }, other) = (&cells[group], &cells[1 - group]);
            if other.all.decisions <= 0.0 {
                continue;
            }
            let weight = other.all.decisions / (all.decisions + other.all.decisions);
            sums += GroupSums {
                decisions: weight * alone.decisions,
                reward: weight * alone.reward,
                squared_decisions: weight * weight * alone.squared_decisions,
                squared_reward: weight * weight * alone.squared_reward,
                products: weight * weight * alone.products,
            };
            units += count_alone;
            for &(user, decisions, reward) in own {
                users[user] = (users[user].0 + weight * decisions, users[user].1 + weight * reward);
            }
        }
        for (decisions, reward) in users.into_iter().filter(|user| user.0 > 0.0) {
            sums += GroupSums::unit(decisions, reward);
            units += 1;
        }
        (sums, units)
    }
}
