//! Which actions a log ever showed: what a log without supports can still say of them.

use super::choice::{Choice, Spread};
use super::event::{Event, Key};
use super::target::Target;
use crate::Action;
use foldhash::HashMap;

/// Bounds the memory on a space whose actions seldom recur.
const MOST_ACTIONS: usize = 1 << 18;

#[derive(Default)]
pub(super) struct ShownActions {
    /// The least probability that each was logged with.
    least: HashMap<Key<'static>, f64>,
    /// How many of them the target has.
    known: usize,
    longest_slate: usize,
    /// Whether some are missing, or actions are only the row numbers of each event's own candidates.
    is_incomplete: bool,
}

impl ShownActions {
    pub fn add(&mut self, event: &Event, target: &Target) {
        self.is_incomplete |= event.decision.candidates.is_some() || self.least.len() >= MOST_ACTIONS;
        self.longest_slate = self.longest_slate.max(event.shown.len());
        for shown in event.shown.iter().filter(|_| !self.is_incomplete) {
            let least = self.least.entry(Key::of(shown.action).into_owned()).or_insert_with(|| {
                self.known += usize::from(target.knows(event.decision, shown.action));
                shown.probability
            });
            *least = least.min(shown.probability);
        }
    }

    fn has(&self, action: &Action) -> bool {
        self.least.contains_key(&Key::of(action).into_owned())
    }

    /// The share of the target's choice that lies on actions that no event showed.
    pub fn never_shown(&self, choice: &Choice) -> f64 {
        let mass = match &choice.spread {
            _ if self.is_incomplete => 0.0,
            Spread::Listed(entries) => entries.iter().filter(|entry| !self.has(&entry.0)).map(|entry| entry.1).sum(),
            Spread::AllBut(excluded, each) => {
                choice.k - each * (self.known as f64 - excluded.iter().filter(|action| self.has(action)).count() as f64)
            }
        };
        (mass / choice.k).max(0.0)
    }

    /// Whether the least probabilities add up to a whole distribution, as those of a logger that ignores the context do.
    /// Those actions are then taken to be the support of every event.
    pub fn are_the_support(&self) -> bool {
        let mut least: Vec<f64> = self.least.values().copied().collect();
        least.sort_unstable_by(f64::total_cmp);
        !self.is_incomplete && (least.iter().sum::<f64>() / self.longest_slate as f64 - 1.0).abs() <= 0.005
    }
}
