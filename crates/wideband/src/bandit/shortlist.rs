//! The stages that deciding and ranking share: the model's belief, one search, and the model's estimates of what the
//! search found.

use super::Bandit;
use super::contexts::Inputs;
use super::retriever::{Options, Retriever, Search};
use crate::Request;
use crate::error::{Checked, at};
use crate::item::Item;
use crate::model::belief::Belief;
use crate::policy::{FLOOR_DEPTH, Rated, Slate};
use crate::search::top::Candidate;
use crate::space::filter::{Eligible, Filters};
use crate::space::scored::Scored;

/// A checked request, with the model's belief.
pub(super) struct Job<'a> {
    pub request: &'a Request<'a>,
    pub inputs: &'a Inputs<'a>,
    pub belief: Belief<'a>,
    pub retriever: Retriever<'a>,
    pub eligible: Eligible<'a>,
    pub slate: Slate,
    /// The decision's number, or `None` for a ranking.
    pub number: Option<u64>,
}

pub(super) struct Shortlist {
    /// Best first.
    pub best: Vec<Rated>,
    /// The items whose turn it is for a trial, unless they are among the best.
    pub on_trial: Vec<Rated>,
}

/// Does `work` on each request, and says in an error which one it was.
pub(super) fn for_each<T, R>(
    requests: impl ExactSizeIterator<Item = T>,
    work: impl Fn(T) -> Checked<R>,
) -> Checked<Vec<R>> {
    let count = requests.len();
    requests.enumerate().map(|(index, request)| work(request).map_err(|error| error.in_request(index, count))).collect()
}

impl Bandit {
    pub(super) fn belief<'a>(&'a self, inputs: &'a Inputs) -> Checked<Belief<'a>> {
        self.learner.belief(inputs.situation(), self.dim).map_err(at("context"))
    }

    /// With `may_be_short`, the slate has fewer than k slots if fewer actions are eligible.
    pub(super) fn job<'a>(&'a self, request: &'a Request, inputs: &'a Inputs, may_be_short: bool) -> Checked<Job<'a>> {
        let (retriever, belief) = (self.retriever(request)?, self.belief(inputs)?);
        let eligible = retriever.eligible(Filters::of(request))?;
        let slate = Slate::of(request).fitted(retriever.count(&eligible), may_be_short)?;
        Ok(Job { request, inputs, belief, retriever, eligible, slate, number: None })
    }

    /// How many actions the search must find.
    fn search_depth(&self, job: &Job) -> usize {
        let (k, count, params) = (job.slate.k, job.eligible.rows.len(), &self.exploration.params);
        // A model that has more to say than the search needs room to reorder, the same for most k.
        let depth = job.belief.variances().map_or(k, |(own, shared)| {
            let unseen = 2.0 * own + shared * (params.small_catalog / count as f64).min(1.0);
            let per_slot = (params.least_depth + params.further_depth * unseen.min(1.0)) as usize;
            (per_slot * job.slate.explore_slots.max(1)).max(2 * k)
        });
        let has_floor = self.settings.explore > 0.0;
        (if has_floor { depth.max(k + FLOOR_DEPTH) } else { depth }).min(count)
    }

    /// Does `work` on each job's shortlist, in order. `keep_bounds` leaves the scan's bounds to the spanner.
    pub(super) fn with_shortlists<R>(
        &self,
        jobs: &[Job],
        keep_bounds: bool,
        work: impl Fn(&Job, &mut dyn Scored, Shortlist) -> Checked<R>,
    ) -> Checked<Vec<R>> {
        let searches: Vec<Search> =
            jobs.iter().map(|job| Search { job, g: &job.belief.g, depth: self.search_depth(job) }).collect();
        // A search for the slate alone has no shortlist for copies to crowd.
        let has_shortlist = self.learner.has_posterior() || self.settings.explore > 0.0;
        let options =
            Options { is_for_model: true, distinct: has_shortlist && !self.keys.separate_copies, keep_bounds };
        self.search(&searches, options, |job, space| {
            let shortlist = self.shortlist(job, space);
            work(job, space, shortlist)
        })
    }

    fn shortlist(&self, job: &Job, space: &dyn Scored) -> Shortlist {
        let mut found = space.top().to_vec();
        let mut listed: Vec<u32> = found.iter().map(|found| found.index).collect();
        found.extend(job.retriever.find_keys(space, job.belief.nominees().into_iter(), &mut listed));
        let turn = job.number.into_iter().flat_map(|turn| self.exploration.trials.turn(turn));
        let on_trial = job.retriever.find_keys(space, turn, &mut listed);
        found.extend(space.copies(&listed[..found.len()], job.slate.k - 1));
        let mut best = self.rate(job, space, &found);
        // Ties keep the search's order.
        best.sort_by(|left, right| right.estimate.mean.total_cmp(&left.estimate.mean));
        Shortlist { best, on_trial: self.rate(job, space, &on_trial) }
    }

    fn rate(&self, job: &Job, space: &dyn Scored, found: &[Candidate]) -> Vec<Rated> {
        let items: Vec<Item> = found.iter().map(|found| job.retriever.item(space, found.index)).collect();
        let (estimates, trials) = (job.belief.estimates(&items, |at| found[at].score), &self.exploration.trials);
        let trial_variance = |item: &Item| item.key.filter(|&key| trials.contains(key)).map(|_| trials.params.variance);
        let rated =
            |((&candidate, item), estimate)| Rated { candidate, estimate, trial_variance: trial_variance(item) };
        found.iter().zip(&items).zip(estimates).map(rated).collect()
    }
}
