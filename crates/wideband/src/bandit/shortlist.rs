//! The stages that deciding and ranking share: the model's belief, one search, and the model's estimates of what the
//! search found.

use super::contexts::Inputs;
use super::keys::Keyed;
use super::{Bandit, OwnActions, Request};
use crate::User;
use crate::error::{Checked, RequestError, Result, at, ensure, invalid};
use crate::model::belief::Belief;
use crate::model::event::Item;
use crate::model::labels::ItemList;
use crate::policy::{FLOOR_DEPTH, Rated, Slate};
use crate::search::scan::{BATCH, scan};
use crate::search::{query::Query, top::Candidate};
use crate::space::candidates::ScoredMatrix;
use crate::space::filter::{Eligible, Filters};
use crate::space::oracle::{Oracle, ScoredOracle};
use crate::space::{live::LiveCatalog, scored::Scored, scored_catalog::ScoredCatalog};

/// The most memory that a batch's score bounds may take.
const BATCH_BYTES: usize = 1 << 28;

/// The search finds this many actions, and up to that many more as the variance of what it cannot see nears 1.
const LEAST_DEPTH: f64 = 16.0;
const FURTHER_DEPTH: f64 = 16.0;
/// In a larger catalog than this, doubt of the shared weights needs less depth: the best rows differ enough.
const SMALL_CATALOG: f64 = 2000.0;

/// A checked request, with the model's belief.
pub(super) struct Job<'a> {
    pub request: &'a Request<'a>,
    pub inputs: Inputs<'a>,
    pub belief: Belief<'a>,
    /// It has no rows for a space that is known only through its argmax.
    pub eligible: Eligible<'a>,
    pub slate: Slate,
    /// The decision's number, or `None` for a ranking.
    pub number: Option<u64>,
}

/// Asks the model about the actions of one request.
#[derive(Clone, Copy)]
struct Rater<'a> {
    belief: &'a Belief<'a>,
    keyed: Option<Keyed<'a>>,
}

impl Rater<'_> {
    #[inline]
    fn rate(&self, space: &dyn Scored, candidate: Candidate) -> Rated {
        let key = self.keyed.map(|keyed| keyed.key(candidate.index));
        let item = Item { key, embedding: space.embedding(candidate.index) };
        Rated { candidate, estimate: self.belief.estimate(item, candidate.score) }
    }
}

pub(super) struct Shortlist {
    /// Best first.
    pub best: Vec<Rated>,
    pub newcomers: Vec<Rated>,
}

impl Shortlist {
    /// Of the space's best actions and `more`.
    fn new(rater: Rater, space: &dyn Scored, more: &[Candidate]) -> Self {
        let mut best: Vec<Rated> = space.top().iter().chain(more).map(|&action| rater.rate(space, action)).collect();
        // Ties keep the search's order.
        best.sort_by(|left, right| right.estimate.mean.total_cmp(&left.estimate.mean));
        Self { best, newcomers: Vec::new() }
    }
}

