//! A first pass over a log, to find what only the whole of it shows: how it is sorted, and whether it lacks misses.

use super::LogReader;
use crate::table::cell;
use std::collections::{BTreeMap, HashMap, HashSet};
use wideband::{Decision, Result};
use xxhash_rust::xxh3::xxh3_64;

/// A shorter log shows no order, and is learned too quickly for one to matter.
const FEWEST_EVENTS: u64 = 100;
/// How many of a context's features or numbers are watched, and how many values of each are told apart.
const MOST_COLUMNS: usize = 64;
const MOST_VALUES: usize = 4096;

#[derive(PartialEq, PartialOrd)]
enum Key {
    Number(f64),
    Text(String),
}

/// How one column's values follow each other.
#[derive(Default)]
struct Sequence {
    last: Option<Key>,
    rose: bool,
    fell: bool,
    runs: u64,
    seen: HashSet<u64>,
    /// Whether a value came back after another.
    recurred: bool,
}

impl Sequence {
    fn is_mixed(&self) -> bool {
        self.rose && self.fell && self.recurred
    }

    fn add(&mut self, key: impl FnOnce() -> Key) {
        let Some(key) = (!self.is_mixed()).then(key).filter(|key| self.last.as_ref() != Some(key)) else { return };
        self.rose |= self.last.as_ref().is_some_and(|last| *last < key);
        self.fell |= self.last.as_ref().is_some_and(|last| *last > key);
        self.runs += 1;
        let hash = match &key {
            Key::Number(number) => number.to_bits(),
            Key::Text(text) => xxh3_64(text.as_bytes()),
        };
        self.recurred |= self.seen.contains(&hash);
        self.seen.extend((self.seen.len() < MOST_VALUES).then_some(hash));
        self.last = Some(key);
    }

    fn is_monotone(&self) -> bool {
        self.rose != self.fell
    }

    /// Whether equal values stand together, as they do in any collation.
    fn is_grouped(&self, events: u64) -> bool {
        !self.recurred && (2..=events / 2).contains(&self.runs)
    }
}

/// The order in which to learn a log.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Order {
    AsItIs,
    /// Events of one moment come at random.
    ByTime,
    /// It is sorted by this, and has no times.
    Shuffled(String),
}

#[derive(Default)]
pub(crate) struct Survey {
    events: u64,
    timed: u64,
    times: Sequence,
    rewards: Sequence,
    /// How often each total reward of an event came, and how often it differed from the one before.
    reward_counts: HashMap<u64, u64>,
    reward_changes: u64,
    last_reward: Option<f64>,
    rewarded: u64,
    reward_range: Option<(f64, f64)>,
    /// The action, the user and the slot.
    roles: [Sequence; 3],
    features: BTreeMap<String, Sequence>,
    numbers: Vec<Sequence>,
    pub least_slot: Option<usize>,
    /// The few largest weights.
    pub heaviest: Vec<f64>,
}

impl Survey {
    pub fn of(mut log: LogReader) -> Result<Self> {
        let mut survey = Self::default();
        while let Some(decision) = log.next().transpose()? {
            survey.events += 1;
            survey.timed += u64::from(log.time.is_some());
            log.time.inspect(|&time| survey.times.add(|| Key::Number(time)));
            survey.least_slot = decision.slots.iter().flatten().copied().chain(survey.least_slot).min();
            survey
                .heaviest
                .insert(survey.heaviest.partition_point(|&weight| weight >= decision.weight), decision.weight);
            survey.heaviest.truncate(8);
            survey.add_rewards(&decision);
            // A bandit that has settled shows one action for long, so its own records are not judged by more.
            if log.is_table() {
                survey.add_columns(&decision);
            }
        }
        Ok(survey)
    }

