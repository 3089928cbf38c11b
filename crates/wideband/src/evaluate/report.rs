//! From the sums to estimates, intervals and warnings.

use super::doubly_robust::{DoublyRobust, Sums};
use super::ratio::{ByUser, Z};
use super::tally::Tally;
use super::unsupported::Unsupported;
use crate::error::{Result, ensure};
use serde::Serialize;
use std::collections::BTreeMap;

/// With fewer effective events than this, a normal interval cannot be relied on.
pub(super) const FEW_EVENTS: f64 = 100.0;
/// A smaller share of the target's probability, or of the events, is not worth a warning.
pub(super) const SMALL_SHARE: f64 = 0.01;
/// With more of the target unsupported than this, an interval is little more than the range of the rewards.
pub(super) const MOST_UNSUPPORTED: f64 = 0.9;
/// The fewest events that a reward model is fitted to.
const EVENTS_TO_FIT: u64 = 10;

/// One estimator's answer.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The mean reward per event. A slate's reward is the sum over its actions.
    pub value: f64,
    /// A 90% interval. It covers sampling error and, except for `linear`, any reward that unsupported actions could have.
    pub ci: (f64, f64),
    /// How many events logged by the target itself would be about as informative.
    pub effective_sample_size: f64,
    /// False if one of the report's warnings says that this estimate should not be trusted.
    pub trusted: bool,
}

/// What a target policy would have earned on a log.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The events in the log.
    pub events: u64,
    /// Those outside any holdout whose rewards are all known. Only they are used.
    pub rewarded_events: u64,
    /// The mean reward that the logging policy earned.
    pub logged_reward: f64,
    /// By estimator: `ips`, `snips`, `dr` and `linear`.
    pub estimates: BTreeMap<&'static str, Estimate>,
    /// The estimators that the log cannot support, each with the reason.
    pub left_out: BTreeMap<&'static str, String>,
    /// The effective number of events under importance weighting: `(Σw)² / Σw²`.
    pub effective_sample_size: f64,
    /// The share of the target's probability on actions that the log could never have shown.
    pub unsupported_probability: f64,
    /// Whether every event lists its whole support. If not, that share is estimated from the actions that were never
    /// shown, and from the mean importance weight where that is beyond its noise. The intervals allow for more.
    pub whole_support: bool,
    /// Reasons for doubt.
    pub warnings: Vec<String>,
}

impl Report {
    pub(super) fn new(tally: &Tally) -> Result<Self> {
        let (rewarded, (_, first_unknown)) = (tally.rewarded, &tally.unknown);
        ensure!(rewarded > 0, "the log has no event with a known reward that the target can be asked about");
        ensure!(
            tally.knows_any,
            "the target has none of the logged actions, such as {first_unknown}; do the log and the catalog share their ids?"
        );
        let mut report = Self {
            events: tally.events,
            rewarded_events: rewarded,
            logged_reward: tally.logged.value(),
            estimates: BTreeMap::new(),
            left_out: BTreeMap::new(),
            effective_sample_size: tally.snips.events.effective_count(),
            unsupported_probability: Unsupported::of(&tally.dr().whole, tally).share,
            whole_support: tally.without_support == 0,
            warnings: Vec::new(),
        };
        report.add_weighted(tally);
        report.add_doubly_robust(tally);
        report.add_linear(tally);
        report.judge(tally);
        Ok(report)
    }

    fn add(&mut self, name: &'static str, tally: &Tally, ratio: &ByUser, effective_sample_size: f64, widen: f64) {
        let (value, normal) = (ratio.value(), ratio.margin() * widen);
        // Had the mean been higher by h, rewards at the top of the range would have added `h * room / effective` to the
        // variance. Allowing for that, as Wilson's interval does, matters when no large weight met a rare reward.
        let half = |room: f64| {
            let drift = Z * Z * room / (2.0 * effective_sample_size.max(1.0));
            drift + drift.hypot(normal)
        };
        let (low, high) = tally.range.unwrap_or_default();
        let inside = value.max(low).min(high);
        let (below, above) = if low < high { (inside - low, high - inside) } else { (1.0, 1.0) };
        let ci = (value - half(below), value + half(above));
        if (ci.1 - ci.0).is_finite() {
            self.estimates.insert(name, Estimate { value, ci, effective_sample_size, trusted: true });
        } else {
            self.left_out.insert(name, "its weights overflow".into());
        }
    }

