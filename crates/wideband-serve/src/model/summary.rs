//! The figures that cover all replicas and survive restarts: each group's reward, and its history.
//!
//! The leader adds each closed decision once, whether or not it is learned. Stores keep a [`Summary`] as JSON.

use crate::store::{Store, Stored, Tally, UserTotal};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use wideband::evaluate::{GroupSums, Lift};
use wideband::{Decision, Error, Result};

const MOST_PERIODS: i64 = 120;
const MOST_TESTS: usize = 32;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    /// The latest last.
    tests: Vec<Test>,
    pub history: History,
}

/// The decisions that were made with one holdout share. Those of different shares must not be pooled, since a busy
/// week would then weigh more in one group than in the other.
#[derive(Serialize, Deserialize)]
struct Test {
    share: f64,
    /// The bandit's, and the holdout's.
    groups: [GroupSums; 2],
    /// How many users, and decisions without one, each has at least. Older releases did not count them.
    #[serde(default)]
    units: [u64; 2],
}

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    pub start_ms: i64,
    pub period_ms: i64,
    /// The decisions of each period and their total reward: the bandit's, and the holdout's.
    pub periods: Vec<[(u64, f64); 2]>,
}

impl History {
    fn add(&mut self, time_ms: i64, group: usize, reward: f64) {
        if self.periods.is_empty() {
            (self.start_ms, self.period_ms) = (time_ms, 1000);
        }
        let age = (time_ms - self.start_ms).max(0);
        while age / self.period_ms >= MOST_PERIODS {
            let merge = |pair: &[[(u64, f64); 2]]| {
                [0, 1].map(|group| {
                    pair.iter().fold((0, 0.0), |sum, period| (sum.0 + period[group].0, sum.1 + period[group].1))
                })
            };
            self.periods = self.periods.chunks(2).map(merge).collect();
            self.period_ms *= 2;
        }
        let period = (age / self.period_ms) as usize;
        self.periods.resize(self.periods.len().max(period + 1), Default::default());
        let (decisions, total) = &mut self.periods[period][group];
        (*decisions, *total) = (*decisions + 1, *total + reward);
    }
}

impl Summary {
    /// With the last decision that it counts.
    pub fn read(store: &dyn Store) -> Result<(i64, Self)> {
        let (tallied, json) = store.summary()?;
        let corrupt = |error| Error::Invalid(format!("the store's summary is corrupt: {error}"));
        Ok((tallied, serde_json::from_str(&json).map_err(corrupt)?))
    }

    /// Changes a unit's decisions and reward, which were 0 if it is new.
    fn replace_unit(&mut self, share: f64, group: usize, old: (f64, f64), new: (f64, f64)) {
        let at = self.tests.iter().position(|test| test.share == share).unwrap_or_else(|| {
            self.tests.drain(..self.tests.len().saturating_sub(MOST_TESTS - 1));
            self.tests.push(Test { share, groups: Default::default(), units: [0; 2] });
            self.tests.len() - 1
        });
        let Test { groups, units, .. } = &mut self.tests[at];
        groups[group] -= GroupSums::unit(old.0, old.1);
        groups[group] += GroupSums::unit(new.0, new.1);
        units[group] += u64::from(old.0 == 0.0);
    }

    /// The share and the lift of the test that runs with this share, or with a share of 0 those of the latest test.
    pub fn lift(&self, share: f64) -> (f64, Lift) {
        let latest = || self.tests.iter().map(|test| test.share).rfind(|&share| share > 0.0).unwrap_or(0.0);
        let share = if share > 0.0 { share } else { latest() };
        let test = self.tests.iter().find(|test| test.share == share);
        let ([bandit, baseline], units) = test.map(|test| (test.groups, test.units)).unwrap_or_default();
        (share, Lift::with_units(&bandit, &baseline, units))
    }
}

/// What a user has added since the last commit.
#[derive(Default)]
struct Addition {
    group: usize,
    decisions: f64,
    reward: f64,
}

/// The summary, with what the store does not have yet.
pub struct Tallier {
    committed: i64,
    /// The last decision that is counted.
    pub through: i64,
    summary: Summary,
    /// By user, and the bits of the share.
    users: BTreeMap<(i64, u64), Addition>,
}

impl Tallier {
    pub fn new(store: &dyn Store) -> Result<Self> {
        let (committed, summary) = Summary::read(store)?;
        Ok(Self { committed, through: committed, summary, users: BTreeMap::new() })
    }

    /// Counts a closed decision, unless it is counted already.
    pub fn add(&mut self, stored: &Stored, decision: &Decision) {
        if stored.number <= self.through {
            return;
        }
        self.through = stored.number;
        let (group, reward) = (usize::from(decision.holdout == Some(true)), decision.rewards.iter().flatten().sum());
        self.summary.history.add(stored.time_ms, group, reward);
        match stored.user.filter(|_| stored.share > 0.0) {
            Some(user) => {
                let added = self.users.entry((user, stored.share.to_bits())).or_default();
                *added = Addition { group, decisions: added.decisions + 1.0, reward: added.reward + reward };
            }
            None => self.summary.replace_unit(stored.share, group, (0.0, 0.0), (1.0, reward)),
        }
    }

    /// What the user has earned stays in the sums, under no name.
    pub fn forget(&mut self, user: i64) {
        for ((_, share), added) in self.users.extract_if((user, 0)..=(user, u64::MAX), |_, _| true) {
            self.summary.replace_unit(f64::from_bits(share), added.group, (0.0, 0.0), (added.decisions, added.reward));
        }
    }

    pub fn uncommitted(&self) -> i64 {
        self.through - self.committed
    }

    /// `None` if another leader has counted meanwhile.
    pub fn commit(mut self, store: &dyn Store) -> Result<Option<Self>> {
        let keys: Vec<i64> = self.users.keys().map(|key| key.0).collect();
        let known = if keys.is_empty() { Vec::new() } else { store.user_totals(&keys)? };
        let known: BTreeMap<_, _> =
            known.iter().map(|old| ((old.user, old.share.to_bits()), (old.decisions, old.reward))).collect();
        let mut users = Vec::new();
        for (key, added) in std::mem::take(&mut self.users) {
            let ((decisions, reward), share) = (known.get(&key).copied().unwrap_or_default(), f64::from_bits(key.1));
            let new =
                UserTotal { user: key.0, share, decisions: decisions + added.decisions, reward: reward + added.reward };
            self.summary.replace_unit(share, added.group, (decisions, reward), (new.decisions, new.reward));
            users.push(new);
        }
        let summary = serde_json::json!(self.summary).to_string();
        let is_added = store.add_tally(&Tally { from: self.committed, through: self.through, summary, users })?;
        Ok(is_added.then_some(Self { committed: self.through, ..self }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_history_has_longer_periods_and_the_same_totals() {
        let mut history = History::default();
        (0..1000).for_each(|second| history.add(5 + 1000 * second, (second % 2) as usize, 0.5));
        history.add(0, 1, 2.0);
        assert_eq!((history.period_ms, history.periods.len()), (16_000, 63));
        assert_eq!((history.periods[0], history.periods[62]), ([(8, 4.0), (9, 6.0)], [(4, 2.0), (4, 2.0)]));
    }
}