    fn add_rewards(&mut self, decision: &Decision) {
        let Some(total) = decision.rewards.iter().flatten().copied().reduce(|sum, reward| sum + reward) else { return };
        for &reward in decision.rewards.iter().flatten() {
            let (low, high) = self.reward_range.unwrap_or((reward, reward));
            self.reward_range = Some((low.min(reward), high.max(reward)));
        }
        self.rewarded += 1;
        self.rewards.add(|| Key::Number(total));
        self.reward_changes += u64::from(self.last_reward.replace(total).is_some_and(|last| last != total));
        if self.reward_counts.len() < MOST_VALUES || self.reward_counts.contains_key(&total.to_bits()) {
            *self.reward_counts.entry(total.to_bits()).or_default() += 1;
        }
    }

    fn add_columns(&mut self, decision: &Decision) {
        let [action, user, slot] = &mut self.roles;
        if let Some(first) = decision.actions.first() {
            action.add(|| first.as_int().map_or_else(|| Key::Text(first.to_string()), |id| Key::Number(id as f64)));
        }
        decision.user.as_ref().inspect(|id| user.add(|| Key::Text(id.to_string())));
        decision.slots.iter().flatten().take(1).for_each(|&place| slot.add(|| Key::Number(place as f64)));
        let Some(features) = &decision.features else {
            self.numbers.resize_with(decision.context.len().min(MOST_COLUMNS), Sequence::default);
            let numbers = self.numbers.iter_mut().zip(&decision.context);
            return numbers.for_each(|(sequence, &value)| sequence.add(|| Key::Number(value.into())));
        };
        for (name, value) in features.iter() {
            if !self.features.contains_key(name) && self.features.len() < MOST_COLUMNS {
                self.features.insert(name.clone(), Sequence::default());
            }
            if let Some(sequence) = self.features.get_mut(name) {
                sequence.add(|| value.as_f64().map_or_else(|| Key::Text(cell::text(value).into()), Key::Number));
            }
        }
    }

    /// A runs test: whether rewards change far less often than they would in a random order.
    fn is_sorted_by_reward(&self) -> bool {
        let count = self.rewarded as f64;
        let alike: f64 = self.reward_counts.values().map(|&times| (times as f64 / count).powi(2)).sum();
        let expected = count * (1.0 - alike);
        expected >= 10.0 && (self.rewards.is_monotone() || (self.reward_changes as f64) < 0.1 * expected)
    }

    fn sorted_column(&self) -> Option<String> {
        let is_sorted = |sequence: &Sequence| sequence.is_monotone() || sequence.is_grouped(self.events);
        let mut roles = ["action", "user", "slot"].into_iter().zip(&self.roles);
        // Users who come once may well be numbered as they come.
        let role = roles.find(|(_, sequence)| sequence.is_grouped(self.events)).map(|(name, _)| name.to_owned());
        let feature = || self.features.iter().find(|entry| is_sorted(entry.1)).map(|entry| format!("{:?}", entry.0));
        role.or_else(feature).or_else(|| self.numbers.iter().any(is_sorted).then(|| "its context".to_owned()))
    }

    pub fn order(&self) -> Order {
        if self.events < FEWEST_EVENTS {
            return Order::AsItIs;
        }
        let by_reward = self.is_sorted_by_reward();
        if self.timed == self.events && self.times.runs > 1 {
            return if self.times.fell || by_reward { Order::ByTime } else { Order::AsItIs };
        }
        let sorted = by_reward.then(|| "reward".to_owned()).or_else(|| self.sorted_column());
        sorted.map_or(Order::AsItIs, Order::Shuffled)
    }

    pub fn warning_of_times(&self) -> Option<String> {
        let untimed = self.events - self.timed;
        (self.times.fell && untimed > 0).then(|| {
            format!("the times are out of order, but {untimed} events have none that can be read, so the log is not sorted by them")
        })
    }

    pub fn warning(&self) -> Option<String> {
        let (low, _) = self.reward_range.filter(|&(low, high)| low == high && low > 0.0 && self.rewarded >= 2)?;
        Some(format!(
            "every reward is {low}, so the log seems to hold only clicks; a model can compare items only if what was \
             shown and not clicked is there too, with a reward of 0"
        ))
    }
}
