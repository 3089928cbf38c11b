//! The running sums from which every estimate is made.

use super::calibration::Calibration;
use super::choice::{Choice, Spread};
use super::doubly_robust::{DoublyRobust, Term};
use super::event::{Event, Key, Shown};
use super::linear::{self, Weights};
use super::ratio::{ByUser, Ratio};
use super::reward_model::Fitted;
use super::suitability::Doubts;
use super::target::Target;
use crate::Action;

/// The fewest events with capped weights that say anything of a reward model.
const FEWEST_RARE: f64 = 10.0;
/// If capped weights reach this share of the target, it matters little how a reward model does on the rest.
const MOSTLY_REACHED: f64 = 0.9;

#[derive(Default)]
pub(super) struct Tally {
    /// How many rewarded events the first pass found.
    pub expected: u64,
    pub events: u64,
    pub rewarded: u64,
    pub holdout: u64,
    /// In value, the other events that have none.
    pub without_values: u64,
    pub logged: Ratio,
    /// The mean magnitude of an event's reward.
    pub magnitude: Ratio,
    pub ips: ByUser,
    pub snips: ByUser,
    /// With the bilinear reward model, and with the target's own.
    pub doubly_robust: [DoublyRobust; 2],
    /// How much smaller the bilinear model's squared error is than the other's, on events with capped weights.
    pub rare_advantage: Ratio,
    /// The mean number of actions in an event.
    pub slate: Ratio,
    pub linear: LinearTally,
    /// The mean importance weight, which is 1 if the log covers the target.
    pub importance: Ratio,
    pub without_support: u64,
    /// The share of the target's probability on actions that no event showed.
    pub never_shown: Ratio,
    /// Whether the probabilities show that the log could show all other actions in every event.
    pub shown_are_the_support: bool,
    pub doubts: Doubts,
    /// The lowest and highest total reward of an event.
    pub range: Option<(f64, f64)>,
    /// The same of one action's reward, with 0 among them.
    pub action_range: (f64, f64),
    /// Events whose `where` names attributes that have changed since.
    pub other_attributes: u64,
    /// Events that show an action that the target does not have, and the first such action.
    pub unknown: (u64, String),
    /// Whether the target has any action that was shown.
    pub knows_any: bool,
    pub slates: bool,
}

#[derive(Default)]
pub(super) struct LinearTally {
    pub estimate: ByUser,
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
    /// `dr`, with the reward model that did better where the target would have gone.
    ///
    /// The bilinear model may have learned by heart what the log often showed, and know nothing of the rest. So where
    /// much is left to the model's word, it must also be clearly better on what the log seldom showed.
    pub fn dr(&self) -> &DoublyRobust {
        let ([bilinear, own], rare) = (&self.doubly_robust, &self.rare_advantage);
        let is_unproven = own.errors.is_finite()
            && bilinear.capped.reached.value() < MOSTLY_REACHED
            && rare.effective_count() >= FEWEST_RARE
            && rare.value() < 2.0 * rare.standard_error();
        if own.errors < bilinear.errors || is_unproven { own } else { bilinear }
    }

    pub fn add<'a>(
        &mut self,
        event: &Event<'a>,
        choice: &Choice,
        (fitted, line): (&Fitted, &Calibration),
        target: &Target,
    ) {
        let (decision, weight, user) = (event.decision, event.decision.weight, event.user());
        let term = |shown: &Shown<'a>| Term {
            action: shown.action,
            weight: target.probability(choice, decision, shown.action) / shown.probability,
            reward: (shown.reward + shown.cost) * target.attention(choice, decision, shown) - shown.cost,
        };
        let terms: Vec<Term> = event.shown.iter().map(term).collect();
        let bilinear = |action: &Action| fitted.predict(action, target.embedding(decision, action).as_deref());
        let rare_error = self.doubly_robust[0].add(event, choice, (&terms, self.expected), fitted.direct, bilinear);
        match (&choice.spread, &choice.predictions) {
            (Spread::Listed(entries), Some(predictions)) => {
                let own = |action: &Action| choice.position(action).map_or(0.0, |at| line.apply(predictions[at]));
                let direct = entries.iter().zip(predictions).map(|(entry, &own)| entry.1 * line.apply(own)).sum();
                let own_rare_error = self.doubly_robust[1].add(event, choice, (&terms, self.expected), direct, own);
                if let Some((bilinear, own)) = rare_error.zip(own_rare_error) {
                    self.rare_advantage.add(weight * (own - bilinear), weight);
                }
            }
            _ => self.doubly_robust[1].errors = f64::INFINITY,
        }
        let residuals: Vec<f64> = terms.iter().map(|term| term.reward - bilinear(term.action)).collect();
        let earned: f64 = event.shown.iter().map(|shown| shown.reward).sum();
        let importance: f64 = terms.iter().map(|term| term.weight / choice.k).sum();
        let weighted: f64 = terms.iter().map(|term| term.weight * term.reward).sum();
        self.rewarded += 1;
        self.logged.add(weight * earned, weight);
        self.magnitude.add(weight * earned.abs(), weight);
        self.slate.add(weight * choice.k, weight);
        self.ips.add(user, weight * weighted, weight);
        self.snips.add(user, weight * weighted, weight * importance);
        self.importance.add(weight * importance, weight);
        self.other_attributes += u64::from(choice.has_other_attributes);
        for shown in &event.shown {
            self.action_range = (self.action_range.0.min(shown.reward), self.action_range.1.max(shown.reward));
        }
        self.without_support += u64::from(event.support.is_none());
        self.range = Some(self.range.map_or((earned, earned), |(low, high)| (low.min(earned), high.max(earned))));
        self.slates |= event.shown.len() > 1;
        self.knows_any |= event.shown.iter().any(|shown| target.knows(decision, shown.action));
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
        if !target.has_embeddings && decision.candidates.is_none() {
            return Err("it needs embeddings, and these items have none".into());
        }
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
        self.estimate.add(event.user(), decision.weight * estimate, decision.weight);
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
