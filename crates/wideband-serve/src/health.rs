//! The verdict on whether the service does its job, which it can fail to do while every request succeeds.

use crate::store::GRACE;
use std::time::{Duration, Instant};
use wideband::IndexRecall;

/// Longer than windows are held open after an outage.
const STALL: Duration = GRACE.saturating_mul(2);
/// Rewards have stopped after this many times the usual run of decisions without one, and at least this many decisions.
const USUAL_RUNS: u64 = 20;
const SHORTEST_SILENCE: u64 = 1000;

/// `workers/monitor.rs` judges each of [`Self::ALL`], and the metrics and the status page then show it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Problem {
    LearningStalled,
    RewardsStopped,
    WorseThanHoldout,
    LowRecall,
    FlagsDiffer,
}

impl Problem {
    pub const ALL: [Self; 5] =
        [Self::LearningStalled, Self::RewardsStopped, Self::WorseThanHoldout, Self::LowRecall, Self::FlagsDiffer];

    /// Its label in the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::LearningStalled => "learning_stalled",
            Self::RewardsStopped => "rewards_stopped",
            Self::WorseThanHoldout => "worse_than_holdout",
            Self::LowRecall => "low_recall",
            Self::FlagsDiffer => "flags_differ",
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::LearningStalled => "Learning has stalled: decisions that are due have waited for two minutes.",
            Self::RewardsStopped => "Rewards have stopped, so every decision is learned as a miss. Check the tracking.",
            Self::WorseThanHoldout => "The model earns less than the holdout, beyond what chance explains.",
            Self::LowRecall => {
                "The approximate index misses many of the best items. Let it search more of the catalog."
            }
            Self::FlagsDiffer => "This replica's flags differ from the leader's. The log names them.",
        }
    }
}

/// Whether enough checks show the recall to be clearly below its target, or below the usual one.
pub fn is_low(index: &IndexRecall) -> bool {
    index.checks >= 64 && index.recall.is_some_and(|recall| recall < index.target.unwrap_or(0.95) - 0.05)
}

/// Watches a counter that should move while there is work for it.
#[derive(Default)]
pub struct Stall(Option<(i64, Instant)>);

impl Stall {
    pub fn is_stalled(&mut self, counter: i64, has_work: bool, now: Instant) -> bool {
        self.0.take_if(|seen| seen.0 != counter || !has_work);
        has_work && now.duration_since(self.0.get_or_insert((counter, now)).1) > STALL
    }
}

/// Watches the runs of decisions between rewards.
#[derive(Default)]
pub struct Silence {
    /// The counts when a reward last came.
    decisions: u64,
    rewards: u64,
}

impl Silence {
    pub fn is_too_long(&mut self, decisions: u64, rewards: u64) -> bool {
        if rewards != self.rewards {
            *self = Self { decisions, rewards };
        }
        let usual_run = self.decisions.checked_div(self.rewards).unwrap_or(0);
        decisions - self.decisions >= SHORTEST_SILENCE.max(USUAL_RUNS * usual_run)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_needs_work_that_has_not_moved_for_two_minutes() {
        let (mut stall, start) = (Stall::default(), Instant::now());
        let looks = [(0, 5, false), (500, 5, true), (610, 5, true), (630, 5, true), (631, 6, true), (900, 6, false)];
        let verdicts = looks.map(|(second, counter, has_work)| {
            stall.is_stalled(counter, has_work, start + Duration::from_secs(second))
        });
        assert_eq!(verdicts, [false, false, false, true, false, false]);
    }

    #[test]
    fn rare_rewards_get_a_longer_silence() {
        let mut silence = Silence::default();
        let looks = [(999, 0), (1000, 0), (5000, 10), (14_999, 10), (15_000, 10), (15_001, 11)];
        let verdicts = looks.map(|(decisions, rewards)| silence.is_too_long(decisions, rewards));
        assert_eq!(verdicts, [false, true, false, false, true, false]);
    }
}
