//! Which estimates cannot be trusted, and what else a reader should know of the log.

use super::report::{Estimate, FEW_EVENTS, MOST_UNSUPPORTED, Report, SMALL_SHARE};
use super::tally::Tally;
use super::unsupported::noise;

const ALL: [&str; 4] = ["ips", "snips", "dr", "linear"];
/// The estimators that weight by the ratio of probabilities.
const WEIGHTED: [&str; 3] = ["ips", "snips", "dr"];
/// Fewer effective users than this say too little of how users differ.
const FEW_USERS: f64 = 5.0;

impl Report {
    pub(super) fn judge(&mut self, tally: &Tally) {
        self.judge_events(tally);
        self.judge_weights(tally);
        self.judge_estimates(tally);
        self.judge_widths(tally);
        self.describe_log(tally);
    }

    /// Whether these are events on which the target can be judged at all.
    fn judge_events(&mut self, tally: &Tally) {
        if tally.doubts.was_learned {
            self.distrust(
                &ALL,
                "the model has learned from this log, or a part of it, which flatters it; hold events out",
            );
        }
        if tally.doubts.lacks_contexts {
            self.distrust(&ALL, "the model decides by its contexts, and the log has none of them");
        }
        if tally.doubts.lacks_users {
            let warning = "the model knows users and the log names none, so this is its value for strangers";
            self.warnings.push(warning.into());
        }
        let users = tally.ips.effective_users();
        if users < FEW_USERS && tally.ips.events.effective_count() >= FEW_EVENTS {
            self.distrust(&ALL, &format!("a few users have most of the events, which count as only {users:.1} users"));
        }
    }

    /// An interval that is wider than the reward itself holds, but its point says little.
    fn judge_widths(&mut self, tally: &Tally) {
        let is_too_wide = |Estimate { value, ci, trusted, .. }: &Estimate| {
            *trusted && ci.1 - ci.0 > value.abs().max(tally.magnitude.value())
        };
        let names: Vec<&str> =
            ALL.into_iter().filter(|name| self.estimates.get(name).is_some_and(is_too_wide)).collect();
        self.distrust(
            &names,
            "the interval is wider than both the estimate and the logged reward; rely only on its ends",
        );
    }

    pub(super) fn distrust(&mut self, names: &[&str], reason: &str) {
        let mut found = Vec::new();
        for name in names {
            if let Some(estimate) = self.estimates.get_mut(*name) {
                estimate.trusted = false;
                found.push(*name);
            }
        }
        if !found.is_empty() {
            self.warnings.push(format!("do not trust {}: {reason}", found.join(", ")));
        }
    }

    fn judge_weights(&mut self, tally: &Tally) {
        let (share, mean) = (100.0 * self.unsupported_probability, tally.importance.value());
        let gap = match self.whole_support {
            true => format!("the log could never have shown {share:.1}% of the target's probability"),
            false => format!(
                "about {share:.1}% of the target's probability seems to lie on actions that the log could never have \
                 shown, unless the logged probabilities are wrong"
            ),
        };
        if self.unsupported_probability > MOST_UNSUPPORTED {
            self.distrust(&WEIGHTED, &gap);
        } else if self.unsupported_probability > SMALL_SHARE {
            self.warnings.push(format!("{gap}; the intervals of ips, snips and dr allow for any reward there"));
        }
        if self.unsupported_probability > SMALL_SHARE && self.estimates.contains_key("linear") {
            let warning = "linear fills that gap only as far as the mean reward is linear in the embedding";
            self.warnings.push(warning.into());
        }
        if tally.other_attributes > 0 {
            let reason = format!(
                "what was eligible in {} events is not known, because attributes that their `where` names have changed; the present ones are used",
                tally.other_attributes
            );
            match tally.other_attributes as f64 > SMALL_SHARE * tally.rewarded as f64 {
                true => self.distrust(&ALL, &reason),
                false => self.warnings.push(reason),
            }
        }
        if mean - 1.0 > noise(&tally.importance) {
            let reason =
                format!("the mean importance weight is {mean:.3} and not 1, so the logged probabilities seem wrong");
            self.distrust(&ALL, &reason);
        }
        if self.effective_sample_size < FEW_EVENTS {
            let is_capped = self.estimates.get("dr").is_some_and(|dr| dr.effective_sample_size >= FEW_EVENTS);
            let names = if is_capped { &["ips", "snips"][..] } else { &WEIGHTED };
            self.distrust(names, &format!("the effective sample size is only {:.1}", self.effective_sample_size));
        }
    }

    fn judge_estimates(&mut self, tally: &Tally) {
        if let Some(linear) = self.estimates.get("linear").cloned() {
            let distance = |other: &Estimate| (linear.value - other.value).abs();
            let slack = |other: &Estimate| (linear.ci.1 - linear.ci.0 + other.ci.1 - other.ci.0) / 2.0;
            if linear.effective_sample_size < FEW_EVENTS {
                self.distrust(
                    &["linear"],
                    &format!("its effective sample size is only {:.1}", linear.effective_sample_size),
                );
            } else if self.estimates.get("dr").is_some_and(|dr| dr.trusted && distance(dr) > 1.5 * slack(dr)) {
                self.distrust(&["linear"], "it disagrees with dr, so the mean reward is not linear in the embedding");
            }
        }
        let (low, high) = tally.range.unwrap_or_default();
        let outside = |estimate: &Estimate| estimate.ci.1 < low || estimate.ci.0 > high;
        let names: Vec<&str> = self.estimates.iter().filter(|entry| outside(entry.1)).map(|entry| *entry.0).collect();
        self.distrust(&names, &format!("the interval lies outside the logged rewards, which run from {low} to {high}"));
    }

    fn describe_log(&mut self, tally: &Tally) {
        let (events, unrewarded) = (tally.events, tally.events - tally.holdout - tally.without_values - tally.rewarded);
        if tally.holdout > 0 {
            self.warnings.push(format!("{} events of the holdout explore nothing, and are left out", tally.holdout));
        }
        if let count @ 1.. = tally.without_values {
            self.warnings.push(format!("{count} events were decided without value or cost, and are left out"));
        }
        if unrewarded > 0 {
            self.warnings.push(format!(
                "{unrewarded} of {events} events lack a reward and are left out; if no reward means 0, write 0, or every \
                 estimate is too high"
            ));
        }
        if let (count @ 1.., first) = &tally.unknown {
            self.warnings.push(format!("{count} events show an action that the target does not have, such as {first}"));
        }
        if tally.slates {
            let warning = "with slates, an action's reward is assumed not to depend on its neighbours, and on its slot only as far as the target has learned";
            self.warnings.push(warning.into());
        }
    }
}
