//! `value` and `cost`: an item's payoff is its predicted reward times the one attribute, less the other.
//!
//! The search and the policies work on scores. For a payoff T to beat, each item has a *hurdle*: the score at which it
//! pays T. An item beats T just when its score less its hurdle is positive, so they work on that difference.

use super::Bandit;
use super::retriever::{Column, Retriever};
use crate::Request;
use crate::error::{Checked, ensure};
use crate::link::Link;
use crate::policy::Rated;
use crate::search::offsets::Offsets;
use crate::space::live::LiveCatalog;
use std::sync::Arc;

/// No score is this far from 0, in log odds or as a share of the rewards' scale.
const UNREACHABLE: f64 = 30.0;

pub(super) struct Payoff<'a> {
    names: [Option<&'a str>; 2],
    value: Option<Column<'a>>,
    cost: Option<Column<'a>>,
    link: Link,
    /// The rewards that predictions of 0 and 1 stand for.
    scale: (f64, f64),
}

impl<'a> Payoff<'a> {
    /// `None` for a request that has neither key.
    pub fn new(bandit: &Bandit, request: &'a Request, retriever: Retriever<'a>) -> Checked<Option<Self>> {
        let column = |key: &'static str, name: &str| -> Checked<Column<'a>> {
            let column = retriever.column(key, name)?;
            ensure!(in key, retriever.holds_numbers(name), "{key} names the attribute {name:?}, which is no number");
            Ok(column)
        };
        let names = [request.value.as_deref(), request.cost.as_deref()];
        let value = names[0].map(|name| column("value", name)).transpose()?;
        let cost = names[1].map(|name| column("cost", name)).transpose()?;
        let (link, scale) = (bandit.learner.link(), bandit.learner.reward_scale(bandit.settings.reward_range));
        Ok((names != [None; 2]).then_some(Self { names, value, cost, link, scale }))
    }

    /// An item's value and cost. One that is missing is 0.
    fn terms(&self, index: u32) -> (f64, f64) {
        let number = |column: &Column| column(index).number().unwrap_or(0.0);
        (self.value.as_ref().map_or(1.0, number), self.cost.as_ref().map_or(0.0, number))
    }

    pub fn of(&self, item: &Rated) -> f64 {
        let ((value, cost), (low, high)) = (self.terms(item.candidate.index), self.scale);
        (low + (high - low) * self.link.apply(item.estimate.mean)) * value - cost
    }

    /// The best first. Ties keep their order.
    pub fn sort(&self, items: &mut Vec<Rated>) {
        let mut keyed: Vec<(f64, Rated)> = items.iter().map(|item| (self.of(item) + 0.0, *item)).collect();
        keyed.sort_by(|left, right| right.0.total_cmp(&left.0));
        *items = keyed.into_iter().map(|(_, item)| item).collect();
    }

    /// A higher score is no use to an item whose value is not positive.
    fn hurdle(&self, index: u32, payoff: f64) -> f64 {
        let ((value, cost), (low, high)) = (self.terms(index), self.scale);
        let prediction = ((payoff + cost) / value - low) / (high - low);
        match value > 0.0 && (prediction < 1.0 || self.link == Link::Identity) {
            true => self.link.invert(prediction).clamp(-UNREACHABLE, UNREACHABLE),
            false => UNREACHABLE,
        }
    }

    /// Gives each item the score that would make `last` as far from its own payoff as the item is.
    pub fn restate<'r>(&self, last: Rated, items: impl Iterator<Item = &'r mut Rated>) {
        let payoff = self.of(&last);
        for item in items.filter(|item| item.candidate.index != last.candidate.index) {
            item.estimate.mean += last.estimate.mean - self.hurdle(item.candidate.index, payoff);
        }
    }

    /// Offsets under which the search finds the rows that are most likely to pay about this much.
    pub fn offsets(&self, catalog: &LiveCatalog, payoff: f64) -> Arc<Offsets> {
        // Requests share the offsets of the nearest power of 4.
        let payoff = (2.0 * (payoff.abs().log2() / 2.0).round()).exp2().copysign(payoff);
        let columns = self.names.map(|name| name.map_or(0, |name| catalog.attributes.fingerprint(name)));
        let numbers = [payoff, self.scale.0, self.scale.1, f64::from(self.link == Link::Sigmoid)].map(f64::to_bits);
        catalog.cached_offsets(&[&columns[..], &numbers].concat(), |row| -self.hurdle(row, payoff) as f32)
    }
}
