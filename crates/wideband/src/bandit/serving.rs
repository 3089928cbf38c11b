//! What only the service asks of a bandit.

use super::{Bandit, OwnActions, Request};
use crate::Action;
use crate::error::{Result, ensure, invalid};
use crate::kernel::dense::matvec;
use crate::model::Learner;
use crate::search::{offsets::Offsets, query::Query, scan::scan, top::Candidate};
use crate::space::{candidates::ScoredMatrix, scored::Scored};
use std::sync::atomic::Ordering::Relaxed;

#[doc(hidden)]
impl Bandit {
    /// Whether [`Self::prior_ranking`] has a prior to rank by.
    pub fn has_prior(&self) -> bool {
        !self.prior_matrix().is_empty()
    }

    fn prior_matrix(&self) -> &[f32] {
        match &self.learner {
            Learner::Auto(auto) => &auto.prior,
            Learner::Paper(paper) => &paper.network.prior,
            Learner::Newton(..) | Learner::Custom(..) => &[],
        }
    }

    /// The request's `k` best actions by the prior alone, whatever has been learned since.
    pub fn prior_ranking(&self, request: &Request) -> Result<Vec<Action>> {
        ensure!(self.has_prior(), "this bandit has no prior");
        let (job, mut g) = (self.job(request, true)?, vec![0.0; self.dim]);
        matvec(self.prior_matrix(), &job.inputs.vector, &mut g);
        match (&request.candidates, &self.own_actions) {
            (Some(matrix), _) => {
                let space = ScoredMatrix::new(matrix, &job.eligible.rows, &g, false, job.slate.k);
                Ok(space.top().iter().map(|best| space.action(best.index)).collect())
            }
            (None, OwnActions::Catalog(catalog)) => {
                let offsets = Offsets::default();
                let query = Query::new(&catalog.table, &offsets, &job.eligible.rows, &g, job.slate.k)?;
                let id = |best: &Candidate| catalog.table.id(best.index);
                Ok(scan(&catalog.table, &[query], false)[0].top.iter().map(id).collect())
            }
            (None, _) => Err(invalid!("ranking by the prior needs a catalog or candidates")),
        }
    }

    /// [`Self::forget`] for a user of whom only [`crate::User::key`] is left.
    pub fn forget_key(&mut self, key: u64) -> bool {
        self.learner.forget(key)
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
