//! The figures that cover all replicas and survive restarts: each group's reward, and its history.
//!
//! The leader adds each closed decision and each revision once, whether or not it is learned. Stores keep a [`Summary`] as JSON.

use crate::store::{Store, Stored, Tally, UserTotal, each_revised};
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
    #[serde(rename = "placements")]
    parts: Vec<Part>,
    pub history: History,
    /// The last change whose revision, if it is one, is counted.
    revised: i64,
}

/// Which decisions of a test to count, and by what.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Scope<'a> {
    pub placement: Option<&'a str>,
    /// Only those whose request had `value` or `cost`, by their payoffs.
    pub in_value: bool,
}

/// A scope of a test, other than the whole. It is counted as a test of its own.
#[derive(Serialize, Deserialize)]
struct Part {
    share: f64,
    /// The placement's.
    name: Option<String>,
    #[serde(default)]
    in_value: bool,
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
    fn add(&mut self, time_ms: i64, group: usize, (count, reward): (u64, f64)) {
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
        (*decisions, *total) = (*decisions + count, *total + reward);
    }
}

impl Summary {
    /// Drops the oldest test if there are too many, and those of parts that have been dropped.
    fn make_room(&mut self, new_share: f64) {
        let shares: Vec<f64> = self.tests.iter().map(|test| test.share).filter(|&share| share >= 0.0).collect();
        let oldest = (new_share >= 0.0 && shares.len() >= MOST_TESTS).then(|| shares[0]);
        let is_listed = |key: f64| key >= 0.0 || self.parts.iter().any(|part| part.key == key);
        self.tests.retain(|test| Some(test.share) != oldest && is_listed(test.share));
    }

    fn key(&self, share: f64, scope: Scope) -> Option<f64> {
        let is_it = |part: &&Part| {
            part.share == share && Scope { placement: part.name.as_deref(), in_value: part.in_value } == scope
        };
        if scope == Scope::default() { Some(share) } else { self.parts.iter().find(is_it).map(|part| part.key) }
    }

    /// Whether the scope's placement is counted, or can be.
    fn has_room(&self, share: f64, scope: Scope) -> bool {
        self.key(share, Scope { in_value: false, ..scope }).is_some()
            || self.parts.iter().filter(|part| part.share == share && !part.in_value).count() < MOST_PLACEMENTS
    }

    /// `None` once this test has too many placements. The parts of earlier tests give way.
    fn key_or_new(&mut self, share: f64, scope: Scope) -> Option<f64> {
        let known = self.key(share, scope);
        if known.is_some() || !self.has_room(share, scope) {
            return known;
        }
        let (key, in_value) = (self.parts.last().map_or(0.0, |last| last.key) - 1.0, scope.in_value);
        self.parts.push(Part { share, name: scope.placement.map(str::to_owned), in_value, key });
        let most = MOST_PLACEMENTS + if in_value { MOST_TESTS } else { 0 };
        if self.parts.iter().filter(|part| part.in_value == in_value).count() > most {
            let oldest = self.parts.iter().position(|old| old.share != share && old.in_value == in_value);
            oldest.map(|at| self.parts.remove(at));
        }
        Some(key)
    }

    /// [`Self::lift`] in one scope. `None` if its placement is not counted because there are too many.
    pub fn lift_in(&self, share: f64, scope: Scope) -> Option<(f64, Lift)> {
        let share = self.lift(share).0;
        self.has_room(share, scope).then(|| (share, self.lift_of(self.key(share, scope))))
    }

    /// With the last decision that it counts.
    pub fn read(store: &dyn Store) -> Result<(i64, Self)> {
        let (tallied, json) = store.summary()?;
        Ok((tallied, Self::from_json(&json)?))
    }

    fn from_json(json: &str) -> Result<Self> {
        serde_json::from_str(json).map_err(|error| Error::Invalid(format!("the store's summary is corrupt: {error}")))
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
        units[group] += u64::from(old.0 == 0.0 && new.0 > 0.0);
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
    /// What the store has: the last decision that it counts, and its summary.
    committed: (i64, String),
    has_uncommitted: bool,
    /// The last decision that is counted.
    pub through: i64,
    summary: Summary,
    /// By user, and the bits of the share.
    users: BTreeMap<(i64, u64), Addition>,
}

impl Tallier {
    pub fn new(store: &dyn Store) -> Result<Self> {
        let committed = store.summary()?;
        let (through, summary) = (committed.0, Summary::from_json(&committed.1)?);
        Ok(Self { committed, has_uncommitted: false, through, summary, users: BTreeMap::new() })
    }

