//! The stages that deciding and ranking share: the model's belief, one search, and the model's estimates of what the
//! search found.

use super::Bandit;
use super::inputs::Inputs;
use super::payoff::Payoff;
use super::retriever::{Options, Retriever, Search};
use super::rules::Rules;
use crate::Request;
use crate::error::{Checked, at, ensure};
use crate::history::related::Related;
use crate::item::Item;
use crate::model::belief::{Belief, Estimate};
use crate::model::labels::ItemList;
use crate::policy::{FLOOR_DEPTH, Rated, Slate};
use crate::search::{query::Query, scan::scan, top::Candidate};
use crate::space::filter::{Eligible, Filters};
use crate::space::scored::{Scored, few};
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
    pub rules: Option<Rules<'a>>,
    pub payoff: Option<Payoff<'a>>,
    pub may_be_short: bool,
}

impl Job<'_> {
    /// Whether its slate is just the items with the best predictions.
    pub fn is_plain(&self) -> bool {
        self.rules.is_none() && self.payoff.is_none()
    }
}

pub(super) struct Shortlist {
    /// Best first, after any that are pinned.
    pub best: Vec<Rated>,
    /// The job's, as far as its rules let it be filled.
    pub slate: Slate,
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
        let mut eligible = retriever.eligible(filters, seen)?;
        // A history keeps only so many items, and only those that have keys.
        let given = request.history.iter().filter(|_| request.exclude_history).flat_map(|ids| ids.iter());
        given.filter_map(|id| retriever.find(id)).for_each(|index| eligible.rows.to_mut().remove(index));
        ensure!(in "exclude_history", retriever.count(&eligible) > 0, "exclude_history leaves no action eligible");
        retriever.leave_out_outliers(self.learner.outliers(), &mut eligible, request.k);
        let slate = Slate::of(request).fitted(retriever.count(&eligible), may_be_short)?;
        let (rules, payoff) = (Rules::new(request, retriever, &mut eligible)?, Payoff::new(self, request, retriever)?);
        Ok(Job { request, inputs, belief, retriever, eligible, slate, number: None, rules, payoff, may_be_short })
    }

    /// How many actions the search must find.
    fn search_depth(&self, job: &Job) -> usize {
        let (k, count, params) = (job.slate.k, job.eligible.rows.len(), &self.exploration.params);
        // A model that has more to say than the search needs room to reorder, the same for most k.
        let depth = job.belief.variances().map_or(k, |(own, shared)| {
            let unseen = 2.0 * own + shared * (params.small_catalog / count as f64).min(1.0);
            let per_slot = (params.least_depth + params.further_depth * unseen.min(1.0)) as usize;
            let per_slot = if job.belief.recurs() { params.recurring_depth } else { per_slot };
            (per_slot * job.slate.explore_slots.max(1)).max(2 * k)
        });
        let depth = match (&job.payoff, job.retriever) {
            (None, _) => depth,
            (Some(_), Retriever::Catalog(_)) if count > few(self.dim) => depth.max(k + params.contenders),
            (Some(_), _) => count,
        };
        let depth = if job.rules.is_some() { depth.max(3 * k) } else { depth };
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
            self.fill(job, space, (&job.belief.g, options), &|space| self.shortlist(job, space), &work)
        })
    }

    /// Does `work` on the shortlist that `list` makes, after searching deeper for as long as the rules need that.
    pub(super) fn fill<R>(
        &self,
        job: &Job,
        space: &mut dyn Scored,
        (g, options): (&[f32], Options),
        list: &dyn Fn(&mut dyn Scored) -> Shortlist,
        work: &dyn Fn(&Job, &mut dyn Scored, Shortlist) -> Checked<R>,
    ) -> Checked<R> {
        let mut shortlist = list(space);
        let Some(rules) = &job.rules else { return work(job, space, shortlist) };
        let pinned: Vec<Candidate> = rules.pinned().map(|index| Candidate { index, score: 0.0 }).collect();
        let pinned = self.rate(job, space, &shortlist.related, &pinned, false);
        shortlist.slate = rules.arrange(pinned, &mut shortlist.best, job.slate);
        let (filled, depth, count) = (shortlist.slate.k, space.top().len(), job.eligible.rows.len());
        if filled < job.slate.k && depth < count {
            drop(shortlist);
            let search = Search { job, g, depth: (4 * depth).min(count) };
            let deeper = self.search(&[search], options, |job, space| self.fill(job, space, (g, options), list, work));
            return Ok(deeper?.swap_remove(0));
        }
        if filled < job.slate.k && !job.may_be_short {
            return Err(Rules::unmet(job.request, filled));
        }
        let kept: Vec<u32> =
            shortlist.best[..filled - shortlist.slate.explore_slots].iter().map(|item| item.candidate.index).collect();
        shortlist.on_trial.retain(|item| rules.admits(&kept, item.candidate.index));
        work(job, space, shortlist)
    }

    fn shortlist(&self, job: &Job, space: &mut dyn Scored) -> Shortlist {
        let (mut found, related) = (space.top().to_vec(), self.histories.related(&job.inputs.known.history));
        let mut listed: Vec<u32> = found.iter().map(|found| found.index).collect();
        let nominees = job.belief.nominees().into_iter().chain(self.related_nominees(job, space, &related));
        found.extend(job.retriever.find_keys(space, nominees, &mut listed));
        found.extend(space.copies(&listed, job.slate.k - 1));
        let mut best = self.rate(job, space, &related, &found, false);
        // Ties keep the search's order.
        best.sort_by(|left, right| right.estimate.mean.total_cmp(&left.estimate.mean));
        if let Retriever::Named(_) = job.retriever {
            best.iter_mut().for_each(|item| item.candidate.score = item.estimate.mean);
            space.take_scores(&mut best.iter().map(|item| item.candidate));
        }
        if let Some(payoff) = &job.payoff {
            payoff.sort(&mut best);
            let richer = self.richer(job, payoff, payoff.of(&best[job.slate.k - 1]), space.top().len());
            let richer = Retriever::find_rows(space, richer.into_iter(), &mut listed);
            best.extend(self.rate(job, space, &related, &richer, false));
            payoff.sort(&mut best);
        }
        let turn = job.number.into_iter().flat_map(|turn| self.trial_turn(turn));
        let on_trial = self.rate(job, space, &related, &job.retriever.find_keys(space, turn, &mut listed), true);
        Shortlist { best, slate: job.slate, on_trial, related }
    }

    /// The rows that are most likely to pay more than `to_beat`, from a search of their own.
    fn richer(&self, job: &Job, payoff: &Payoff, to_beat: f64, depth: usize) -> Vec<u32> {
        let Retriever::Catalog(items) = job.retriever else { return Vec::new() };
        let (table, rows) = (&items.catalog.table, &job.eligible.rows);
        let Some(offsets) = (depth < rows.len()).then(|| payoff.offsets(items.catalog, to_beat)) else {
            return Vec::new();
        };
        // The first search has taken this g.
        let query = Query::new(table, &offsets, rows, &job.belief.g, depth);
        let found = query.into_iter().flat_map(|query| scan(table, &[query], false));
        found.flat_map(|found| found.top).map(|found| found.index).collect()
    }

    fn related_nominees(&self, job: &Job, space: &dyn Scored, related: &Related) -> Vec<u32> {
        if !matches!(job.retriever, Retriever::Catalog(_)) || self.settings.lacks("history") {
            return Vec::new();
        }
        let count = (self.histories.params.nominees * job.slate.explore_slots.max(1)).max(2 * job.slate.k);
        self.histories.nominees(related, count, |own| job.retriever.admits_key(space, own))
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