impl Bandit {
    /// Checks the candidates, and asks the model.
    pub(super) fn belief(&self, request: &Request, inputs: &Inputs) -> Checked<Belief<'_>> {
        if let Some(matrix) = &request.candidates {
            let (dim, expected) = (matrix.columns(), self.dim);
            ensure!(in "candidates", dim == expected, "the request's candidates have {dim} numbers each, but {expected} are expected");
            ensure!(in "candidates", matrix.rows() > 0, "the request's candidates have no rows");
        }
        self.learner.belief(&inputs.vector, request.user.as_ref().map(User::key), self.dim).map_err(at("context"))
    }

    /// With `may_be_short`, the slate has fewer than k slots if fewer actions are eligible.
    pub(super) fn job<'a>(&'a self, request: &'a Request, may_be_short: bool) -> Checked<Job<'a>> {
        let inputs = self.inputs(request)?;
        let (belief, filters) = (self.belief(request, &inputs)?, Filters::of(request));
        let (eligible, count) = match (&request.candidates, &self.own_actions) {
            (Some(matrix), _) => (filters.of_candidates(matrix.rows())?, None),
            (None, OwnActions::Catalog(catalog)) => (filters.of_table(&catalog.table, &catalog.attributes)?, None),
            (None, OwnActions::Argmax { .. }) => {
                if let Some(key) = filters.any() {
                    return Err(at(key)(invalid!("where, allow and exclude need a catalog or an action matrix")));
                }
                (Eligible::default(), Some(usize::MAX))
            }
            (None, OwnActions::PerRequest) => return Err(needs_candidates()),
        };
        let slate = Slate::of(request).fitted(count.unwrap_or(eligible.rows.len()), may_be_short)?;
        Ok(Job { request, inputs, belief, eligible, slate, number: None })
    }

    /// How many actions the search must find.
    fn search_depth(&self, job: &Job) -> usize {
        let k = job.slate.k;
        // A model that has more to say than the search needs room to reorder, the same for most k.
        let depth = job.belief.variances().map_or(k, |(taste, shared)| {
            let unseen = 2.0 * taste + shared * (SMALL_CATALOG / job.eligible.rows.len() as f64).min(1.0);
            let per_slot = (LEAST_DEPTH + FURTHER_DEPTH * unseen.min(1.0)) as usize;
            (per_slot * job.slate.explore_slots.max(1)).max(2 * k)
        });
        let has_floor = self.settings.explore > 0.0;
        (if has_floor { depth.max(k + FLOOR_DEPTH) } else { depth }).min(job.eligible.rows.len())
    }

    /// Does `work` on each job's shortlist, in order. `keep_bounds` leaves the scan's bounds to the spanner.
    pub(super) fn with_shortlists<R>(
        &self,
        jobs: &[Job],
        keep_bounds: bool,
        work: impl Fn(&Job, &mut dyn Scored, Shortlist) -> Result<R>,
    ) -> Checked<Vec<R>> {
        let (mut results, intercept) = (Vec::with_capacity(jobs.len()), self.learner.has_intercept());
        let keyless = |job: &Job, space: &mut dyn Scored| {
            let shortlist = Shortlist::new(Rater { belief: &job.belief, keyed: None }, space, &[]);
            work(job, space, shortlist)
        };
        for run in jobs.chunk_by(|left, right| left.request.candidates.is_none() && right.request.candidates.is_none())
        {
            match (&run[0].request.candidates, &self.own_actions) {
                (Some(matrix), _) => {
                    let (job, depth) = (&run[0], self.search_depth(&run[0]));
                    let mut space = ScoredMatrix::new(matrix, &job.eligible.rows, &job.belief.g, intercept, depth);
                    results.push(keyless(job, &mut space)?);
                }
                (None, OwnActions::Catalog(catalog)) => {
                    for jobs in run.chunks((BATCH_BYTES / (4 * catalog.table.rows())).clamp(1, BATCH)) {
                        let queries = jobs.iter().map(|job| self.query(catalog, job)).collect::<Result<Vec<_>>>()?;
                        let found = scan(&catalog.table, &queries, keep_bounds);
                        for ((job, query), found) in jobs.iter().zip(&queries).zip(found) {
                            let mut space = ScoredCatalog { query, found, pool: catalog.pool.as_deref() };
                            let shortlist = self.shortlist_of_catalog(job, &space);
                            results.push(work(job, &mut space, shortlist)?);
                        }
                    }
                }
                (None, OwnActions::Argmax { space, spanner, .. }) => {
                    for job in run {
                        let oracle = Oracle { space: &**space, context: &job.inputs.vector };
                        let (g, k) = (&job.belief.g, job.slate.k);
                        results
                            .push(keyless(job, &mut ScoredOracle::new(oracle, spanner.as_deref(), g, intercept, k)?)?);
                    }
                }
                (None, OwnActions::PerRequest) => return Err(needs_candidates()),
            }
        }
        Ok(results)
    }

    fn query<'a>(&self, catalog: &'a LiveCatalog, job: &'a Job) -> Result<Query<'a>> {
        let depth = self.search_depth(job);
        let query = Query::new(&catalog.table, &catalog.offsets, &job.eligible.rows, &job.belief.g, depth)?;
        // Copies must not crowd a shortlist. A search for the slate alone has none.
        let has_shortlist = self.learner.has_posterior() || self.settings.explore > 0.0;
        Ok(Query { distinct: has_shortlist && !self.settings.separate_copies, ..query })
    }

    fn shortlist_of_catalog<'a>(&self, job: &'a Job, space: &ScoredCatalog<'a>) -> Shortlist {
        let (query, k) = (space.query, job.slate.k);
        let keyed = Keyed { table: query.table, separate_copies: self.settings.separate_copies };
        let mut listed: Vec<u32> = space.top().iter().map(|found| found.index).collect();
        let found = listed.len();
        let mut unlisted = |keys: &mut dyn Iterator<Item = u32>| {
            let start = listed.len();
            for row in keys.filter_map(|own| keyed.present_row(own)).filter(|&row| query.admits(row)) {
                if !listed.contains(&row) {
                    listed.push(row);
                }
            }
            query.candidates(&listed[start..])
        };
        let mut more = unlisted(&mut job.belief.nominees());
        let newcomers = job.number.map(|turn| unlisted(&mut job.belief.newcomers(turn))).unwrap_or_default();
        if query.distinct && k > 1 {
            let copies = |&row: &u32| {
                let group = query.table.group(query.table.leader(row));
                group.filter(|&copy| query.eligible.contains(copy) && query.is_redundant(copy)).take(k - 1)
            };
            let mut copies: Vec<u32> = listed[..found + more.len()].iter().flat_map(copies).collect();
            copies.sort_unstable();
            copies.dedup();
            more.extend(query.candidates(&copies));
        }
        let rater = Rater { belief: &job.belief, keyed: Some(keyed) };
        let newcomers = newcomers.into_iter().map(|newcomer| rater.rate(space, newcomer)).collect();
        Shortlist { newcomers, ..Shortlist::new(rater, space, &more) }
    }
}

pub(super) fn needs_candidates() -> RequestError {
    at("candidates")(invalid!("this bandit has no catalog, so each request must bring its candidates"))
}