    /// Counts a closed decision, unless it is counted already.
    pub fn add(&mut self, stored: &Stored, decision: &Decision, range: (f64, f64)) {
        if stored.number <= self.through {
            return;
        }
        self.through = stored.number;
        // The learner may have come to another change than the figures have.
        let has_late = stored.rewards.iter().any(|reward| reward.late);
        let own = has_late.then(|| stored.learned_at(self.summary.revised, range).ok()).flatten();
        self.count(stored, None, own.as_ref().unwrap_or(decision));
    }

    /// Counts the revisions up to this change, of the decisions that are counted. After an error it is of no more use.
    pub fn revise(&mut self, store: &dyn Store, changes: i64, range: (f64, f64)) -> Result<()> {
        each_revised(store, self.summary.revised, changes, |change, stored| {
            // The learner reports a corrupt decision.
            if let [Ok(old), Ok(new)] = [change - 1, change].map(|change| stored.learned_at(change, range))
                && stored.number <= self.through
            {
                self.count(stored, Some(&old), &new);
            }
        })?;
        self.summary.revised = self.summary.revised.max(changes);
        Ok(())
    }

    /// Counts a decision, in place of its `old` self if it was counted before.
    fn count(&mut self, stored: &Stored, old: Option<&Decision>, new: &Decision) {
        self.has_uncommitted = true;
        let (group, reward) =
            (usize::from(new.holdout == Some(true)), |of: &Decision| of.rewards.iter().flatten().sum());
        let history = (old.is_none().into(), reward(new) - old.map_or(0.0, reward));
        self.summary.history.add(stored.time_ms, group, history);
        let placements = [None].into_iter().chain(new.placement.as_deref().map(Some));
        for scope in placements.flat_map(|placement| [false, true].map(|in_value| Scope { placement, in_value })) {
            // A sum that is not finite would make the summary unreadable.
            let payoff = |of: &Decision| of.total_payoff().filter(|payoff| payoff.abs() < 1e100);
            let unit = |of: &Decision| Some((1.0, if scope.in_value { payoff(of)? } else { reward(of) }));
            let Some(new) = unit(new) else { continue };
            let Some(share) = self.summary.key_or_new(stored.share, scope) else { continue };
            let old = old.and_then(unit).unwrap_or_default();
            match stored.user.filter(|_| stored.share > 0.0) {
                Some(user) => {
                    let added = self.users.entry((user, share.to_bits())).or_default();
                    let (decisions, reward) = (added.decisions + new.0 - old.0, added.reward + (new.1 - old.1));
                    *added = Addition { group, decisions, reward };
                }
                None => self.summary.replace_unit(share, group, old, new),
            }
        }
    }

    /// What the user has earned stays in the sums, under no name.
    pub fn forget(&mut self, user: i64) {
        for ((_, share), added) in self.users.extract_if((user, 0)..=(user, u64::MAX), |_, _| true) {
            self.summary.replace_unit(f64::from_bits(share), added.group, (0.0, 0.0), (added.decisions, added.reward));
        }
    }

    pub fn has_uncommitted(&self) -> bool {
        self.has_uncommitted || self.through > self.committed.0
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
        let ((from, earlier), through) = (self.committed, self.through);
        let tally = Tally { from, through, earlier, summary, users };
        let is_added = store.add_tally(&tally)?;
        Ok(is_added.then_some(Self { committed: (through, tally.summary), has_uncommitted: false, ..self }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placements_are_bounded_and_those_of_an_earlier_test_give_way() {
        let mut summary = Summary::default();
        let scope = |name, in_value| Scope { placement: Some(name), in_value };
        let names: Vec<String> = (0..100).map(|name| name.to_string()).collect();
        let mut keys = |share| {
            let scopes = names.iter().flat_map(|name| [false, true].map(|in_value| scope(name, in_value)));
            scopes.filter_map(|scope| summary.key_or_new(share, scope)).collect()
        };
        let [first, again, second]: [Vec<f64>; 3] = [0.1, 0.1, 0.5].map(&mut keys);
        assert_eq!((first.len(), second.len(), &first), (2 * MOST_PLACEMENTS, 2 * MOST_PLACEMENTS, &again));
        assert!(
            second.iter().all(|key| !first.contains(key)) && summary.parts.len() == 2 * MOST_PLACEMENTS + MOST_TESTS
        );
        for in_value in [false, true] {
            assert_eq!(["63", "64"].map(|name| summary.lift_in(0.5, scope(name, in_value)).is_some()), [true, false]);
        }
    }

    #[test]
    fn a_long_history_has_longer_periods_and_the_same_totals() {
        let mut history = History::default();
        (0..1000).for_each(|second| history.add(5 + 1000 * second, (second % 2) as usize, (1, 0.5)));
        history.add(0, 1, (1, 2.0));
        assert_eq!((history.period_ms, history.periods.len()), (16_000, 63));
        assert_eq!((history.periods[0], history.periods[62]), ([(8, 4.0), (9, 6.0)], [(4, 2.0), (4, 2.0)]));
    }
}
