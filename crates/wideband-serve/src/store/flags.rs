//! The leader's flags. The store has them so that other replicas can compare theirs, and commands can respect them.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use wideband::{Bandit, Error, Result};

/// What to do with a reward that comes after its decision's window has closed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LateRewards {
    #[default]
    Ignore,
    Learn,
}

/// Those that change what is learned or kept. Each field has its flag's name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub struct Flags {
    /// In seconds, as is the retention.
    pub reward_window: f64,
    pub retention: f64,
    pub combine: String,
    pub late_rewards: LateRewards,
    pub default_reward: Option<f64>,
    pub holdout: f64,
    pub shadow: bool,
}

impl Flags {
    pub(super) fn to_json(&self) -> String {
        serde_json::json!(self).to_string()
    }

    pub(super) fn from_json(json: &str) -> Result<Self> {
        serde_json::from_str(json).map_err(|error| Error::Invalid(format!("the store's flags are corrupt: {error}")))
    }

    /// One phrase for each flag that the leader has set otherwise.
    pub fn differences(&self, leader: &Self) -> Vec<String> {
        let [ours, theirs] = [self, leader].map(|flags| serde_json::json!(flags));
        let differing =
            ours.as_object().into_iter().flat_map(Map::iter).filter(|(name, value)| theirs[name] != **value);
        let describe =
            |(name, value): (&String, &Value)| format!("--{name} is {value} here and {} there", theirs[name]);
        differing.map(describe).collect()
    }

    /// Fails if a server with these flags cannot serve this model.
    pub fn check_model(&self, bandit: &Bandit) -> Result<()> {
        if self.late_rewards == LateRewards::Learn {
            bandit.require_revising("--late-rewards learn")?;
        }
        self.check_reward_range(bandit.settings().reward_range)
    }

    pub fn check_reward_range(&self, (low, high): (f64, f64)) -> Result<()> {
        match self.default_reward.filter(|reward| !(low..=high).contains(reward)) {
            Some(reward) => Err(Error::Invalid(format!(
                "the default reward {reward} is outside the reward range {low} to {high}; \
                 serve with another --default-reward, or choose a range that has it"
            ))),
            None => Ok(()),
        }
    }
}
