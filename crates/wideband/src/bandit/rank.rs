//! What the model predicts. Nothing here explores, counts a decision or changes anything.

use super::inputs::Inputs;
use super::remote::Purpose;
use super::shortlist::for_each;
use super::{Bandit, Request};
use crate::Action;
use crate::error::{Checked, Result, ensure};
use crate::item::Item;
use crate::kernel::dense::widen;
use crate::kernel::dots::dots;
use crate::model::belief::{Belief, Estimate};
use serde::Serialize;
use std::collections::BTreeMap;

/// The named parts of an action's score, which sum to that score. `docs/reward.md` says what each is.
pub type Parts = BTreeMap<&'static str, f64>;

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
        let requests = self.retrieved(requests, Purpose::Ranking)?;
        let inputs = for_each(requests.iter(), |request| self.inputs(request))?;
        let jobs = for_each(requests.iter().zip(&inputs), |(request, inputs)| self.job(request, inputs, true))?;
        self.with_shortlists(&jobs, false, |job, space, shortlist| {
            let mut best = shortlist.best[..shortlist.slate.k].to_vec();
            job.rules.iter().for_each(|rules| rules.place(&mut best));
            let (actions, rewards) =
                best.iter().map(|item| (space.action(item.candidate.index), self.reward(item.estimate))).unzip();
            Ok(Ranking { actions, rewards })
        })
    }

    /// The predicted reward of each of these actions if it is shown first, in the units of the rewards. They need
    /// not be eligible.
    pub fn predict<'a>(&self, request: impl Into<Request<'a>>, actions: &[Action]) -> Result<Vec<f64>> {
        self.predict_in_slots(&request.into(), actions.iter().map(|action| (action, 0)))
    }

    pub(crate) fn predict_in_slots<'a>(
        &self,
        request: &Request,
        placed: impl Iterator<Item = (&'a Action, usize)>,
    ) -> Result<Vec<f64>> {
        let rewards = self.with_items(request, placed, |_, belief, item| self.rewards(belief, &[item])[0])?;
        ensure!(rewards.iter().all(|reward| reward.is_finite()), "the model's prediction overflows");
        Ok(rewards)
    }

    /// Why each of these actions has its score if it is shown first. The parts are in log odds, or with square loss on
    /// the scale of that model's predictions.
    pub fn explain<'a>(&self, request: impl Into<Request<'a>>, actions: &[Action]) -> Result<Vec<Parts>> {
        self.with_items(&request.into(), actions.iter().map(|action| (action, 0)), |_, belief, item| {
            let linear = || {
                let (product, bias) = (product(belief, &item), self.learner.offset(&item).into());
                vec![("level", belief.intercept), ("linear", product), ("item_bias", bias)]
            };
            belief.parts(item).unwrap_or_else(linear).into_iter().collect()
        })
    }

    pub(crate) fn with_items<'a, R>(
        &self,
        request: &Request,
        placed: impl Iterator<Item = (&'a Action, usize)>,
        visit: impl Fn(&Inputs, &Belief, Item) -> R,
    ) -> Result<Vec<R>> {
        let placed: Vec<_> = placed.collect();
        let ids: Vec<Action> = placed.iter().filter(|_| self.has_retriever()).map(|each| each.0.clone()).collect();
        let request = &self.retrieved(std::slice::from_ref(request), Purpose::Predicting(&ids))?[0];
        let inputs = self.inputs(request)?;
        let (retriever, belief) = (self.retriever(request, &inputs)?, self.belief(&inputs)?);
        let related = self.histories.related(&inputs.known.history);
        let one = |(action, slot)| {
            retriever.with_item(action, &inputs.vector, |item| {
                visit(&inputs, &belief, Item { slot, ..related.added_to(item) })
            })
        };
        placed.into_iter().map(one).collect()
    }

    pub(super) fn rewards(&self, belief: &Belief, items: &[Item]) -> Vec<f64> {
        let searched = |at: usize| product(belief, &items[at]) + f64::from(self.learner.offset(&items[at]));
        belief.estimates(items, searched).into_iter().map(|estimate| self.reward(estimate)).collect()
    }

    pub(super) fn reward(&self, estimate: Estimate) -> f64 {
        let (low, high) = self.learner.reward_scale(self.settings.reward_range);
        low + (high - low) * self.learner.link().apply(estimate.mean)
    }
}

/// `<embedding, g>`, with the bits that the search has for it.
fn product(belief: &Belief, item: &Item) -> f64 {
    let mut product = [0.0];
    dots(|_| item.embedding, &widen(&belief.g), &mut product);
    product[0]
}
