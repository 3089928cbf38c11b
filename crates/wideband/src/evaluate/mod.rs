//! Estimates from a log what another policy would have earned.
//!
//! ```
//! use wideband::evaluate::Evaluation;
//! use wideband::{Bandit, Catalog, Matrix};
//!
//! let catalog = Catalog::new(Matrix::from_rows(&[[1.0, 0.0], [0.0, 1.0], [0.6, 0.8]])?)?;
//! let live = Bandit::new(catalog.clone(), 1)?;
//! let mut log = Vec::new();
//! for _ in 0..1000 {
//!     let mut decision = live.decide(&[1.0])?;
//!     decision.rewards = vec![Some(0.5)];
//!     log.push(decision);
//! }
//!
//! let report = Evaluation::uniform_over(&catalog).run(&log)?;
//! assert!((report.estimates["linear"].value - 0.5).abs() < 0.01);
//! # Ok::<(), wideband::Error>(())
//! ```

mod calibration;
mod choice;
mod doubly_robust;
mod event;
mod lift;
mod linear;
mod ratio;
mod report;
mod reward_model;
mod shown;
mod suitability;
mod tally;
mod target;
mod trust;
mod unsupported;

pub use lift::{Group, GroupSums, Lift, LiftLog, LiftTally};
pub use report::{Estimate, Report};

use crate::error::{Result, ensure};
use crate::{Bandit, Catalog, Decision};
use calibration::Calibration;
use event::Event;
use reward_model::RewardModel;
use shown::ShownActions;
use suitability::Suitability;
use tally::Tally;
use target::{LoggedActions, Target};

/// Cross-fitting: the reward model that is used on an event has learned from the other half of the log.
const FOLDS: usize = 2;

/// A target policy, to be evaluated on logs.
pub struct Evaluation {
    target: Target,
    linear: bool,
}

impl Evaluation {
    /// The bandit as it would decide now, exploration included, without learning. The bandit is not changed.
    pub fn of(bandit: &Bandit) -> Self {
        Self { target: Target::model(bandit), linear: true }
    }

    /// The uniform policy over a catalog.
    pub fn uniform_over(catalog: &Catalog) -> Self {
        Self { target: Target::uniform(Some(catalog)), linear: true }
    }

    /// The uniform policy over each event's own actions, or else over all actions that the log names.
    pub fn uniform() -> Self {
        Self { target: Target::uniform(None), linear: true }
    }

    /// Whether to give the `linear` estimate, as is the default. With long embeddings it takes most of the time.
    #[must_use]
    pub fn linear(self, linear: bool) -> Self {
        Self { linear, ..self }
    }

    /// Whether to estimate the payoff in place of the reward: each reward times the value that its record has, less the
    /// cost. Events whose request had neither `value` nor `cost` are then left out.
    #[must_use]
    pub fn in_value(mut self, in_value: bool) -> Self {
        self.target.in_value = in_value;
        self
    }

    /// Evaluates on decisions in memory. Those whose rewards are not all known are left out.
    pub fn run(&self, log: &[Decision]) -> Result<Report> {
        self.run_streamed(|visit| {
            let one = |(index, decision)| visit(decision).map_err(|error| error.in_item("decision", index, log.len()));
            log.iter().enumerate().try_for_each(one)
        })
    }

    /// Evaluates on a log of any length, in memory that does not grow with it.
    ///
    /// `replay` is called twice, and each time passes the same decisions in the same order to the function that it is
    /// given. A decision for which that returns an error has had no effect, so `replay` may go on without it.
    pub fn run_streamed(
        &self,
        mut replay: impl FnMut(&mut dyn FnMut(&Decision) -> Result<()>) -> Result<()>,
    ) -> Result<Report> {
        let (target, in_value) = (self.target.restarted(), self.target.in_value);
        let mut models: [RewardModel; FOLDS] = Default::default();
        let mut lines = [Calibration::default(); FOLDS];
        let (mut logged, mut count) = (LoggedActions::default(), 0);
        let (mut shown, mut suitability) = (ShownActions::default(), Suitability::default());
        replay(&mut |decision| {
            let decision = &*target.with_own_context(decision)?;
            let event = Event::new(decision, in_value)?;
            target.bandit.iter().for_each(|bandit| suitability.add(bandit, decision));
            target.note_actions(decision, &mut logged);
            if let Some(event) = event {
                shown.add(&event, &target);
                models[(count + 1) % FOLDS].learn(&event, &target, &logged);
                let placed = event.shown.iter().map(|shown| (shown.action, shown.slot));
                for (shown, predicted) in event.shown.iter().zip(target.expect(decision, placed).unwrap_or_default()) {
                    lines[(count + 1) % FOLDS].learn(predicted, shown.reward);
                }
                count += 1;
            }
            Ok(())
        })?;
        let and_value = if in_value { " and a request with value or cost" } else { "" };
        ensure!(count > 0, "the log has no event with a known reward{and_value}, outside any holdout");
        models.iter_mut().for_each(RewardModel::finish);

        let (mut tally, mut count) = (Tally { expected: count as u64, ..Tally::default() }, 0);
        tally.shown_are_the_support = shown.are_the_support();
        tally.doubts = target.bandit.as_ref().map(|bandit| suitability.doubts(bandit)).unwrap_or_default();
        tally.linear.obstacle = match (self.linear, in_value) {
            (false, _) => Some("it was not asked for".into()),
            (true, true) => Some("a payoff is not linear in the embedding".into()),
            (true, false) => None,
        };
        replay(&mut |decision| {
            let decision = &*target.with_own_context(decision)?;
            if let Some(event) = Event::new(decision, in_value)? {
                count += 1;
                let choice = target.choose(&event, &logged)?;
                let fitted = models[(count - 1) % FOLDS].predictor(decision, &choice, &logged);
                let never_shown = if event.support.is_none() { shown.never_shown(&choice) } else { 0.0 };
                tally.never_shown.add(decision.weight * never_shown, decision.weight);
                tally.add(&event, &choice, (&fitted, &lines[(count - 1) % FOLDS]), &target);
            }
            tally.holdout += u64::from(decision.holdout == Some(true));
            tally.without_values += u64::from(in_value && decision.holdout != Some(true) && !decision.has_values());
            tally.events += 1;
            Ok(())
        })?;
        Report::new(&tally)
    }
}
