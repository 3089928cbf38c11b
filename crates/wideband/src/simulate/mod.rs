//! Plays a labelled data set as a bandit, which sees only the reward of what it showed.

mod interval;
mod task;
mod tune;

#[doc(hidden)]
pub use interval::bootstrap_interval;
pub use task::Task;
#[doc(hidden)]
pub use tune::candidates;
pub use tune::{Trial, tune};

use crate::error::{Result, ensure};
use crate::model::labels::Labelled;
use crate::policy::{Greedy, Slate};
use crate::random::{Purpose, stream};
use crate::{Bandit, Catalog, Decision, Prior, Progress, Request, Settings};
use rand::seq::SliceRandom;
use rayon::prelude::*;
use serde::Serialize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

/// The rounds that the skyline plays between its updates.
const SKYLINE_BATCH: usize = 32;
const CURVE_POINTS: usize = 200;
/// Progress is reported once in this many rounds.
const REPORT_EVERY: usize = 512;

type Log = dyn Fn(&Decision) -> Result<()> + Send + Sync;

/// How to play a [`Task`].
#[derive(Clone, Default)]
#[must_use]
pub struct Simulation {
    settings: Settings,
    prior: Option<Prior>,
    seeds: Option<u64>,
    rounds: Option<usize>,
    supervised_rounds: usize,
    slate: Slate,
    skyline: bool,
    hellinger_dim: Option<usize>,
    progress: Progress,
    log: Option<Arc<Log>>,
}

/// What a simulation earned.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The rounds that count: those after the supervised ones.
    pub rounds: usize,
    /// The number of actions in the task.
    pub actions: usize,
    /// The mean reward per round, averaged over the seeds.
    pub reward: f64,
    /// A 90% bootstrap interval over the seeds, if there are several.
    pub reward_ci: Option<(f64, f64)>,
    /// Each seed's mean reward.
    pub rewards: Vec<f64>,
    /// What always showing the commonest labels earns over the whole task.
    pub best_constant: f64,
    /// The time that it all took.
    pub seconds: f64,
    /// The mean reward so far at evenly spaced rounds, averaged over the seeds.
    #[serde(skip)]
    pub curve: Vec<(usize, f64)>,
}

impl Simulation {
    /// One seed, every round, one action a round. The settings' seed is the first.
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// The same simulation with other settings.
    pub fn settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    /// Runs this many seeds, in parallel. A seed fixes the shuffle and every draw.
    pub fn seeds(self, count: u64) -> Self {
        Self { seeds: Some(count), ..self }
    }

    /// Stops after this many rounds, the supervised ones included.
    pub fn rounds(self, rounds: usize) -> Self {
        Self { rounds: Some(rounds), ..self }
    }

    /// Shows the labels of the first rounds, and leaves those rounds out of the score.
    pub fn supervised_rounds(self, supervised_rounds: usize) -> Self {
        Self { supervised_rounds, ..self }
    }

    /// Plays slates of `k` actions, whose reward is the sum over them.
    pub fn k(self, k: usize) -> Self {
        Self { slate: Slate { k, ..self.slate }, ..self }
    }

    /// How many of a slate's bottom slots may explore. The default is 1.
    pub fn explore_slots(self, explore_slots: usize) -> Self {
        Self { slate: Slate { explore_slots, ..self.slate }, ..self }
    }

    /// Starts from an existing ranking.
    pub fn prior(self, prior: impl Into<Prior>) -> Self {
        Self { prior: Some(prior.into()), ..self }
    }

    /// Plays the supervised skyline instead of the policy: it is greedy, and is shown every label afterwards.
    pub fn supervised(self, supervised: bool) -> Self {
        Self { skyline: supervised, ..self }
    }

    /// Embeds the actions by Hellinger PCA of the supervised rounds' labels. An action that is not among those
    /// labels cannot be chosen.
    pub fn hellinger(self, dim: usize) -> Self {
        Self { hellinger_dim: Some(dim), ..self }
    }

