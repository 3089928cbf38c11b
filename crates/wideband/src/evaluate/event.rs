//! A logged decision whose rewards and probabilities can be relied on.

use crate::error::{Result, ensure};
use crate::{Action, Decision, User};
use foldhash::{HashMap, HashSet};
use std::borrow::Cow;

/// Squares of importance weights then fit an `f64`.
const LEAST_PROBABILITY: f64 = 1e-100;

/// How far probabilities that were rounded for a log may be off.
const ROUNDING: f64 = 0.01;

/// An action in a form that can be hashed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Key<'a> {
    Int(i64),
    Text(Cow<'a, str>),
}

impl<'a> Key<'a> {
    pub fn of(action: &'a Action) -> Self {
        match action {
            Action::Int(id) => Self::Int(*id),
            Action::Text(id) => Self::Text(id.into()),
            other => Self::Text(other.to_string().into()),
        }
    }

    pub fn into_owned(self) -> Key<'static> {
        match self {
            Self::Int(id) => Key::Int(id),
            Self::Text(id) => Key::Text(id.into_owned().into()),
        }
    }
}

pub(super) struct Shown<'a> {
    pub action: &'a Action,
    pub slot: usize,
    pub probability: f64,
    /// In value, its payoff.
    pub reward: f64,
    /// In value, what has been taken from that.
    pub cost: f64,
}

/// The actions that had a chance of being shown.
pub(super) struct Support<'a> {
    pub entries: Vec<(&'a Action, f64)>,
    pub positions: HashMap<Key<'a>, usize>,
}

pub(super) struct Event<'a> {
    pub decision: &'a Decision,
    pub shown: Vec<Shown<'a>>,
    /// `None` unless the log has all of it.
    pub support: Option<Support<'a>>,
}

impl<'a> Event<'a> {
    /// `None` while a reward is unknown, and for the holdout, which explores nothing. In value, also if it has none.
    pub fn new(decision: &'a Decision, in_value: bool) -> Result<Option<Self>> {
        let Decision { actions, probabilities, rewards, weight, context, .. } = decision;
        if rewards.is_empty() || rewards.contains(&None) || decision.holdout == Some(true) {
            return Ok(None);
        }
        if in_value && decision.check_values().map(|()| !decision.has_values())? {
            return Ok(None);
        }
        let k = actions.len();
        ensure!(rewards.len() == k, "there are {k} actions, but {} rewards", rewards.len());
        ensure!(!probabilities.is_empty(), "the probability is missing, and evaluation needs the one that was logged");
        ensure!(probabilities.len() == k, "there are {k} actions, but {} probabilities", probabilities.len());
        ensure!(*weight > 0.0 && *weight <= 1e15, "the weight is {weight}, but it must be above 0 and at most 1e15");
        crate::matrix::check_vector("the context", context, context.len())?;
        ensure!(
            k == 1 || actions.iter().map(Key::of).collect::<HashSet<_>>().len() == k,
            "the slate shows an action twice"
        );
        let slots = decision.slots.clone().unwrap_or_else(|| (0..k).collect());
        ensure!(slots.len() == k, "there are {k} actions, but {} slots", slots.len());
        ensure!(slots.iter().all(|&slot| slot < 1 << 20), "a slot is beyond the limit of {}", 1 << 20);
        let mut shown = Vec::with_capacity(k);
        for ((action, &probability), &reward) in actions.iter().zip(probabilities).zip(rewards.iter().flatten()) {
            ensure!(
                (LEAST_PROBABILITY..=1.0 + 1e-6).contains(&probability),
                "the probability {probability:?} is impossible: a shown action's is above 0 and at most 1"
            );
            ensure!(reward.abs() <= 1e15, "the reward is {reward}, but it must be a number within ±1e15");
            let at = shown.len();
            let (reward, cost) =
                if in_value { (decision.payoff(at, reward), -decision.payoff(at, 0.0)) } else { (reward, 0.0) };
            shown.push(Shown { action, slot: slots[at], probability, reward, cost });
        }
        Ok(Some(Self { decision, support: support(decision, &shown)?, shown }))
    }

    pub fn user(&self) -> Option<u64> {
        self.decision.user.as_ref().map(User::key)
    }
}

fn support<'a>(decision: &'a Decision, shown: &[Shown]) -> Result<Option<Support<'a>>> {
    let (actions, probabilities) = (&decision.support, &decision.support_probabilities);
    let (count, given) = (actions.len(), probabilities.len());
    ensure!(count == given, "the support has {count} actions, but {given} probabilities");
    if count == 0 {
        return Ok(None);
    }
    let positions = HashMap::with_capacity_and_hasher(count, Default::default());
    let mut support = Support { entries: Vec::with_capacity(count), positions };
    for (action, &probability) in actions.iter().zip(probabilities) {
        ensure!(
            (0.0..=1.0 + 1e-6).contains(&probability),
            "the probability {probability} in the support is impossible"
        );
        if probability >= LEAST_PROBABILITY {
            let earlier = support.positions.insert(Key::of(action), support.entries.len());
            ensure!(earlier.is_none(), "the support has the action {action} twice");
            support.entries.push((action, probability));
        }
    }
    for Shown { action, probability, .. } in shown {
        let listed = support.positions.get(&Key::of(action)).map_or(0.0, |&position| support.entries[position].1);
        ensure!(
            listed > 0.0 && (listed - probability).abs() <= ROUNDING * probability + 5e-4,
            "the action {action} was shown with probability {probability}, but the support gives it {listed}"
        );
    }
    let (total, k) = (probabilities.iter().sum::<f64>(), shown.len() as f64);
    ensure!(total <= k * (1.0 + ROUNDING), "the support's probabilities add up to {total}, which is more than {k}");
    Ok((total >= k * (1.0 - ROUNDING)).then_some(support))
}
