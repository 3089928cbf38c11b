//! A finite action space: embeddings with ids, and the exact search over them.

use super::attributes::AttributeTable;
use super::scored::Scored;
use super::scored_catalog::ScoredCatalog;
use crate::error::{Result, ensure, invalid};
use crate::matrix::{check_dim, check_vector};
use crate::search::table::{Approximation, Table, fill};
use crate::search::{ids::Ids, offsets::Offsets, query::Query, scan};
use crate::spanner::build::unweighted;
use crate::spanner::pool::{Need, Pool, first_members, target_for};
use crate::spanner::span::Span;
use crate::{Action, Attributes, Matrix, Progress};
use std::fmt;
use std::sync::{Arc, OnceLock};

const MAX_ACTIONS: usize = 1 << 31;

/// Action embeddings, one per row, with their ids. It never changes, and clones share everything.
///
/// The search index and the spanners are built when first needed.
#[derive(Clone)]
pub struct Catalog {
    pub(crate) table: Table,
    pub(crate) attributes: AttributeTable,
    /// By need, and then by whether there is an intercept.
    pools: Arc<[[OnceLock<Arc<Pool>>; 2]; 2]>,
    progress: Progress,
    has_embeddings: bool,
}

/// A barycentric spanner of a catalog.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Spanner {
    /// As many rows as the catalog's rank.
    pub rows: Vec<usize>,
    /// The largest magnitude among the coefficients of any row in them.
    pub max_coefficient: f64,
}

impl Catalog {
    /// A catalog whose ids are its row numbers.
    pub fn new(embeddings: Matrix) -> Result<Self> {
        Self::with_ids(embeddings, None)
    }

    /// The ids must be distinct, and all integers or all strings.
    pub fn with_ids(embeddings: Matrix, ids: impl Into<Option<Vec<Action>>>) -> Result<Self> {
        let count = embeddings.rows();
        ensure!((1..=MAX_ACTIONS).contains(&count), "a catalog needs 1 to {MAX_ACTIONS} actions, but has {count}");
        check_dim(embeddings.columns())?;
        let table = Table::new(embeddings, Ids::new(ids.into(), count)?, None);
        let (attributes, pools, progress) = Default::default();
        Ok(Self { table, attributes, pools, progress, has_embeddings: true })
    }

    /// Items that have no embeddings, such as a few banners. A bandit learns of each on its own.
    pub fn from_ids(ids: impl IntoIterator<Item = impl Into<Action>>) -> Result<Self> {
        let ids: Vec<Action> = ids.into_iter().map(Into::into).collect();
        Ok(Self { has_embeddings: false, ..Self::with_ids(Self::blank_embeddings(ids.len()), ids)? })
    }

    /// What stands in for no embedding: one number, the same for all.
    pub(crate) fn blank_embeddings(count: usize) -> Matrix {
        Matrix::trusted(vec![0.0; count], 1)
    }

    /// False if it was made by [`Self::from_ids`].
    pub fn has_embeddings(&self) -> bool {
        self.has_embeddings
    }

    /// Gives the actions attributes that requests can filter by. Each column has a value for each action, in order.
    pub fn attributes(mut self, attributes: &Attributes) -> Result<Self> {
        self.attributes.check(attributes, self.len())?;
        self.attributes.set(&self.table, &self.table.alive().to_vec(), attributes);
        Ok(self)
    }

    /// A copy of the attributes.
    #[doc(hidden)]
    pub fn to_attributes(&self) -> Attributes {
        self.attributes.columns(self.len()).fold(Attributes::new(), |all, (name, _, values)| all.with(name, values))
    }

    /// The same actions behind an approximate index, which clusters them and searches only the most promising
    /// `share` (above 0, at most 1). Probabilities stay exact, but the greedy action may not be the best.
    pub fn approximate(self, share: f64) -> Result<Self> {
        ensure!(share > 0.0 && share <= 1.0, "the share to search is {share:?}, but it must be above 0 and at most 1");
        Ok(self.approximated(Approximation::Share(share)))
    }

    /// [`Self::approximate`] with whichever share finds `recall` of the best ten, such as 0.95. A bandit keeps that
    /// share up to date by checking a few of the requests that it learns from.
    pub fn approximate_with_recall(self, recall: f64) -> Result<Self> {
        ensure!(recall > 0.0 && recall <= 1.0, "the recall is {recall:?}, but it must be above 0 and at most 1");
        Ok(self.approximated(Approximation::Recall(recall)))
    }

    pub(crate) fn approximated(self, approximation: Approximation) -> Self {
        let table = self.table.approximate(approximation);
        let same_positions = self.table.base.approximation.is_some() && self.table.base.index.get().is_some();
        Self { table, pools: if same_positions { self.pools } else { Arc::default() }, ..self }
    }

