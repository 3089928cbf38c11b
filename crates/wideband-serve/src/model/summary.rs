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
pub const MOST_PLACEMENTS: usize = 64;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    /// The latest last.
    tests: Vec<Test>,
    placements: Vec<Placement>,
    pub history: History,
}

/// The part of a test that was shown in one placement. It is counted as a test of its own.
#[derive(Serialize, Deserialize)]
struct Placement {
    share: f64,
    name: String,
    /// Stands for the share in that test, and in its users' totals. It is negative, and never used twice.
    key: f64,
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
    /// Drops the oldest test if there are too many, and those of placements that have been dropped.
    fn make_room(&mut self, new_share: f64) {
        let shares: Vec<f64> = self.tests.iter().map(|test| test.share).filter(|&share| share >= 0.0).collect();
        let oldest = (new_share >= 0.0 && shares.len() >= MOST_TESTS).then(|| shares[0]);
        let is_listed = |key: f64| key >= 0.0 || self.placements.iter().any(|placement| placement.key == key);
        self.tests.retain(|test| Some(test.share) != oldest && is_listed(test.share));
    }

    fn placement(&self, share: f64, name: &str) -> Option<f64> {
        self.placements.iter().find(|known| known.share == share && known.name == name).map(|known| known.key)
    }

    fn is_full(&self, share: f64) -> bool {
        self.placements.iter().filter(|known| known.share == share).count() >= MOST_PLACEMENTS
    }

    /// `None` once this test has too many. Those of earlier tests give way.
    fn placement_or_new(&mut self, share: f64, name: &str) -> Option<f64> {
        let known = self.placement(share, name);
        if known.is_some() || self.is_full(share) {
            return known;
        }
        let key = self.placements.last().map_or(0.0, |last| last.key) - 1.0;
        self.placements.push(Placement { share, name: name.to_owned(), key });
        if self.placements.len() > MOST_PLACEMENTS {
            self.placements.iter().position(|old| old.share != share).map(|at| self.placements.remove(at));
        }
        Some(key)
    }

    /// [`Self::lift`] in one placement. `None` if that is not counted because there are too many.
    pub fn lift_in(&self, share: f64, name: &str) -> Option<(f64, Lift)> {
        let share = self.lift(share).0;
        let key = self.placement(share, name);
        (key.is_some() || !self.is_full(share)).then(|| (share, self.lift_of(key)))
    }

    /// With the last decision that it counts.
    pub fn read(store: &dyn Store) -> Result<(i64, Self)> {
        let (tallied, json) = store.summary()?;
        let corrupt = |error| Error::Invalid(format!("the store's summary is corrupt: {error}"));
        Ok((tallied, serde_json::from_str(&json).map_err(corrupt)?))
    }

    /// Changes a unit's decisions and reward, which were 0 if it is new.
    fn replace_unit(&mut self, share: f64, group: usize, old: (f64, f64), new: (f64, f64)) {
        let at = self.tests.iter().position(|test| test.share == share).unwrap_or_else(|| {
            self.make_room(share);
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
        (share, self.lift_of(Some(share)))
    }

    fn lift_of(&self, share: Option<f64>) -> Lift {
        let test = self.tests.iter().find(|test| Some(test.share) == share);
        let ([bandit, baseline], units) = test.map(|test| (test.groups, test.units)).unwrap_or_default();
        Lift::with_units(&bandit, &baseline, units)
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
        let placement = decision.placement.as_ref().and_then(|name| self.summary.placement_or_new(stored.share, name));
        for share in [stored.share].into_iter().chain(placement) {
            match stored.user.filter(|_| stored.share > 0.0) {
                Some(user) => {
                    let added = self.users.entry((user, share.to_bits())).or_default();
                    *added = Addition { group, decisions: added.decisions + 1.0, reward: added.reward + reward };
                }
                None => self.summary.replace_unit(share, group, (0.0, 0.0), (1.0, reward)),
            }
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
    fn placements_are_bounded_and_those_of_an_earlier_test_give_way() {
        let mut summary = Summary::default();
        let mut keys = |share| (0..100).filter_map(|name| summary.placement_or_new(share, &name.to_string())).collect();
        let [first, again, second]: [Vec<f64>; 3] = [0.1, 0.1, 0.5].map(&mut keys);
        assert_eq!((first.len(), second.len(), &first), (MOST_PLACEMENTS, MOST_PLACEMENTS, &again));
        assert!(second.iter().all(|key| !first.contains(key)) && summary.placements.len() == MOST_PLACEMENTS);
        assert!(summary.lift_in(0.5, "63").is_some() && summary.lift_in(0.5, "64").is_none());
    }

    #[test]
    fn a_long_history_has_longer_periods_and_the_same_totals() {
        let mut history = History::default();
        (0..1000).for_each(|second| history.add(5 + 1000 * second, (second % 2) as usize, 0.5));
        history.add(0, 1, 2.0);
        assert_eq!((history.period_ms, history.periods.len()), (16_000, 63));
        assert_eq!((history.periods[0], history.periods[62]), ([(8, 4.0), (9, 6.0)], [(4, 2.0), (4, 2.0)]));
    }
}
