//! The stages that deciding and ranking share: the model's belief, one search, and the model's estimates of what the
//! search found.

use super::Bandit;
use super::inputs::Inputs;
use super::retriever::{Options, Retriever, Search};
use crate::Request;
use crate::error::{Checked, at};
use crate::history::related::Related;
use crate::item::{Item, Relatedness, related};
use crate::model::belief::{Belief, Estimate};
use crate::model::labels::ItemList;
use crate::policy::{FLOOR_DEPTH, Rated, Slate};
use crate::search::top::Candidate;
use crate::space::filter::{Eligible, Filters};
use crate::space::scored::Scored;
use xxhash_rust::xxh3::xxh3_64;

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
    pub related: Related,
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
        let (retriever, belief) = (self.retriever(request, inputs)?, self.belief(inputs)?);
        let seen = inputs.known.history.items.iter().filter(|_| request.exclude_history).map(|entry| entry.key());
        let filters = Filters::of(request);
        let of_catalog = filters.conditions.filter(|_| request.candidates_with_ids.is_none());
        let respelled = of_catalog.and_then(|filter| filter.spelled_as(&self.attribute_names()));
        let filters = Filters { conditions: respelled.as_ref().or(filters.conditions), ..filters };
        let eligible = retriever.eligible(filters, seen)?;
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

    fn shortlist(&self, job: &Job, space: &mut dyn Scored) -> Shortlist {
        let (mut found, related) = (space.top().to_vec(), self.histories.related(&job.inputs.known.history));
        let mut listed: Vec<u32> = found.iter().map(|found| found.index).collect();
        let nominees = job.belief.nominees().into_iter().chain(self.related_nominees(job, space, &related));
        found.extend(job.retriever.find_keys(space, nominees, &mut listed));
        let on_trial =
            job.retriever.find_keys(space, job.number.into_iter().flat_map(|turn| self.trial_turn(turn)), &mut listed);
        found.extend(space.copies(&listed[..found.len()], job.slate.k - 1));
        let (mut best, on_trial) =
            (self.rate(job, space, &related, &found, false), self.rate(job, space, &related, &on_trial, true));
        // Ties keep the search's order.
        best.sort_by(|left, right| right.estimate.mean.total_cmp(&left.estimate.mean));
        if let Retriever::Named(_) = job.retriever {
            best.iter_mut().for_each(|item| item.candidate.score = item.estimate.mean);
            space.take_scores(&mut best.iter().map(|item| item.candidate));
        }
        Shortlist { best, on_trial, related }
    }

    /// The items that go best with the history as a whole, and a few that go with its latest items.
    fn related_nominees(&self, job: &Job, space: &dyn Scored, related: &Related) -> Vec<u32> {
        if !matches!(job.retriever, Retriever::Catalog(_)) || self.settings.lacks("history") {
            return Vec::new();
        }
        let count = (self.histories.params.nominees * job.slate.explore_slots.max(1)).max(2 * job.slate.k);
        let admits = |own| job.retriever.admits_key(space, own);
        let floor = self.histories.params.nominee_floor;
        let whole = |sums: &Relatedness| sums[related::WALK] * (floor + sums[related::REGRESSION]);
        let mut keys = related.strongest(count, whole, admits);
        keys.extend(related.strongest(count / 4, |sums| sums[related::RECENT], admits));
        keys
    }

    /// The own keys of the items whose turn it is for a trial: new ones, and some that the table of interactions lacks.
    fn trial_turn(&self, turn: u64) -> impl Iterator<Item = u32> {
        let trials = &self.exploration.trials;
        let unlisted = self.items().filter(|_| self.histories.rows() > 0).into_iter().flat_map(move |items| {
            let row = move |draw: u64| {
                (xxh3_64(bytemuck::bytes_of(&[turn, draw])) % items.catalog.table.rows() as u64) as u32
            };
            let keys = (0..trials.params.unlisted_per_turn).map(move |draw| items.key(row(draw)).own);
            keys.filter(|&own| self.histories.popularity(own) == Some(0))
        });
        trials.turn(turn).chain(unlisted)
    }

    fn rate(
        &self,
        job: &Job,
        space: &dyn Scored,
        related: &Related,
        found: &[Candidate],
        have_turn: bool,
    ) -> Vec<Rated> {
        let items: Vec<Item> =
            found.iter().map(|found| related.added_to(job.retriever.item(space, found.index))).collect();
        let (estimates, trials) = (job.belief.estimates(&items, |at| found[at].score), &self.exploration.trials);
        let rated = |((&candidate, item), estimate): (_, Estimate)| Rated {
            candidate,
            estimate,
            trial_variance: trials.variance(item, estimate.information, have_turn),
        };
        found.iter().zip(&items).zip(estimates).map(rated).collect()
    }
}
