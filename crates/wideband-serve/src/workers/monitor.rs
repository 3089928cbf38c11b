//! Looks each second for what no request would show: times from the future, other flags, and the verdict on health.

use crate::health::{Problem, Silence, Stall, is_low};
use crate::model::summary::Summary;
use crate::shared::{Shared, Stage};
use crate::support::{lock, milliseconds};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use tracing::warn;
use wideband::Result;

const LOOK_EVERY: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Monitor {
    closing: Stall,
    learning: Stall,
    silence: Silence,
    /// These three stay as they were while the store does not answer.
    is_overdue: bool,
    is_worse: bool,
    differences: Vec<String>,
}

pub fn run(shared: &Shared) -> Result<()> {
    let (mut monitor, mut next_look) = (Monitor::default(), Instant::now());
    while !shared.reached(Stage::StopLearning) {
        std::thread::sleep(TICK);
        let start = Instant::now();
        if start < next_look {
            continue;
        }
        if shared.store_is_away.load(SeqCst)
            || monitor.look(shared).inspect_err(|error| shared.note_failure(error)).is_err()
        {
            monitor.is_overdue |= shared.store_is_failing();
        }
        monitor.judge(shared);
        next_look = start + (20 * start.elapsed()).clamp(LOOK_EVERY, 10 * LOOK_EVERY);
    }
    Ok(())
}

impl Monitor {
    fn look(&mut self, shared: &Shared) -> Result<()> {
        let (store, config) = (&*shared.store, &shared.config);
        let due_ms = store.progress()?.now_ms - milliseconds(config.reward_window);
        self.is_overdue = store.oldest_open_ms()?.is_some_and(|time_ms| time_ms < due_ms);
        let lift = Summary::read(store)?.1.lift(config.holdout).1;
        // The interval is of a ratio, which for costs below zero is better when it is smaller.
        let is_less = lift.bandit.reward < lift.baseline.reward;
        self.is_worse = config.holdout > 0.0 && is_less && lift.ci.is_some_and(|(low, high)| high < 0.0 || low > 0.0);
        let (ours, leaders) = (config.flags(), store.flags()?);
        if !shared.leads.load(SeqCst) {
            let differences = leaders.map_or(Vec::new(), |leaders| ours.differences(&leaders));
            if !differences.is_empty() && differences != self.differences {
                warn!("this replica's flags differ from the last leader's: {}", differences.join(", "));
            }
            self.differences = differences;
            return Ok(());
        }
        self.differences.clear();
        if leaders.as_ref() != Some(&ours) {
            store.set_flags(&ours)?;
        }
        let corrected = store.correct_times()?;
        if corrected > 0 {
            shared.stats.corrected_times.inc_by(corrected);
            warn!("{corrected} decisions were dated in the future, as after a wrong clock; their times are corrected");
        }
        Ok(())
    }

    fn judge(&mut self, shared: &Shared) {
        let (progress, position, now) = (*lock(&shared.progress), *shared.position.borrow(), Instant::now());
        let has_backlog = !position.paused && position.learned < progress.closed;
        let is_stalled = self.closing.is_stalled(progress.closed, self.is_overdue, now)
            | self.learning.is_stalled(position.learned, has_backlog, now);
        // The rewards for this replica's decisions may all go to others, and then show only when they are learned.
        let others = if shared.store.is_shared() { shared.rewarded_decisions.load(SeqCst) } else { 0 };
        let is_silent = self.silence.is_too_long(shared.stats.decisions.get(), shared.stats.rewards.get() + others);
        let has = |problem: &Problem| match problem {
            Problem::LearningStalled => is_stalled,
            Problem::RewardsStopped => is_silent,
            Problem::WorseThanHoldout => self.is_worse,
            Problem::LowRecall => shared.bandit().index_recall().is_some_and(|index| is_low(&index)),
            Problem::FlagsDiffer => !self.differences.is_empty(),
        };
        let problems: Vec<Problem> = Problem::ALL.into_iter().filter(has).collect();
        let earlier = std::mem::replace(&mut *lock(&shared.problems), problems.clone());
        for new in problems.iter().filter(|problem| **problem != Problem::FlagsDiffer && !earlier.contains(problem)) {
            warn!("{}", new.description());
        }
    }
}
