//! A bounded sample of the events that a model has learned, by which an evaluation notices that its log has them too.
//!
//! Two kinds of fingerprint are sampled, each by keeping the smallest hashes (Broder, 1997), so that a log can be
//! looked up in the sample exactly:
//!
//! - A *run* is the actions and rewards of consecutive events, over 22 changes of the reward. Two runs do not agree by
//!   chance, even where single events are as alike as "item 3, no click". They find a stretch of the training log.
//! - An *event* is its user, context and actions. They find training events in any order, if few are alike.

use crate::{Action, Decision};
use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// How many fingerprints of each kind are kept.
const KEPT: usize = 4096;
/// A run's hash is shifted by this at each change of the reward, so that what is older drops out of it.
const SHIFT: u32 = 3;
const CHANGES_IN_A_RUN: u32 = u64::BITS.div_ceil(SHIFT);
/// Stands for the rewards of an event that was learned more than once.
const REPEATED: u32 = 0;

fn mix(hash: u64, value: u64) -> u64 {
    xxh3_64_with_seed(&value.to_le_bytes(), hash)
}

/// What is compared of an event: its rewarded actions, and their rewards.
#[derive(Clone, Copy)]
struct Outcome {
    actions: u64,
    rewards: u32,
}

impl Outcome {
    /// `None` if no reward is known, and for a holdout's event, which no evaluation uses.
    fn of<'a>(decision: &Decision, rewards: impl Iterator<Item = (&'a Action, f64)>) -> Option<Self> {
        let mut hashes = None;
        for (action, reward) in rewards {
            let (actions, rewards) = hashes.unwrap_or((0, 0));
            let actions = match action {
                Action::Int(id) => mix(actions, *id as u64),
                Action::Text(id) => xxh3_64_with_seed(id.as_bytes(), actions),
                other => xxh3_64_with_seed(other.to_string().as_bytes(), actions),
            };
            // Some formats keep only single precision.
            hashes = Some((actions, mix(rewards, (reward as f32 + 0.0).to_bits().into())));
        }
        let (actions, rewards) = hashes.filter(|_| decision.holdout != Some(true))?;
        Some(Self { actions, rewards: (rewards as u32).max(REPEATED + 1) })
    }

    fn logged(decision: &Decision) -> Option<Self> {
        let rewards = decision.displayed().iter().zip(&decision.rewards);
        Self::of(decision, rewards.filter_map(|(action, reward)| Some((action, (*reward)?))))
    }

    fn event(self, decision: &Decision) -> u64 {
        let seed = mix(self.actions, decision.user.as_ref().map_or(0, crate::User::key));
        xxh3_64_with_seed(bytemuck::cast_slice(&decision.context), seed)
    }
}

/// The run that ends at the latest event.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Run {
    hash: u64,
    /// The events since the reward last changed, and that reward.
    stretch: u64,
    rewards: u32,
    changes: u32,
}

impl Run {
    /// Returns a fingerprint if the event ends a run.
    fn add(&mut self, outcome: Outcome) -> Option<u64> {
        let has_changed = std::mem::replace(&mut self.rewards, outcome.rewards) != outcome.rewards;
        self.stretch = mix(self.stretch, outcome.actions ^ u64::from(outcome.rewards));
        if !has_changed {
            return None;
        }
        self.hash = (self.hash << SHIFT).wrapping_add(std::mem::take(&mut self.stretch));
        self.changes = self.changes.saturating_add(1);
        (self.changes > CHANGES_IN_A_RUN).then(|| mix(0, self.hash))
    }
}

/// The smallest hashes, each with a value. Snapshots share it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Vec<(u64, u32)>", into = "Vec<(u64, u32)>")]
struct Sample(RedBlackTreeMapSync<u64, u32>);

impl From<Vec<(u64, u32)>> for Sample {
    fn from(entries: Vec<(u64, u32)>) -> Self {
        Self(entries.into_iter().take(KEPT).collect())
    }
}

impl From<Sample> for Vec<(u64, u32)> {
    fn from(sample: Sample) -> Self {
        sample.0.iter().map(|(hash, value)| (*hash, *value)).collect()
    }
}

