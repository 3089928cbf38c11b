//! Decisions and rewards as stores take and give them, and the rules that are the same for every store.

use super::Change;
use serde::{Deserialize, Serialize};
use wideband::{Action, Decision, Error, Result};

const MOST_REWARDS: usize = 10_000;

pub(super) fn encode(value: &impl Serialize, capacity: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(capacity);
    rmp_serde::encode::write_named(&mut bytes, value).map_err(|error| Error::Invalid(error.to_string()))?;
    Ok(bytes)
}

pub(super) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| Error::Invalid(format!("a row of the store is corrupt: {error}")))
}

/// What to do with several rewards for one shown action.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Combine {
    First,
    Sum,
}

/// From the rewards that a decision received to the one that each of its actions learns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rule {
    pub combine: Combine,
    pub default_reward: f64,
}

impl Rule {
    pub(super) fn stored(sums: bool, default_reward: f64) -> Self {
        Self { combine: if sums { Combine::Sum } else { Combine::First }, default_reward }
    }

    pub(super) fn sums(self) -> bool {
        self.combine == Combine::Sum
    }
}

pub struct NewDecision {
    pub id: String,
    pub user: Option<i64>,
    /// The holdout's share when it was made.
    pub share: f64,
    pub record: Vec<u8>,
}

impl NewDecision {
    pub fn new(decision: &Decision, share: f64) -> Result<Self> {
        let record = encode(decision, 5 * decision.context.len() + 2048)?;
        Ok(Self { id: decision.id.clone(), user: decision.user.as_ref().map(|user| user.key() as i64), share, record })
    }
}

pub struct NewReward {
    pub decision: String,
    pub action: Option<Action>,
    pub value: f64,
    pub id: Option<String>,
}

pub enum Write {
    Decision(NewDecision),
    Reward(NewReward),
    /// Deletes the decision with this id, if its window is open.
    Cancel(String),
    Change(Change),
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    Done,
    /// The id was taken, by the decision with this record.
    Repeated(Box<Decision>),
    Rewarded {
        late: bool,
        repeated: bool,
    },
    /// The change's number.
    Changed(i64),
    NoDecision,
    /// It is too late to cancel.
    Closed,
    /// There was no room for this write, whatever became of the rest of its batch.
    Full,
    Refused {
        field: &'static str,
        message: String,
    },
}

/// One acknowledged reward.
#[derive(Clone, Debug, PartialEq)]
pub struct Reward {
    pub slot: usize,
    pub value: f64,
    pub id: Option<String>,
    /// Whether it came after the window had closed.
    pub late: bool,
    pub time_ms: i64,
}

/// A decision with everything that has happened to it.
#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    /// Its place among the closed decisions, or if it is open among the open ones.
    pub number: i64,
    pub id: String,
    pub time_ms: i64,
    pub user: Option<i64>,
    pub share: f64,
    pub record: Vec<u8>,
    pub rewards: Vec<Reward>,
    pub closed: bool,
    pub rule: Rule,
}

impl Stored {
    /// With the rewards that are learned: those that came in time, and once the window has closed the default.
    pub fn in_window(&self, range: (f64, f64)) -> Result<Decision> {
        self.decision(self.rewards.iter().filter(|reward| !reward.late), range)
    }

    /// The same with the late rewards counted too.
    pub fn acknowledged(&self, range: (f64, f64)) -> Result<Decision> {
        self.decision(self.rewards.iter(), range)
    }

    fn decision<'a>(&self, rewards: impl Iterator<Item = &'a Reward>, (low, high): (f64, f64)) -> Result<Decision> {
        let mut decision: Decision = decode(&self.record)?;
        let mut totals: Vec<Option<f64>> = vec![None; decision.actions.len()];
        for reward in rewards {
            match totals.get_mut(reward.slot) {
                Some(Some(sum)) if self.rule.sums() => *sum += reward.value,
                Some(total @ None) => *total = Some(reward.value),
                _ => {}
            }
        }
        let default = self.closed.then_some(self.rule.default_reward);
        decision.rewards = totals.into_iter().map(|total| Some(total.or(default)?.clamp(low, high))).collect();
        Ok(decision)
    }

    pub(super) fn repeated(&self) -> Result<Outcome> {
        decode(&self.record).map(Outcome::Repeated)
    }

    /// The outcome of a new reward, and the row to add if there is one.
    pub(super) fn receive(&self, new: &NewReward, time_ms: i64) -> Result<(Outcome, Option<Reward>)> {
        #[derive(Deserialize)]
        struct Shown {
            actions: Vec<Action>,
        }
        let Shown { actions } = decode(&self.record)?;
        let refuse = |field, message| Ok((Outcome::Refused { field, message }, None));
        let slot = match (&new.action, actions.iter().position(|shown| Some(shown) == new.action.as_ref())) {
            (_, Some(slot)) => slot,
            (None, _) if actions.len() == 1 => 0,
            (None, _) => return refuse("action", "the decision is a slate, so the reward must name its action".into()),
            (Some(action), None) => {
                return refuse(
                    "action",
                    format!("the decision showed {}, and not {action}", serde_json::json!(actions)),
                );
            }
        };
        let is_same = |earlier: &&Reward| new.id.is_some() && earlier.id == new.id && earlier.slot == slot;
        if let Some(earlier) = self.rewards.iter().find(is_same) {
            return Ok((Outcome::Rewarded { late: earlier.late, repeated: true }, None));
        }
        if self.rewards.len() >= MOST_REWARDS {
            return refuse("reward", format!("the decision already has the limit of {MOST_REWARDS} rewards"));
        }
        let reward = Reward { slot, value: new.value, id: new.id.clone(), late: self.closed, time_ms };
        Ok((Outcome::Rewarded { late: self.closed, repeated: false }, Some(reward)))
    }
}
