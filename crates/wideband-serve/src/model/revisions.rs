//! Late rewards that revise what was learned.

use super::{Served, fit};
use crate::store::{Revision, Skipped, Store, each_revised};
use wideband::Result;

/// What some revisions came to.
#[derive(Default)]
pub struct Revised {
    /// The sum of the differences that were learned.
    pub reward: f64,
    /// How many were corrupt, or did not fit the model.
    pub failures: u64,
}

impl Served {
    /// Leaves out a decision that is yet to be learned, which will then have this reward, and one that never was.
    pub(super) fn revise(&mut self, revision: &Revision) {
        let is_skipped = |range: &Skipped| range.change <= self.position.changes && range.has(revision.decision);
        if revision.decision > self.position.learned || self.skipped.iter().any(is_skipped) {
            return;
        }
        let revised = revision.read(self.bandit.settings().reward_range).and_then(|(mut decision, old)| {
            if decision.holdout == Some(true) {
                return Ok(None);
            }
            fit(&mut decision, &self.bandit);
            let old: Vec<Option<f64>> = old.into_iter().zip(&decision.rewards).map(|(old, new)| new.and(old)).collect();
            self.bandit.revise_known(&decision, &old, &decision.rewards)?;
            Ok(Some(decision.rewards.iter().flatten().sum::<f64>() - old.iter().flatten().sum::<f64>()))
        });
        match revised {
            Ok(None) => {}
            Ok(Some(difference)) => {
                self.position.revisions += 1;
                self.revised.reward += difference;
            }
            Err(_) => self.revised.failures += 1,
        }
    }

    /// Applies the revisions of the changes above `after` and up to `through`, to the decisions up to `last`. The error
    /// is the store's, and may come when some are applied.
    pub(super) fn catch_up(&mut self, store: &dyn Store, (after, through): (i64, i64), last: i64) -> Result<()> {
        let pruned = store.progress()?.pruned;
        each_revised(store, after, through, |change, stored| {
            if (pruned + 1..=last).contains(&stored.number) {
                match stored.revision(change) {
                    Ok(revision) => self.revise(&revision),
                    Err(_) => self.revised.failures += 1,
                }
            }
        })
    }
}
