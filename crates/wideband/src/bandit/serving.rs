//! What only the service asks of a bandit.

use super::record::keep_embeddings;
use super::retriever::{Options, Retriever, Search};
use super::shortlist::Shortlist;
use super::{Bandit, Request};
use crate::error::{Error, Result, ensure, invalid};
use crate::history::related::Related;
use crate::item::{Item, Relatedness};
use crate::model::Learner;
use crate::policy::Rated;
use crate::search::top::Candidate;
use crate::space::scored::Scored;
use crate::{Action, Decision, Matrix};
use std::sync::atomic::Ordering::Relaxed;

#[doc(hidden)]
impl Bandit {
    /// Whether [`Self::prior_ranking`] has a prior to rank by.
    pub fn has_prior(&self) -> bool {
        self.learner.has_prior()
    }

    /// The request's `k` best actions by the prior alone, whatever has been learned since. Candidates with ids go by
    /// their scores if they have any, and without a prior by their order. It obeys the rules, and has no predictions for
    /// `value` or `cost` to weigh.
    pub fn prior_ranking(&self, request: &Request) -> Result<Vec<Action>> {
        let request = &self.retrieved(std::slice::from_ref(request), super::remote::Purpose::Baseline)?[0];
        let inputs = self.inputs(request)?;
        let given = request.candidates_with_ids.as_ref().filter(|given| given.scores.is_some() || !self.has_prior());
        let g = match given {
            Some(_) => vec![0.0; self.dim],
            None => {
                self.learner.prior_g(&inputs.vector, self.dim).ok_or_else(|| invalid!("this bandit has no prior"))?
            }
        };
        let job = self.job(request, &inputs, true)?;
        ensure!(!matches!(job.retriever, Retriever::Argmax(..)), "ranking by the prior needs a catalog or candidates");
        let list = |space: &mut dyn Scored| {
            let listed: Vec<u32> = match given {
                Some(given) => given.order().into_iter().filter(|&place| job.eligible.rows.contains(place)).collect(),
                None => space.top().iter().map(|best| best.index).collect(),
            };
            let best = listed.into_iter().map(|index| Rated::by_score(Candidate { index, score: 0.0 })).collect();
            Shortlist { best, slate: job.slate, on_trial: Vec::new(), related: Related::default() }
        };
        let (search, options) = (Search { job: &job, g: &g, depth: job.slate.k }, Options::default());
        let ids = self.search(&[search], options, |job, space| {
            self.fill(job, space, (&g, options), &list, &|job, space, Shortlist { best, slate, .. }| {
                let mut ids: Vec<Action> =
                    best[..slate.k].iter().map(|item| space.action(item.candidate.index)).collect();
                job.rules.iter().for_each(|rules| rules.place(&mut ids));
                Ok(ids)
            })
        });
        Ok(ids?.swap_remove(0))
    }

    /// Makes the record of a request's decision that of showing `baseline` instead. Its ids may be unknown.
    pub fn record_baseline(&self, decision: &mut Decision, request: &Request, baseline: Vec<Action>) -> Result<()> {
        let related = self.histories.related(&self.history(request).history);
        let item = |id| Item { key: self.keys.of_id(self.table(), id), ..Item::default() };
        let scores: Vec<Relatedness> = baseline.iter().map(|id| related.added_to(item(id)).related).collect();
        let is_related = request.candidates.is_none() && scores.iter().any(|score| *score != Relatedness::default());
        decision.history_scores = scores.iter().filter(|_| is_related).map(|score| score.to_vec()).collect();
        (decision.embeddings, decision.coded_embeddings) = (None, None);
        // Only a baseline outside the holdout is learned. One that a retriever cannot give is learned by its ids.
        let is_fetched = self.has_retriever() && (decision.holdout.is_none() || decision.has_values());
        let purpose = super::remote::Purpose::Predicting(&baseline);
        let fetched = match is_fetched.then(|| self.retrieved(std::slice::from_ref(request), purpose)).transpose() {
            // Values of 0 would flatter the bandit.
            Err(fault) if decision.has_values() && matches!(fault.error, Error::Io { .. }) => return Err(fault.error),
            fetched => fetched.ok().flatten(),
        };
        let request = fetched.as_ref().map_or(request, |fetched| &fetched[0]);
        [decision.values, decision.costs] = [&request.value, &request.cost].map(|name| {
            name.iter().flat_map(|name| baseline.iter().map(|id| self.number_of(request, name, id))).collect()
        });
        if let Some(named) = &request.candidates_with_ids {
            let own = |id| Some(named.embeddings.as_ref()?.row(named.ids.iter().position(|other| other == id)?));
            if let Some(rows) = baseline.iter().map(own).collect::<Option<Vec<_>>>() {
                keep_embeddings(decision, Matrix::from_rows(&rows)?);
            }
        } else if request.candidates.is_none() {
            let rows: Option<Vec<&[f32]>> = baseline.iter().map(|id| self.embedding(id)).collect();
            decision.embeddings = rows.map(|rows| Matrix::from_rows(&rows)).transpose()?;
        }
        (decision.predictions, decision.explored, decision.forgone) = Default::default();
        (decision.probabilities, decision.rewards) = (vec![1.0; baseline.len()], vec![None; baseline.len()]);
        (decision.support, decision.support_probabilities) = (baseline.clone(), decision.probabilities.clone());
        decision.actions = baseline;
        Ok(())
    }

    /// Fails, naming `what` as the thing that needs them, unless it keeps users' histories.
    pub fn require_histories(&self, what: &str) -> Result<()> {
        self.check_histories(what)
    }

    /// Fails, naming `what` as the thing that needs it, unless it can [`Self::revise`].
    pub fn require_revising(&self, what: &str) -> Result<()> {
        ensure!(self.learner.has_posterior(), "{what} needs the default recipe and a built-in model other than linear");
        Ok(())
    }

    /// [`Self::explain`] for the request of a record, which another bandit may have made.
    pub fn explain_record(&self, decision: &Decision, actions: &[Action]) -> Result<Vec<super::Parts>> {
        self.explain(self.with_own_context(decision)?.request(), actions)
    }

    /// Whether learning this reward would put its item in the user's history.
    pub fn is_click(&self, reward: f64) -> bool {
        match &self.learner {
            Learner::Auto(model) if model.rewards.has_scale => model.rewards.has_paid(model.rewards.target(reward)),
            _ => reward > self.settings.reward_range.0.max(0.0),
        }
    }

    /// Adds the interactions that `other` was told of and this one lacks, if it keeps histories. Clicks are left out.
    pub fn take_interactions_of(&mut self, other: &Self) -> Result<()> {
        if self.check_histories("an interaction").is_err() {
            return Ok(());
        }
        let mut rows = Vec::new();
        for (user, history) in other.histories.iter() {
            let own = self.histories.of(user).map_or(&[][..], |own| &own.items);
            let has = |id: &Action| {
                self.keys.of_id(self.table(), id).is_some_and(|key| own.iter().any(|entry| entry.key() == key.own))
            };
            let told = history.items.iter().filter(|entry| !entry.is_click());
            let ids = told.filter_map(|entry| other.keys.id(other.table(), entry.key()));
            rows.extend(ids.filter(|id| !has(id)).map(|id| (user, id)));
        }
        if rows.is_empty() { Ok(()) } else { self.add_keyed_interactions(rows.into_iter()).map(drop) }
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
