use super::{Bandit, Home, Request};
use crate::catalog::bits::{RowSet, filtered};
use crate::catalog::scan::{BATCH, scan};
use crate::catalog::{live::LiveCatalog, query::Query, scored::ScoredCatalog};
use crate::error::{Error, Result, ensure, invalid};
use crate::matrix::check_vector;
use crate::model::Prediction;
use crate::policy::{Gamma, Gaps, Plan, Scored};
use crate::random::{Purpose, stream};
use crate::space::matrix::ScoredMatrix;
use crate::space::oracle::{Oracle, ScoredOracle};
use crate::spanner::pool::Need;
use crate::{Decision, Matrix};
use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

/// The most memory that a batch's score bounds may take.
const BATCH_BYTES: usize = 1 << 28;

/// A checked request, with its prediction and its number.
struct Job<'a> {
    request: &'a Request<'a>,
    prediction: Prediction,
    /// Empty for a space that is known only through its argmax.
    eligible: Cow<'a, RowSet>,
    number: u64,
    with_support: bool,
}

impl Bandit {
    /// Draws an action, or a slate, for a context or a [`Request`].
    pub fn decide<'a>(&self, request: impl Into<Request<'a>>) -> Result<Decision> {
        Ok(self.decide_all(&[request.into()], true)?.swap_remove(0))
    }

    /// The same decisions as [`Self::decide`] on each request in turn, from one pass over the catalog.
    pub fn decide_batch(&self, requests: &[Request]) -> Result<Vec<Decision>> {
        self.decide_all(requests, true)
    }

    /// Without `with_support`, a policy whose support is the whole catalog leaves out its probabilities.
    pub(crate) fn decide_all(&self, requests: &[Request], with_support: bool) -> Result<Vec<Decision>> {
        let job = |(index, request)| {
            self.job(request, with_support).map_err(|error| error.in_item("request", index, requests.len()))
        };
        let mut jobs = requests.iter().enumerate().map(job).collect::<Result<Vec<_>>>()?;
        let count = jobs.len() as u64;
        let first = self.decisions.fetch_add(count, Relaxed);
        jobs.iter_mut().zip(0..).for_each(|(job, offset)| job.number = first.wrapping_add(offset));
        self.run(&jobs)
            .inspect_err(|_| _ = self.decisions.compare_exchange(first.wrapping_add(count), first, Relaxed, Relaxed))
    }

    fn job<'a>(&'a self, request: &'a Request, with_support: bool) -> Result<Job<'a>> {
        check_vector("the context", request.context, self.context_dim)?;
        let (allow, exclude) = (request.allow.as_deref(), request.exclude.as_deref());
        let (eligible, count) = match (&request.candidates, &self.home) {
            (Some(matrix), _) => {
                let (rows, dim) = (matrix.rows(), matrix.columns());
                ensure!(
                    dim == self.dim,
                    "the request's candidates have {dim} numbers each, but {} are expected",
                    self.dim
                );
                ensure!(rows > 0, "the request's candidates have no rows");
                let row =
                    |id: &crate::Action| id.as_int().filter(|&row| (row as u64) < rows as u64).map(|row| row as u32);
                (filtered(Cow::Owned(RowSet::all(rows)), allow, exclude, row)?, None)
            }
            (None, Home::Catalog(LiveCatalog { table, .. })) => {
                ensure!(table.alive().len() > 0, "the catalog is empty: every action was removed");
                (filtered(Cow::Borrowed(table.alive()), allow, exclude, |id| table.find(id))?, None)
            }
            (None, Home::Argmax { .. }) => {
                ensure!(allow.is_none() && exclude.is_none(), "allow and exclude need a catalog or an action matrix");
                (Cow::default(), Some(usize::MAX))
            }
            (None, Home::PerRequest) => {
                return Err(invalid!("this bandit has no catalog, so each request must bring its candidates"));
            }
        };
        request.slate.check(count.unwrap_or(eligible.len()))?;
        let prediction = self.learner.predict(request.context, self.dim, self.home.catalog())?;
        let finite = prediction.g.iter().fold(prediction.intercept.is_finite(), |all, value| all & value.is_finite());
        ensure!(finite, "the model's prediction overflows: the context is far larger than those it has learned from");
        Ok(Job { request, prediction, eligible, number: 0, with_support })
    }

    fn run(&self, jobs: &[Job]) -> Result<Vec<Decision>> {
        let (mut decisions, intercept) = (Vec::with_capacity(jobs.len()), self.learner.has_intercept());
        for run in jobs.chunk_by(|left, right| left.request.candidates.is_none() && right.request.candidates.is_none())
        {
            match (&run[0].request.candidates, &self.home) {
                (Some(matrix), _) => {
                    let Job { request, prediction, eligible, .. } = &run[0];
                    let mut space = ScoredMatrix::new(matrix, eligible, &prediction.g, intercept, request.slate.k);
                    decisions.push(self.draw(&run[0], &mut space)?);
                }
                (None, Home::Catalog(catalog)) => self.run_on_catalog(run, catalog, &mut decisions)?,
                (None, Home::Argmax { space, spanner, .. }) => {
                    for job in run {
                        let (oracle, k) =
                            (Oracle { space: &**space, context: job.request.context }, job.request.slate.k);
                        let mut space = ScoredOracle::new(oracle, spanner.as_deref(), &job.prediction.g, intercept, k)?;
                        decisions.push(self.draw(job, &mut space)?);
                    }
                }
                (None, Home::PerRequest) => unreachable!("such a request makes no job"),
            }
        }
        Ok(decisions)
    }

    fn run_on_catalog(&self, jobs: &[Job], catalog: &LiveCatalog, decisions: &mut Vec<Decision>) -> Result<()> {
        let LiveCatalog { table, biases, pool } = catalog;
        let keep_bounds = self.settings.policy.need() == Some(Need::Varied);
        let fingerprint = format!("{:016x}", table.fingerprint());
        for jobs in jobs.chunks((BATCH_BYTES / (4 * table.rows())).clamp(1, BATCH)) {
            let queries =
                jobs.iter().map(|job| Query::new(table, biases, &job.eligible, &job.prediction.g, job.request.slate.k));
            let queries = queries.collect::<Result<Vec<_>>>()?;
            for ((job, query), found) in jobs.iter().zip(&queries).zip(scan(table, &queries, keep_bounds)) {
                let decision = self.draw(job, &mut ScoredCatalog { query, found, pool: pool.as_deref() })?;
                decisions.push(Decision { catalog: Some(fingerprint.clone()), ..decision });
            }
        }
        Ok(())
    }

    fn draw(&self, job: &Job, space: &mut dyn Scored) -> Result<Decision> {
        let scheduled = self.settings.policy.gamma().is_none() && self.settings.horizon.is_none();
        let steepness = if scheduled { self.learner.steepness(&job.prediction.g) } else { 1.0 };
        let gaps = Gaps::steepened(self.learner.link(), job.prediction.intercept, space.top()[0].score, steepness);
        let mut random = stream(self.settings.seed, Purpose::Decision, job.number);
        let draw = self.plan(job.eligible.len()).draw(space, gaps, job.request.slate, job.with_support, &mut random)?;
        let mut embeddings = Vec::with_capacity(draw.shown.len() * self.dim);
        draw.shown.iter().for_each(|&index| embeddings.extend_from_slice(space.embedding(index)));
        Ok(Decision {
            id: format!("{}-{}", self.settings.seed, job.number),
            context: job.request.context.to_vec(),
            actions: draw.shown.iter().map(|&index| space.action(index)).collect(),
            probabilities: draw.shown.iter().map(|&index| draw.probability(index)).collect(),
            support: draw.support.iter().map(|entry| space.action(entry.0)).collect(),
            support_probabilities: draw.support.iter().map(|entry| entry.1).collect(),
            rewards: vec![None; draw.shown.len()],
            embeddings: job.request.candidates.is_none().then(|| Matrix::trusted(embeddings, self.dim)),
            candidates: job.request.candidates.clone(),
            allow: job.request.allow.clone(),
            exclude: job.request.exclude.clone(),
            ..Decision::default()
        })
    }

    /// The user's own γ or ε comes first, then the theorem's if there is a horizon, then the recipe's.
    fn plan(&self, eligible: usize) -> Plan {
        // A user's model predicts in the units of the rewards, and the built-in ones from 0 to 1.
        let (policy, width) = (self.settings.policy, self.settings.reward_width());
        let span = self.learner.reward_span();
        let (given_scale, theorem_scale) =
            if self.learner.is_custom() { (1.0, 1.0 / width) } else { (width * span, span) };
        let rank = self.rank().unwrap_or(self.dim + usize::from(self.learner.has_intercept())).max(1);
        let design = if policy.need().is_some() { 4 * rank * rank } else { eligible };
        let theorem = self
            .settings
            .theorem(design as f64, rank)
            .map(|(gamma, epsilon)| (Gamma::Fixed(gamma * theorem_scale), epsilon));
        let (gamma, epsilon) = theorem.unwrap_or_else(|| self.learner.exploration());
        policy.plan(given_scale, gamma, epsilon)
    }
}

impl Error {
    /// Says which of several items was at fault.
    pub(crate) fn in_item(self, kind: &str, index: usize, count: usize) -> Self {
        match self {
            Self::Invalid(message) if count > 1 => invalid!("{kind} {index}: {message}"),
            error => error,
        }
    }
}
