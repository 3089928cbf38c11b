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

/// What to do with several rewards for one shown action. Stores keep its number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Combine {
    First = 0,
    Sum = 1,
    Max = 2,
}

/// From the rewards that a decision received to the one that each of its actions learns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rule {
    pub combine: Combine,
    pub default_reward: f64,
}

impl Rule {
    pub(super) fn stored(number: i32, default_reward: f64) -> Self {
        let combine = [Combine::Sum, Combine::Max].into_iter().find(|&combine| combine as i32 == number);
        Self { combine: combine.unwrap_or(Combine::First), default_reward }
    }

    pub(super) fn number(self) -> i32 {
        self.combine as i32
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
    /// Whether it counts even if the window has closed.
    pub may_revise: bool,
}

/// What the page really showed of a decision, in order.
pub struct NewShown {
    pub decision: String,
    pub actions: Vec<Action>,
}

pub enum Write {
    Decision(NewDecision),
    Reward(NewReward),
    Shown(NewShown),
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
        /// Only the action's first reward counts, and this is not it.
        ignored: bool,
        /// It is late, and counts.
        revises: bool,
    },
    /// The change's number.
    Changed(i64),
    NoDecision,
    /// It is too late to cancel, or to say what was shown.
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
    /// The place of its action among those that were displayed.
    pub slot: usize,
    pub value: f64,
    pub id: Option<String>,
    /// Whether it came after the window had closed.
    pub late: bool,
    /// For a late one that counts, the number of the change from which on it does.
    pub revision: Option<i64>,
    pub time_ms: i64,
}

impl Reward {
    /// Whether it counts once the changes up to this one are applied.
    fn counts_at(&self, change: i64) -> bool {
        !self.late || self.revision.is_some_and(|revision| revision <= change)
    }
}

/// What a late reward changes of a closed decision. It has the record, so that every replica can apply it even if the
/// decision is deleted meanwhile.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Revision {
    /// The decision's number.
    pub decision: i64,
    #[serde(with = "serde_bytes")]
    record: Vec<u8>,
    old: Vec<f64>,
    new: Vec<f64>,
}

impl Revision {
    /// The decision with its new rewards, and the old ones.
    pub fn read(&self, (low, high): (f64, f64)) -> Result<(Decision, Vec<Option<f64>>)> {
        let [old, new] =
            [&self.old, &self.new].map(|totals| totals.iter().map(|total| Some(total.clamp(low, high))).collect());
        let mut decision: Decision = decode(&self.record)?;
        decision.rewards = new;
        Ok((decision, old))
    }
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

/// A reward that came in time, and may put its action in the user's history.
#[derive(Debug, PartialEq)]
pub struct Rewarded {
    pub time_ms: i64,
    pub action: Action,
    pub reward: f64,
}

/// The part of a record that rewards refer to, which is quicker to read than all.
#[derive(Deserialize)]
struct Slate {
    actions: Vec<Action>,
    shown: Option<Vec<Action>>,
    holdout: Option<bool>,
}

impl Slate {
    fn displayed(self) -> Vec<Action> {
        self.shown.unwrap_or(self.actions)
    }
}

impl Stored {
    /// With the rewards that are learned: those that came in time or revise, and once the window has closed the default.
    pub fn learned(&self, range: (f64, f64)) -> Result<Decision> {
        self.learned_at(i64::MAX, range)
    }

    /// The same without the revisions that follow this change.
    pub fn learned_at(&self, change: i64, range: (f64, f64)) -> Result<Decision> {
        self.decision(self.rewards.iter().filter(|reward| reward.counts_at(change)), range)
    }

    /// How many of its late rewards count once the changes up to this one are applied.
    pub fn revisions_at(&self, change: i64) -> u64 {
        self.rewards.iter().filter(|reward| reward.late && reward.counts_at(change)).count() as u64
    }

    /// What the late reward of this change does to it.
    pub fn revision(&self, change: i64) -> Result<Revision> {
        let slots = decode::<Slate>(&self.record)?.displayed().len();
        let [old, new] = [change - 1, change].map(|change| {
            let totals = self.totals(self.rewards.iter().filter(|reward| reward.counts_at(change)), slots);
            totals.into_iter().map(|total| total.unwrap_or(self.rule.default_reward)).collect()
        });
        Ok(Revision { decision: self.number, record: self.record.clone(), old, new })
    }

    /// With every reward, also the late ones that are not learned.
    pub fn acknowledged(&self, range: (f64, f64)) -> Result<Decision> {
        self.decision(self.rewards.iter(), range)
    }

    fn decision<'a>(&self, rewards: impl Iterator<Item = &'a Reward>, (low, high): (f64, f64)) -> Result<Decision> {
        let mut decision: Decision = decode(&self.record)?;
        let totals = self.totals(rewards, decision.displayed().len());
        let default = self.closed.then_some(self.rule.default_reward);
        decision.rewards = totals.into_iter().map(|total| Some(total.or(default)?.clamp(low, high))).collect();
        Ok(decision)
    }