impl Sample {
    /// The largest hash that would be here if it had ever been added.
    fn bound(&self) -> u64 {
        self.0.last().filter(|_| self.0.size() >= KEPT).map_or(u64::MAX, |(hash, _)| *hash)
    }

    fn add(&mut self, hash: u64, value: u32) {
        let bound = self.bound();
        if hash > bound {
            return;
        }
        match self.0.get(&hash) {
            Some(&REPEATED) => {}
            Some(_) => self.0.insert_mut(hash, REPEATED),
            None => {
                if self.0.size() >= KEPT {
                    self.0.remove_mut(&bound);
                }
                self.0.insert_mut(hash, value);
            }
        }
    }
}

/// What a model remembers of the events that it has learned. It is saved as it is, so its hashes must never change.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Learned {
    runs: Sample,
    events: Sample,
    run: Run,
    /// Whether any of them had a context.
    pub(crate) had_contexts: bool,
}

impl Learned {
    /// Notes an event, with each action whose reward is known.
    pub(crate) fn add<'a>(&mut self, decision: &Decision, rewards: impl Iterator<Item = (&'a Action, f64)>) {
        self.had_contexts = self.had_contexts || decision.context.iter().any(|&value| value != 0.0);
        let Some(outcome) = Outcome::of(decision, rewards) else { return };
        self.events.add(outcome.event(decision), outcome.rewards);
        self.extend_run(outcome);
    }

    fn extend_run(&mut self, outcome: Outcome) {
        if let Some(run) = self.run.add(outcome) {
            self.runs.add(run, REPEATED);
        }
    }

    /// Notes only the event's place in its log, for a reader that learns it in another order.
    pub fn add_in_order(&mut self, decision: &Decision) {
        Outcome::logged(decision).into_iter().for_each(|outcome| self.extend_run(outcome));
    }

    /// Takes over what [`Self::add_in_order`] has noted.
    pub(crate) fn add_runs(&mut self, other: &Self) {
        other.runs.0.keys().for_each(|&run| self.runs.add(run, REPEATED));
    }
}

/// Looks up a log's events, in order, among those that a model has learned.
#[derive(Default)]
pub(crate) struct Overlap {
    run: Run,
    shares_a_run: bool,
    /// The events whose hashes are small enough to be in the sample.
    looked_up: u64,
    /// Of those that the model has learned once: how many have each reward, and how many another than was learned.
    found: HashMap<u32, u64>,
    disagreements: u64,
}

impl Overlap {
    pub fn add(&mut self, learned: &Learned, decision: &Decision) {
        let Some(outcome) = Outcome::logged(decision).filter(|_| !learned.events.0.is_empty()) else { return };
        self.shares_a_run |= self.run.add(outcome).is_some_and(|run| learned.runs.0.contains_key(&run));
        let event = outcome.event(decision);
        self.looked_up += u64::from(event <= learned.events.bound());
        if let Some(&rewards) = learned.events.0.get(&event).filter(|&&rewards| rewards != REPEATED) {
            *self.found.entry(rewards).or_default() += 1;
            self.disagreements += u64::from(rewards != outcome.rewards);
        }
    }

    /// Whether the log has more in common with the training than two logs of one site have by chance.
    pub fn is_found(&self, learned: &Learned) -> bool {
        let found = self.found.values().sum::<u64>() as f64;
        // A new event is one that was learned once with a chance of 2 N₂ / N, if N₂ of N were learned twice (Good, 1953).
        let repeated = learned.events.0.values().filter(|&&rewards| rewards == REPEATED).count() as f64;
        let by_chance = self.looked_up as f64 * 2.0 * repeated / (learned.events.0.size() as f64 + repeated).max(1.0);
        // The same users may meet the same items again, but their rewards would then often differ.
        let alike = self.found.values().map(|&count| (count as f64).powi(2)).sum::<f64>() / found.max(1.0);
        let expected_disagreements = found - alike;
        self.shares_a_run
            || found > 2.0 * by_chance + 10.0
                && expected_disagreements >= 20.0
                && self.disagreements as f64 <= 0.25 * expected_disagreements
    }
}