    /// Reports the building of the index and the spanners.
    pub fn progress(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    /// The number of actions, which is at least 1.
    #[expect(clippy::len_without_is_empty, reason = "a catalog is never empty")]
    pub fn len(&self) -> usize {
        self.table.rows()
    }

    /// The length of an embedding.
    pub fn dim(&self) -> usize {
        self.table.dim()
    }

    /// The embeddings.
    pub fn embeddings(&self) -> &Matrix {
        &self.table.base.rows
    }

    /// The ids, unless they are the row numbers.
    pub fn ids(&self) -> Option<&[Action]> {
        self.table.base.ids.list()
    }

    /// The `k` rows with the largest `<embedding, g>`, best first, and those scores. Ties go to the earlier row.
    pub fn top_k(&self, g: &[f32], k: usize) -> Result<(Vec<usize>, Vec<f64>)> {
        Ok(self.top_k_batch(&[g], k)?.swap_remove(0))
    }

    /// [`Self::top_k`] for many vectors, in one pass over the catalog.
    pub fn top_k_batch(&self, gs: &[&[f32]], k: usize) -> Result<Vec<(Vec<usize>, Vec<f64>)>> {
        let offsets = Offsets::default();
        let queries = gs.iter().map(|g| self.query(&offsets, g, k)).collect::<Result<Vec<_>>>()?;
        let found = queries.chunks(scan::BATCH).flat_map(|queries| scan::scan(&self.table, queries, false));
        Ok(found.map(|found| found.top.iter().map(|best| (best.index as usize, best.score)).unzip()).collect())
    }

    /// Rows in which every row has coefficients between `-c` and `c`, for any `c` of at least 1.
    pub fn spanner(&self, c: f64) -> Result<Spanner> {
        ensure!(c >= 1.0 && c.is_finite(), "c is {c:?}, but it must be a finite number of at least 1");
        let rows = self.table.distinct(self.table.alive());
        let span = Span::new(&self.table, &rows, false);
        let mut builder = first_members(&self.table, &span, &rows, 0, &[])
            .ok_or_else(|| invalid!("the embeddings are too badly scaled to find their rank"))?;
        builder.progress = self.progress.clone();
        // The margin keeps rounding from swapping for ever at c = 1.
        let limit = c.max(1.0 + 1e-9);
        let peaks = builder.cover(&rows, unweighted, limit, target_for(limit, rows.len() <= builder.batch()));
        Ok(Spanner {
            max_coefficient: builder.largest_coefficient(&rows, &peaks),
            rows: builder.tableau.members().iter().map(|member| member.index as usize).collect(),
        })
    }

    /// The same embeddings with their row numbers as ids.
    pub(crate) fn without_ids(self) -> Self {
        let table =
            Table::new(self.embeddings().clone(), Ids::trusted(None, self.len()), self.table.base.approximation);
        Self { table, attributes: AttributeTable::default(), pools: Arc::default(), ..self }
    }

    /// Builds what a policy needs, unless it is there already.
    pub(crate) fn prepare(&self, need: Option<Need>, intercept: bool) -> Option<&Arc<Pool>> {
        self.table.base.index(&self.progress);
        self.table.audit();
        need.map(|need| {
            let cell = &self.pools[need as usize][usize::from(intercept)];
            fill(cell, || Arc::new(Pool::new(&self.table, need, intercept, &self.progress)))
        })
    }

    fn query<'a>(&'a self, offsets: &'a Offsets, g: &[f32], k: usize) -> Result<Query<'a>> {
        check_vector("g", g, self.dim())?;
        ensure!((1..=self.len()).contains(&k), "k is {k}, but it must be from 1 to the {} actions", self.len());
        self.prepare(None, false);
        Query::new(&self.table, offsets, self.table.alive(), g, k)
    }

    /// Runs `work` on the catalog as a policy with this need sees it when called without a bandit.
    pub(crate) fn scored<R>(
        &self,
        g: &[f32],
        need: Option<Need>,
        work: impl FnOnce(&mut dyn Scored) -> Result<R>,
    ) -> Result<R> {
        let offsets = Offsets::default();
        let query = self.query(&offsets, g, 1)?;
        let pool = self.prepare(need, false).map(|pool| &**pool);
        let keep = need == Some(Need::Varied);
        let found = scan::scan(&self.table, std::slice::from_ref(&query), keep).swap_remove(0);
        work(&mut ScoredCatalog { query: &query, found, pool })
    }
}

impl fmt::Debug for Catalog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Catalog({} x {})", self.len(), self.dim())
    }
}
