//! What only the service asks of a bandit.

use super::retriever::{Options, Retriever, Search};
use super::{Bandit, Request};
use crate::Action;
use crate::error::{Result, ensure, invalid};
use std::sync::atomic::Ordering::Relaxed;

#[doc(hidden)]
impl Bandit {
    /// Whether [`Self::prior_ranking`] has a prior to rank by.
    pub fn has_prior(&self) -> bool {
        self.learner.has_prior()
    }

    /// The request's `k` best actions by the prior alone, whatever has been learned since. Candidates with ids go by
    /// their scores if they have any, and without a prior by their order.
    pub fn prior_ranking(&self, request: &Request) -> Result<Vec<Action>> {
        let inputs = self.inputs(request)?;
        if let Some(candidates) =
            request.candidates_with_ids.as_ref().filter(|candidates| candidates.scores.is_some() || !self.has_prior())
        {
            let job = self.job(request, &inputs, true)?;
            let eligible = candidates.order().into_iter().filter(|&place| job.eligible.rows.contains(place));
            return Ok(eligible.take(job.slate.k).map(|place| candidates.ids[place as usize].clone()).collect());
        }
        let g = self.learner.prior_g(&inputs.vector, self.dim).ok_or_else(|| invalid!("this bandit has no prior"))?;
        let job = self.job(request, &inputs, true)?;
        ensure!(!matches!(job.retriever, Retriever::Argmax(..)), "ranking by the prior needs a catalog or candidates");
        let search = Search { job: &job, g: &g, depth: job.slate.k };
        let ids = self.search(&[search], Options::default(), |_, space| {
            Ok(space.top().iter().map(|best| space.action(best.index)).collect())
        });
        Ok(ids?.swap_remove(0))
    }

    /// [`Self::forget`] for a user of whom only [`crate::User::key`] is left.
    pub fn forget_key(&mut self, key: u64) -> bool {
        let (rows, had_effects) = (self.histories.rows(), self.learner.forget(key));
        self.histories.forget(key).map(|changed| self.follow_popularity(rows, changed)).is_some() || had_effects
    }

    /// Sets the count of decisions, also to a lower one.
    pub fn count_from(&self, count: u64) {
        self.decisions.store(count, Relaxed);
    }

    /// Shares the counts of the bandit whose place it takes, so that no draw is repeated.
    pub fn take_counts_of(&mut self, other: &Self) {
        (self.decisions, self.counters) = (other.decisions.clone(), other.counters.clone());
    }
}
