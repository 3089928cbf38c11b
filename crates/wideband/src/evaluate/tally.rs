//! The running sums from which every estimate is made.

use super::event::{Event, Key};
use super::linear::{self, Weights};
use super::ratio::Ratio;
use super::reward_model::Fitted;
use super::target::{Choice, Target};

#[derive(Default)]
pub(super) struct Tally {
    pub events: u64,
    pub rewarded: u64,
    pub logged: Ratio,
    pub ips: Ratio,
    pub snips: Ratio,
    pub dr: Ratio,
    pub linear: LinearTally,
    /// The mean importance weight, which is 1 if the log covers the target.
    pub importance: Ratio,
    /// The share of the target inside the logged support, or its importance weight where the support is not logged.
    pub overlap: Ratio,
    pub without_support: u64,
    /// The lowest and highest total reward of an event.
    pub range: Option<(f64, f64)>,
    /// Events that show an action that the target does not have, and the first such action.
    pub unknown: (u64, String),
    pub slates: bool,
}

#[derive(Default)]
pub(super) struct LinearTally {
    pub estimate: Ratio,
    /// Why the log cannot support the estimator.
    pub obstacle: Option<String>,
    pub unspanned: u64,
    pub catalog_changed: bool,
    pub total_weight: f64,
    /// The sum of squared weights that was drawn, and the one that the logged probabilities lead one to expect.
    pub drawn_squares: f64,
    pub expected_squares: f64,
}

impl Tally {
    pub fn add(&mut self, event: &Event, choice: &Choice, fitted: &Fitted, target: &Target) {
        let (decision, weight) = (event.decision, event.decision.weight);
        let (mut earned, mut importance, mut weighted, mut correction) = (0.0, 0.0, 0.0, 0.0);
        let mut residuals = Vec::with_capacity(event.shown.len());
        for (shown, probability) in event.shown.iter().zip(target.probabilities(choice, event)) {
            let ratio = probability / shown.probability;
            let residual =
                shown.reward - fitted.predict(shown.action, target.embedding(decision, shown.action).as_deref());
            earned += shown.reward;
            importance += ratio / choice.k;
            weighted += ratio * shown.reward;
            correction += ratio * residual;
            residuals.push(residual);
        }
        self.rewarded += 1;
        self.logged.add(weight * earned, weight);
        self.ips.add(weight * weighted, weight);
        self.snips.add(weight * weighted, weight * importance);
        self.dr.add(weight * (fitted.direct + correction), weight);
        self.importance.add(weight * importance, weight);
        self.overlap.add(weight * target.overlap(choice, event).unwrap_or(importance), weight);
        self.without_support += u64::from(event.support.is_none());
        self.range = Some(self.range.map_or((earned, earned), |(low, high)| (low.min(earned), high.max(earned))));
        self.slates |= event.shown.len() > 1;
        if let Some(shown) = event.shown.iter().find(|shown| !target.knows(decision, shown.action)) {
            if self.unknown.0 == 0 {
                self.unknown.1 = shown.action.to_string();
            }
            self.unknown.0 += 1;
        }
        if self.linear.obstacle.is_none() {
            self.linear.obstacle = self.linear.add(event, choice, target, fitted.direct, &residuals).err();
        }
    }
}

impl LinearTally {
    fn add(
        &mut self,
        event: &Event,
        choice: &Choice,
        target: &Target,
        direct: f64,
        residuals: &[f64],
    ) -> Result<(), String> {
        let decision = event.decision;
        let support = event.support.as_ref().ok_or("it needs the whole support of every event, which the log lacks")?;
        let mean = choice.embedding.as_ref().ok_or("it needs the actions' embeddings, so give it the catalog")?;
        if decision.candidates.is_none() {
            self.check_catalog(event, target)?;
        }
        let mut rows = Vec::with_capacity(support.entries.len());
        for &(action, probability) in &support.entries {
            let missing = || format!("it needs the embedding of the action {action}, which the catalog does not have");
            rows.push((target.embedding(decision, action).ok_or_else(missing)?, probability));
        }
        let Weights { values, second_moment, spanned } = linear::weights(&rows, mean, choice.k);
        let (mut estimate, scale) = (direct, (decision.weight / choice.k).powi(2));
        for (shown, residual) in event.shown.iter().zip(residuals) {
            let weight = values[support.positions[&Key::of(shown.action)]];
            estimate += weight * residual;
            self.drawn_squares += scale * weight * weight;
        }
        self.estimate.add(decision.weight * estimate, decision.weight);
        self.total_weight += decision.weight;
        self.expected_squares += scale * second_moment;
        self.unspanned += u64::from(!spanned);
        Ok(())
    }

    /// A catalog that has changed will do only while the records show that the logged actions have not.
    fn check_catalog(&mut self, event: &Event, target: &Target) -> Result<(), String> {
        const NEED: &str = "it needs the embeddings as they were";
        let decision = event.decision;
        let changed = decision.catalog.as_ref().zip(target.fingerprint.as_ref()).is_some_and(|(then, now)| then != now);
        self.catalog_changed |= changed;
        let Some(recorded) = &decision.embeddings else {
            return if changed { Err(format!("{NEED}, and the log was written with another catalog")) } else { Ok(()) };
        };
        let close = |(then, now): (&f32, &f32)| (then - now).abs() <= 1e-4 * then.abs() + 1e-6;
        for (shown, then) in event.shown.iter().zip(recorded.iter()) {
            let now = target.embedding(decision, shown.action);
            if now.is_some_and(|now| now.len() != then.len() || !then.iter().zip(&*now).all(close)) {
                return Err(format!("{NEED}, and that of the action {} has changed", shown.action));
            }
        }
        Ok(())
    }
}