    fn add_weighted(&mut self, tally: &Tally) {
        let effective = self.effective_sample_size;
        self.add("ips", tally, &tally.ips, effective, 1.0);
        if effective > 0.0 {
            self.add("snips", tally, &tally.snips, effective, 1.0);
        } else {
            self.left_out.insert("snips", "the target would have shown none of the logged actions".into());
        }
        let share = Unsupported::of(&tally.dr().whole, tally).at_most;
        self.widen("ips", tally, share, 0.0);
        self.widen("snips", tally, share, share * tally.snips.value());
    }

    fn add_doubly_robust(&mut self, tally: &Tally) {
        if tally.rewarded < EVENTS_TO_FIT {
            self.left_out.insert("dr", format!("it needs at least {EVENTS_TO_FIT} events to fit a reward model"));
            return;
        }
        // If a few weights are too heavy for a normal interval, what lies beyond their cap counts as unsupported.
        let dr @ DoublyRobust { whole, capped, .. } = tally.dr();
        let is_sound = |sums: &Sums| sums.effective_sample_size() >= FEW_EVENTS;
        let use_cap = !is_sound(whole) && is_sound(capped) && Unsupported::of(capped, tally).share <= MOST_UNSUPPORTED;
        let sums = if use_cap { capped } else { whole };
        let Unsupported { share, at_most } = Unsupported::of(sums, tally);
        self.add("dr", tally, &sums.estimate, sums.effective_sample_size(), 1.0);
        // The reward model's word on what the weights missed, and the mean on what they may have missed besides.
        let assumed = sums.assumed.value() + (at_most - (1.0 - sums.reached.value())) * sums.estimate.value();
        let ((low, high), actions) = (tally.action_range, at_most * tally.slate.value());
        let assumed = if self.whole_support { assumed } else { assumed.min(actions * high).max(actions * low) };
        self.widen("dr", tally, at_most, assumed);
        if let Some(Estimate { value, ci, .. }) = self.estimates.get_mut("dr") {
            *value = dr.value();
            *ci = (ci.0.min(*value), ci.1.max(*value));
        }
        if use_cap {
            self.warnings.push(format!(
                "the log showed {:.1}% of the target's probability too seldom or never; dr's interval allows for any reward there",
                100.0 * share
            ));
        }
    }

    /// An estimator has `assumed` some value for a `share` of the target's probability. The truth there may be any
    /// reward in the logged range (Manski's bounds).
    fn widen(&mut self, name: &str, tally: &Tally, share: f64, assumed: f64) {
        let (actions, (low, high)) = (share * tally.slate.value(), tally.action_range);
        if let Some(Estimate { ci, .. }) = self.estimates.get_mut(name).filter(|_| share > 0.0) {
            *ci = (ci.0 - (assumed - actions * low).max(0.0), ci.1 + (actions * high - assumed).max(0.0));
        }
    }

    fn add_linear(&mut self, tally: &Tally) {
        let linear = &tally.linear;
        let unspanned = format!(
            "in {} of {} events the logged support does not span the target's embeddings",
            linear.unspanned, tally.rewarded
        );
        let too_many = linear.unspanned as f64 > SMALL_SHARE * tally.rewarded as f64;
        if let Some(reason) = linear.obstacle.clone().or_else(|| too_many.then(|| unspanned.clone())) {
            self.left_out.insert("linear", reason);
            return;
        }
        // Large weights that the log happened not to draw are missing from the sample's variance.
        let widen =
            (linear.expected_squares / linear.drawn_squares.max(1e-12 * linear.expected_squares)).max(1.0).sqrt();
        let effective = (linear.total_weight.powi(2) / linear.expected_squares).min(tally.rewarded as f64);
        self.add("linear", tally, &linear.estimate, effective, widen);
        if widen > 2.0 {
            self.distrust(&["linear"], "the log explored too rarely to show the actions that it would weight most");
        }
        if linear.unspanned > 0 {
            self.warnings.push(format!("{unspanned}, which biases linear a little"));
        }
        if linear.catalog_changed {
            let warning =
                "the catalog has changed since the log; linear assumes that no action in a logged support has";
            self.warnings.push(warning.into());
        }
    }
}