    fn totals<'a>(&self, rewards: impl Iterator<Item = &'a Reward>, slots: usize) -> Vec<Option<f64>> {
        let mut totals: Vec<Option<f64>> = vec![None; slots];
        for reward in rewards {
            match (totals.get_mut(reward.slot), self.rule.combine) {
                (Some(Some(sum)), Combine::Sum) => *sum += reward.value,
                (Some(Some(most)), Combine::Max) => *most = most.max(reward.value),
                (Some(total @ None), _) => *total = Some(reward.value),
                _ => {}
            }
        }
        totals
    }

    /// Each action whose reward will be learned, with the time of its first. The holdout has none.
    pub fn rewarded(&self) -> Result<Vec<Rewarded>> {
        let slate: Slate = decode(&self.record)?;
        let timely = self.rewards.iter().filter(|reward| !reward.late);
        let displayed = if slate.holdout == Some(true) { Vec::new() } else { slate.displayed() };
        let mut totals = self.totals(timely.clone(), displayed.len());
        let first = |&Reward { slot, time_ms, .. }| {
            Some(Rewarded { reward: totals.get_mut(slot)?.take()?, action: displayed[slot].clone(), time_ms })
        };
        Ok(timely.filter_map(first).collect())
    }

    pub(super) fn repeated(&self) -> Result<Outcome> {
        decode(&self.record).map(Outcome::Repeated)
    }

    /// Takes a new reward. Returns the outcome, and whether `rewards` has gained a last row, which must be stored. If
    /// that one revises, `next_change` is asked for its number, under which [`Self::revision`] must be stored too.
    pub(super) fn receive(
        &mut self,
        new: &NewReward,
        time_ms: i64,
        next_change: impl FnOnce() -> Result<i64>,
    ) -> Result<(Outcome, bool)> {
        let actions = decode::<Slate>(&self.record)?.displayed();
        let refuse = |field, message| Ok((Outcome::Refused { field, message }, false));
        let slot = match (&new.action, actions.iter().position(|shown| Some(shown) == new.action.as_ref())) {
            (_, Some(slot)) => slot,
            (None, _) if actions.len() == 1 => 0,
            (None, _) if actions.is_empty() => return refuse("action", "the decision showed nothing".into()),
            (None, _) => return refuse("action", "the decision is a slate, so the reward must name its action".into()),
            (Some(action), None) => {
                return refuse(
                    "action",
                    format!("the decision showed {}, and not {action}", serde_json::json!(actions)),
                );
            }
        };
        let of_slot = || self.rewards.iter().filter(|earlier| earlier.slot == slot);
        let is_ignored = |earlier: usize| self.rule.combine == Combine::First && earlier > 0;
        if let Some((at, same)) = of_slot().enumerate().find(|(_, earlier)| new.id.is_some() && earlier.id == new.id) {
            let (late, revises) = (same.late, same.revision.is_some());
            let ignored = !revises && is_ignored(at);
            return Ok((Outcome::Rewarded { late, repeated: true, ignored, revises }, false));
        }
        if self.rewards.len() >= MOST_REWARDS {
            return refuse("reward", format!("the decision already has the limit of {MOST_REWARDS} rewards"));
        }
        let (late, counted) = (self.closed, of_slot().filter(|earlier| earlier.counts_at(i64::MAX)).count());
        let revises = late && new.may_revise && !is_ignored(counted);
        let (ignored, revision) = (!revises && is_ignored(of_slot().count()), revises.then(next_change).transpose()?);
        self.rewards.push(Reward { slot, value: new.value, id: new.id.clone(), late, revision, time_ms });
        Ok((Outcome::Rewarded { late, repeated: false, ignored, revises }, true))
    }

    /// Notes what the page showed, and moves the rewards so far to their actions' new slots. Returns the outcome, and
    /// whether the record and the rewards must be stored again.
    pub(super) fn show(&mut self, shown: &[Action]) -> Result<(Outcome, bool)> {
        let mut decision: Decision = decode(&self.record)?;
        if decision.shown.as_deref() == Some(shown) {
            return Ok((Outcome::Done, false));
        }
        if self.closed {
            return Ok((Outcome::Closed, false));
        }
        let refuse = |message| Ok((Outcome::Refused { field: "actions", message }, false));
        let fits = |id: &Action| match (&decision.candidates, decision.actions.first(), id) {
            (Some(rows), ..) => id.as_int().is_some_and(|row| (row as u64) < rows.rows() as u64),
            (_, Some(Action::Int(_)), Action::Int(_)) | (_, Some(Action::Text(_)), Action::Text(_)) => true,
            _ => decision.actions.contains(id),
        };
        if let Some(id) = shown.iter().find(|id| !fits(id)) {
            return refuse(format!("actions names {id}, which cannot be the id of one of this decision's actions"));
        }
        let mut rewards = self.rewards.clone();
        for reward in &mut rewards {
            let Some(action) = decision.displayed().get(reward.slot) else { continue };
            let Some(slot) = shown.iter().position(|id| id == action) else {
                return refuse(format!("actions lacks {action}, which already has a reward"));
            };
            reward.slot = slot;
        }
        if let Err(error) = decision.set_shown(shown.to_vec()) {
            return refuse(error.to_string());
        }
        (self.record, self.rewards) = (encode(&decision, self.record.len())?, rewards);
        Ok((Outcome::Done, true))
    }
}
