//! Each action's bias: its successes against those that the model expected, plus a bonus while it has had few.
//!
//! A success is worth more than its reward, because it shows where the action pays. Without the bonus, the few
//! actions that paid first are played for ever.

use crate::catalog::biases::Notes;
use crate::catalog::live::LiveCatalog;
use serde::{Deserialize, Serialize};

/// How many successes the belief that an action is as the model says is worth.
const PRIOR_COUNT: f64 = 2.0;
/// What an action's first success is worth, in rewards.
const DISCOVERY: f64 = 22.0;
/// What all first successes together are worth at most. In a large catalog each action matters in few rounds.
const ALL_DISCOVERIES: f64 = 40000.0;
/// Counts are scaled down to this, so that a bias can follow a drift.
const MOST_COUNTED: f64 = 1000.0;

#[derive(Clone, Copy, Default)]
pub(super) struct Record {
    pub successes: f64,
    /// Had the action no learned bias.
    pub expected: f64,
    /// Those of a supervised start, which are in the frozen bias already.
    pub labels: f64,
}

impl Record {
    pub fn of(catalog: &LiveCatalog, row: u32) -> Self {
        let [successes, expected, labels] = catalog.biases.notes(&catalog.table, row).state.map(f64::from);
        Self { successes, expected, labels }
    }

    /// The log of the posterior mean of a gamma-distributed factor on the action's odds.
    pub fn bias(&self) -> f64 {
        let prior = PRIOR_COUNT + self.labels;
        ((self.successes + prior) / (self.expected + prior)).ln()
    }

    pub fn add(&mut self, successes: f64, predicted: f64) {
        self.expected += predicted * (-self.bias()).exp();
        self.successes += successes;
        self.fade((MOST_COUNTED / self.successes.min(self.expected)).min(1.0));
    }

    pub fn fade(&mut self, factor: f64) {
        self.successes *= factor;
        self.expected *= factor;
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Optimism {
    discovery: f64,
    /// A score in the policy's units, for each unit of log odds.
    scale: f64,
}

impl Optimism {
    /// With no bonus.
    pub fn new(scale: f64) -> Self {
        Self { discovery: 0.0, scale }
    }

    /// Fits the bonus to the number of actions and to the share of its prior variance that the model has left.
    pub fn follow(&mut self, catalog: &mut LiveCatalog, actions: usize, uncertainty: f64) {
        let most = DISCOVERY.min(ALL_DISCOVERIES / actions as f64);
        let discovery = most * uncertainty;
        if (discovery.ln_1p() - self.full_bonus()).abs() > 0.05 {
            self.discovery = discovery;
            self.revise_all(catalog, |_| ());
        }
    }

    /// The bonus of an action that never paid. It goes in the intercept, so that such actions need no bias.
    pub fn full_bonus(&self) -> f64 {
        self.discovery.ln_1p()
    }

    pub fn store(&self, catalog: &mut LiveCatalog, row: u32, record: Record) {
        let bonus = (self.discovery / (1.0 + record.successes + record.labels)).ln_1p();
        let bias = ((record.bias() + bonus - self.full_bonus()) * self.scale) as f32;
        let state = [record.successes, record.expected, record.labels].map(|count| count as f32);
        catalog.biases.set_notes(&catalog.table, row, Notes { bias, state });
    }

    pub fn revise_all(&self, catalog: &mut LiveCatalog, revise: impl Fn(&mut Record)) {
        for row in catalog.table.distinct(catalog.table.alive()) {
            if catalog.biases.notes(&catalog.table, row).state != [0.0; 3] {
                let mut record = Record::of(catalog, row);
                revise(&mut record);
                self.store(catalog, row, record);
            }
        }
    }
}
