//! Random search over the learning rate and the policy's γ or ε.

use super::{Simulation, Task};
use crate::error::{Result, ensure};
use crate::random::{Purpose, stream};
use crate::{Loss, ModelKind, Policy, Progress, Settings};
use rand::Rng;
use rayon::prelude::*;
use serde::Serialize;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Trials play seeds from here up, far from any that an evaluation counts to.
const FIRST_TUNING_SEED: u64 = 1 << 40;

/// One setting that was tried.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Trial {
    /// Ready for use: its seed is the one that tuning was given, not one that it played.
    pub settings: Settings,
    /// Its mean reward on the tuning seeds.
    pub reward: f64,
}

/// The settings that [`tune`] tries on `task`, each with its first tuning seed. A value that `base` gives stays.
pub fn candidates(base: &Settings, task: &Task, trials: usize) -> Result<Vec<Settings>> {
    ensure!((1..=1 << 20).contains(&trials), "the number of trials is {trials}, but it must be from 1 to 1048576");
    let dim = task.catalog().map_or(50, |catalog| catalog.dim() + 1) as f64;
    let candidate = |trial: usize| {
        let mut random = stream(base.seed, Purpose::Search, trial as u64);
        // Three digits keep the written file readable.
        let mut between = |low: f64, high: f64| -> f64 {
            format!("{:.2e}", low * (high / low).powf(random.random())).parse().unwrap_or(low)
        };
        let rate = if base.loss == Some(Loss::Square) { between(1e-4, 0.1) } else { between(3e-3, 1.0) };
        let policy = match base.policy {
            policy if policy.gamma().or(policy.epsilon()).is_some() || base.horizon.is_some() => policy,
            Policy::SpannerIgw(_) => base.policy.with_gamma(between(40.0 * dim * dim, 4e5 * dim * dim))?,
            Policy::SquareCb(_) => {
                base.policy.with_gamma(between(10.0 * task.action_count() as f64, 1e5 * task.action_count() as f64))?
            }
            Policy::SpannerGreedy(_) | Policy::EpsilonGreedy(_) => base.policy.with_epsilon(between(3e-3, 0.6))?,
            policy => policy,
        };
        let learning_rate = base.learning_rate.or((base.model != ModelKind::Linear).then_some(rate));
        Ok(Settings { policy, learning_rate, seed: base.seed.wrapping_add(FIRST_TUNING_SEED), ..base.clone() })
    };
    (0..trials).map(candidate).collect()
}

/// Runs `simulation` with each of the [`candidates`], and returns them best first. The paper uses 59 trials, the
/// fewest of which one lands in the best 5% of the space with probability 0.95.
pub fn tune(simulation: &Simulation, task: &Task, trials: usize) -> Result<Vec<Trial>> {
    let (base, done) = (&simulation.settings, AtomicUsize::new(0));
    let run = |settings: Settings| {
        let quiet = Simulation { progress: Progress::default(), log: None, ..simulation.clone() };
        let reward = quiet.settings(settings.clone()).run(task)?.reward;
        simulation.progress.report("trials", done.fetch_add(1, Ordering::Relaxed) + 1, trials);
        Ok(Trial { settings: Settings { seed: base.seed, ..settings }, reward })
    };
    let mut trials =
        candidates(base, task, trials)?.into_par_iter().with_max_len(1).map(run).collect::<Result<Vec<_>>>()?;
    trials.sort_by(|left, right| right.reward.total_cmp(&left.reward));
    Ok(trials)
}