    /// Reports the rounds played.
    pub fn progress(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    /// Passes each decision, with its rewards, to `log`. Seeds then run in turn. An error stops the simulation.
    pub fn log(self, log: impl Fn(&Decision) -> Result<()> + Send + Sync + 'static) -> Self {
        Self { log: Some(Arc::new(log)), ..self }
    }

    /// Plays the task.
    pub fn run(&self, task: &Task) -> Result<Report> {
        let (start, seeds, supervised) = (Instant::now(), self.seeds.unwrap_or(1), self.supervised_rounds);
        let rounds = self.rounds.unwrap_or(usize::MAX).min(task.contexts.rows());
        ensure!((1..=1 << 20).contains(&seeds), "the number of seeds is {seeds}, but it must be from 1 to 1048576");
        ensure!(
            rounds > supervised,
            "no round is left to score: {rounds} are played, and the first {supervised} are supervised"
        );
        ensure!(
            self.hellinger_dim.is_none() || supervised > 0,
            "Hellinger embeddings are made from supervised rounds, but there are none"
        );
        self.settings.check()?;
        [0.0, 1.0].into_iter().try_for_each(|reward| self.settings.check_reward(reward))?;
        if self.hellinger_dim.is_none() {
            // Built here once, and not by every seed at the same time.
            task.catalog()?.prepare(if self.skyline { None } else { self.settings.policy.need() }, true);
        }

        let (played, total) = (AtomicUsize::new(0), (rounds - supervised) * seeds as usize);
        let advance = |count| self.progress.report("rounds", played.fetch_add(count, Ordering::Relaxed) + count, total);
        let play = |offset: u64| self.play(task, self.settings.seed.wrapping_add(offset), rounds, &advance);
        let curves: Vec<Vec<(usize, f64)>> = match self.log.is_some() || seeds == 1 {
            true => (0..seeds).map(play).collect::<Result<_>>()?,
            false => (0..seeds as usize)
                .into_par_iter()
                .with_max_len(1)
                .map(|offset| play(offset as u64))
                .collect::<Result<_>>()?,
        };
        let mean_at = |point: usize| curves.iter().map(|curve| curve[point].1).sum::<f64>() / seeds as f64;
        let rewards: Vec<f64> = curves.iter().map(|curve| curve[curve.len() - 1].1).collect();
        Ok(Report {
            rounds: rounds - supervised,
            actions: task.action_count(),
            reward: mean_at(curves[0].len() - 1),
            reward_ci: bootstrap_interval(&rewards),
            rewards,
            best_constant: task.best_constant(self.slate.k),
            curve: (0..curves[0].len()).map(|point| (curves[0][point].0, mean_at(point))).collect(),
            seconds: start.elapsed().as_secs_f64(),
        })
    }

    /// One seed's curve.
    fn play(&self, task: &Task, seed: u64, rounds: usize, advance: &impl Fn(usize)) -> Result<Vec<(usize, f64)>> {
        let mut order: Vec<usize> = (0..task.contexts.rows()).collect();
        order.shuffle(&mut stream(seed, Purpose::Shuffle, 0));
        let (supervised, scored) = order[..rounds].split_at(self.supervised_rounds);
        let catalog = match self.hellinger_dim {
            Some(dim) => task.hellinger_catalog(supervised, dim, seed)?,
            None => task.catalog()?.clone(),
        };
        let labelled = |rounds: &[usize]| -> Vec<Labelled> {
            rounds.iter().map(|&round| task.labelled(round, &catalog)).collect()
        };
        let mut bandit = self.bandit(&catalog, task, seed)?;
        if !supervised.is_empty() {
            bandit.start_from(&labelled(supervised))?;
        }

        let (mut curve, mut earned, stride) = (Vec::new(), 0.0, scored.len().div_ceil(CURVE_POINTS));
        for (&round, played) in scored.iter().zip(1usize..) {
            let request =
                Request::new(task.contexts.row(round)).k(self.slate.k).explore_slots(self.slate.explore_slots);
            let mut decision = bandit.decide_all(&[request], self.log.is_some())?.swap_remove(0);
            for (reward, action) in decision.rewards.iter_mut().zip(&decision.actions) {
                earned += *reward.insert(task.reward(round, action));
            }
            self.log.as_ref().map_or(Ok(()), |log| log(&decision))?;
            if !self.skyline {
                bandit.learn_batch(&[decision])?;
            } else if played % SKYLINE_BATCH == 0 {
                let examples = labelled(&scored[played - SKYLINE_BATCH..played]);
                bandit.supervise(|learner, items| learner.learn_labels(&examples, items))?;
            }
            if played % stride == 0 || played == scored.len() {
                curve.push((played, earned / played as f64));
            }
            if played % REPORT_EVERY == 0 || played == scored.len() {
                advance((played - 1) % REPORT_EVERY + 1);
            }
        }
        Ok(curve)
    }

    fn bandit(&self, catalog: &Catalog, task: &Task, seed: u64) -> Result<Bandit> {
        let mut builder = Bandit::builder(catalog, task.contexts.columns()).settings(self.settings.clone()).seed(seed);
        if self.skyline {
            builder = builder.policy(Greedy::new());
        }
        if let Some(prior) = &self.prior {
            builder = builder.prior(prior.clone());
        }
        builder.build()
    }
}
