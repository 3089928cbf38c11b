use crate::store::{Combine, Flags, LateRewards, Rule};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

/// How to serve. None of it is saved with the model.
#[derive(Clone)]
pub struct Config {
    /// With a `store` it only seeds an empty database, and may be left out.
    pub model: Option<PathBuf>,
    /// The URL of a PostgreSQL database. It may hold a password.
    pub store: Option<String>,
    pub listen: SocketAddr,
    pub token: Option<String>,
    /// Opens only the metrics and the other figures.
    pub read_token: Option<String>,
    /// Names besides loopback's that a server without a token answers to.
    pub allowed_hosts: Vec<String>,
    pub reward_window: Duration,
    pub combine: Combine,
    pub late_rewards: LateRewards,
    /// The reward of an action that got none. The default is 0, or the nearest end of the reward range.
    pub default_reward: Option<f64>,
    /// The share of users that stay on the baseline.
    pub holdout: f64,
    /// Whether everyone gets the baseline, and the model learns from it.
    pub shadow: bool,
    pub retention: Duration,
    pub checkpoint_every: Duration,
    pub keep_every: Duration,
    pub keep_models: usize,
    pub idle_timeout: Duration,
    /// Whether each commit waits for the disk.
    pub sync: bool,
    pub max_store_bytes: Option<u64>,
    pub json_logs: bool,
    pub log_level: tracing::Level,
}

impl Config {
    pub(crate) fn flags(&self) -> Flags {
        Flags {
            reward_window: self.reward_window.as_secs_f64(),
            retention: self.retention.as_secs_f64(),
            combine: format!("{:?}", self.combine).to_lowercase(),
            late_rewards: self.late_rewards,
            default_reward: self.default_reward,
            holdout: self.holdout,
            shadow: self.shadow,
        }
    }

    pub(crate) fn rule(&self) -> Rule {
        Rule { combine: self.combine, default_reward: self.default_reward.unwrap_or(0.0) }
    }
}
