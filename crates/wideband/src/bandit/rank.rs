//! What the model predicts. Nothing here explores, counts a decision or changes anything.

use super::keys::Keyed;
use super::shortlist::needs_candidates;
use super::{Bandit, OwnActions, Request};
use crate::Action;
use crate::error::{Checked, Result, ensure};
use crate::kernel::dense::widen;
use crate::kernel::dots::dots;
use crate::model::belief::Estimate;
use crate::model::event::Item;
use crate::model::labels::ItemList;
use crate::search::ids::unknown_id;
use crate::space::{filter::row_number, oracle::Oracle};
use serde::Serialize;

/// The best actions for a request, by the model's predictions.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Ranking {
    /// Best first.
    pub actions: Vec<Action>,
    /// The predicted reward of each if it is shown first, in the units of the rewards.
    pub rewards: Vec<f64>,
}

impl Bandit {
    /// The request's `k` best actions, or all that are eligible if those are fewer. The greedy policy shows these.
    pub fn ranking<'a>(&self, request: impl Into<Request<'a>>) -> Result<Ranking> {
        Ok(self.ranking_batch(&[request.into()])?.swap_remove(0))
    }

    /// [`Self::ranking`] for each request, from one pass over the catalog.
    pub fn ranking_batch(&self, requests: &[Request]) -> Result<Vec<Ranking>> {
        Ok(self.rank_all(requests)?)
    }

    /// [`Self::ranking`], with an error that names the key at fault.
    #[doc(hidden)]
    pub fn rank_request(&self, request: &Request) -> Checked<Ranking> {
        Ok(self.rank_all(std::slice::from_ref(request))?.swap_remove(0))
    }

    fn rank_all(&self, requests: &[Request]) -> Checked<Vec<Ranking>> {
        let job = |(index, request)| self.job(request, true).map_err(|error| error.in_request(index, requests.len()));
        let jobs = requests.iter().enumerate().map(job).collect::<Checked<Vec<_>>>()?;
        self.with_shortlists(&jobs, false, |job, space, shortlist| {
            let best = shortlist.best[..job.slate.k].iter();
            let (actions, rewards) =
                best.map(|item| (space.action(item.candidate.index), self.reward(item.estimate))).unzip();
            Ok(Ranking { actions, rewards })
        })
    }

    /// The predicted reward of each of these actions if it is shown first, in the units of the rewards. Of the
    /// request it uses the context, the user and the candidates.
    pub fn predict<'a>(&self, request: impl Into<Request<'a>>, actions: &[Action]) -> Result<Vec<f64>> {
        self.predict_in_slots(&request.into(), actions.iter().map(|action| (action, 0)))
    }

    pub(crate) fn predict_in_slots<'a>(
        &self,
        request: &Request,
        placed: impl Iterator<Item = (&'a Action, usize)>,
    ) -> Result<Vec<f64>> {
        let inputs = self.inputs(request)?;
        let belief = self.belief(request, &inputs)?;
        let g = widen(&belief.g);
        let reward = |item: Item, slot: usize| {
            let mut product = [0.0];
            dots(|_| item.embedding, &g, &mut product);
            let searched = product[0] + item.key.map_or(0.0, |key| self.learner.offset(key).into());
            ensure!(searched.is_finite(), "the model's prediction overflows");
            let estimate = belief.estimate(item, searched);
            Ok(self.reward(Estimate { mean: estimate.mean + self.learner.slot_shift(slot), ..estimate }))
        };
        let predict = |(action, slot): (&Action, usize)| match (&request.candidates, &self.own_actions) {
            (Some(matrix), _) => {
                let row = row_number(matrix.rows())(action).ok_or_else(|| unknown_id("predict", action))?;
                reward(Item { key: None, embedding: matrix.row(row as usize) }, slot)
            }
            (None, OwnActions::Catalog(catalog)) => {
                let keyed = Keyed { table: &catalog.table, separate_copies: self.settings.separate_copies };
                reward(keyed.item(catalog.table.require(action, "predict")?), slot)
            }
            (None, OwnActions::Argmax { space, .. }) => {
                let found = Oracle { space: &**space, context: &inputs.vector }.embed(action.clone())?;
                reward(Item { key: None, embedding: &found.embedding }, slot)
            }
            (None, OwnActions::PerRequest) => Err(needs_candidates().into()),
        };
        placed.map(predict).collect()
    }

    fn reward(&self, estimate: Estimate) -> f64 {
        let (low, high) = self.learner.reward_scale(self.settings.reward_range);
        low + (high - low) * self.learner.link().apply(estimate.mean)
    }
}
