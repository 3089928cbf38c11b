//! Where a request's actions come from. A retriever is the paper's argmax oracle: given the model's g, it finds the
//! best few actions and a spanner, and says what each action is.

use super::inputs::Inputs;
use super::items::Items;
use super::named::Named;
use super::shortlist::Job;
use super::{Bandit, OwnActions};
use crate::attributes::Kind;
use crate::error::{Checked, Result, at, ensure, invalid};
use crate::item::Item;
use crate::kernel::dense::{dot64, widen};
use crate::model::labels::ItemList;
use crate::search::scan::{BATCH, scan};
use crate::search::{ids::unknown_id, offsets::Offsets, query::Query, top::Candidate, top::Top};
use crate::space::candidates::ScoredMatrix;
use crate::space::filter::{Eligible, Filters, row_number};
use crate::space::oracle::{Oracle, ScoredOracle};
use crate::space::{scored::Scored, scored_catalog::ScoredCatalog};
use crate::spanner::basis::ActionBasis;
use crate::{Action, ActionSpace, AttributeValue, Matrix, Request};

/// The most memory that a batch's score bounds may take.
const BATCH_BYTES: usize = 1 << 28;

#[derive(Clone, Copy)]
pub(super) enum Retriever<'a> {
    Catalog(Items<'a>),
    /// The embeddings that came with the request.
    Matrix(&'a Matrix),
    /// The candidates with ids that did.
    Named(&'a Named<'a>),
    Argmax(&'a dyn ActionSpace, Option<&'a ActionBasis>),
}

/// An attribute's value for each action.
pub(super) type Column<'a> = Box<dyn Fn(u32) -> &'a AttributeValue + 'a>;

/// What one search is for.
pub(super) struct Search<'a, 'job> {
    pub job: &'a Job<'job>,
    pub g: &'a [f32],
    /// How many actions to find.
    pub depth: usize,
}

/// How a batch is searched.
#[derive(Clone, Copy, Default)]
pub(super) struct Options {
    /// Whether the items' offsets count, and the spanner has an intercept.
    pub is_for_model: bool,
    /// Whether to leave out copies of an embedding, which would crowd a shortlist.
    pub distinct: bool,
    /// Whether to leave the scan's bounds to the spanner.
    pub keep_bounds: bool,
}

impl Bandit {
    pub(super) fn retriever<'a>(&'a self, request: &'a Request, inputs: &'a Inputs) -> Checked<Retriever<'a>> {
        if let Some(named) = &inputs.named {
            return Ok(Retriever::Named(named));
        }
        if let Some(matrix) = &request.candidates {
            ensure!(in "candidates", !self.awaits_embeddings(), "candidates need ids, unless the bandit is made with their action_dim");
            let (dim, expected) = (matrix.columns(), self.dim);
            ensure!(in "candidates", dim == expected, "the request's candidates have {dim} numbers each, but {expected} are expected");
            ensure!(in "candidates", matrix.rows() > 0, "the request's candidates have no rows");
            return Ok(Retriever::Matrix(matrix));
        }
        match &self.own_actions {
            OwnActions::Catalog(catalog) => Ok(Retriever::Catalog(self.items_of(catalog))),
            OwnActions::Argmax { space, spanner, .. } => Ok(Retriever::Argmax(&**space, spanner.as_deref())),
            OwnActions::PerRequest => {
                Err(at("candidates")(invalid!("this bandit has no catalog, so each request must bring its candidates")))
            }
        }
    }

    /// Does `work` on the result of each search, in order. Searches of the catalog share a pass over it.
    pub(super) fn search<R>(
        &self,
        searches: &[Search],
        options: Options,
        mut work: impl FnMut(&Job, &mut dyn Scored) -> Checked<R>,
    ) -> Checked<Vec<R>> {
        let (mut results, intercept) =
            (Vec::with_capacity(searches.len()), options.is_for_model && self.learner.has_intercept());
        let is_of_catalog = |search: &Search| matches!(search.job.retriever, Retriever::Catalog(_));
        for run in searches.chunk_by(|left, right| is_of_catalog(left) && is_of_catalog(right)) {
            let Search { job, g, depth } = run[0];
            match job.retriever {
                Retriever::Catalog(Items { catalog, .. }) => {
                    let (table, unset) = (&catalog.table, Offsets::default());
                    let offsets = if options.is_for_model { &catalog.offsets } else { &unset };
                    for batch in run.chunks((BATCH_BYTES / (4 * table.rows())).clamp(1, BATCH)) {
                        let queries = batch.iter().map(|&Search { job, g, depth }| {
                            let query = Query::new(table, offsets, &job.eligible.rows, g, depth)?;
                            // Copies of an embedding may differ in what a rule or a payoff reads.
                            Ok(Query { distinct: options.distinct && job.is_plain(), ..query })
                        });
                        let queries = queries.collect::<Result<Vec<_>>>().map_err(at("context"))?;
                        let found = scan(table, &queries, options.keep_bounds);
                        for ((search, query), found) in batch.iter().zip(&queries).zip(found) {
                            results.push(work(
                                search.job,
                                &mut ScoredCatalog { query, found, pool: catalog.pool.as_deref() },
                            )?);
                        }
                    }
                }
                Retriever::Matrix(matrix) => {
                    results.push(work(job, &mut ScoredMatrix::new(matrix, &job.eligible.rows, g, intercept, depth))?);
                }
                Retriever::Named(named) => {
                    let (count, g) = (named.given.ids.len() as u32, widen(g));
                    let rows: Vec<&[f32]> = (0..count).map(|place| named.embedding(place)).collect();
                    // The model rates every one of them, and so needs no search.
                    let score = |row: &[f32]| if options.is_for_model || row.is_empty() { 0.0 } else { dot64(row, &g) };
                    let eligible =
                        job.eligible.rows.iter().map(|index| Candidate { index, score: score(rows[index as usize]) });
                    let eligible = if options.is_for_model { eligible.collect() } else { Top::of(depth, eligible) };
                    let spanner = self.remote.as_ref().filter(|_| named.given.scores.is_none());
                    let places = spanner.map(|remote| remote.spanner.iter().filter_map(|id| named.place(id)).collect());
                    let mut space = ScoredMatrix::with_ids(&named.given.ids, rows, self.dim, eligible, places);
                    results.push(work(job, &mut space)?);
                }
                Retriever::Argmax(space, spanner) => {
                    let oracle = Oracle { space, context: &job.inputs.vector };
                    results.push(work(job, &mut ScoredOracle::new(oracle, spanner, g, intercept, job.slate.k)?)?);
                }
            }
        }
        Ok(results)
    }
}

impl<'a> Retriever<'a> {
    /// It has no rows for a space that is known only through its argmax.
    /// `left_out` are the own keys of further items that are not eligible.
    pub fn eligible(self, filters: Filters, left_out: impl Iterator<Item = u32>) -> Checked<Eligible<'a>> {
        match (self, filters.any()) {
            (Self::Catalog(items), _) => {
                let mut eligible = filters.of_table(&items.catalog.table, &items.catalog.attributes)?;
                left_out.filter_map(|own| items.present_row(own)).for_each(|row| eligible.rows.to_mut().remove(row));
                Ok(eligible)
            }
            (Self::Named(named), _) => named.eligible(filters, left_out),
            (Self::Matrix(matrix), _) => filters.of_candidates(matrix.rows()),
            (Self::Argmax(..), None) => Ok(Eligible::default()),
            (Self::Argmax(..), Some(key)) => {
                Err(at(key)(invalid!("where, allow and exclude need a catalog or an action matrix")))
            }
        }
    }

    /// They stay if the slate could not be filled without them.
    pub fn leave_out_outliers(self, keys: &[u32], eligible: &mut Eligible, k: usize) {
        let Self::Catalog(items) = self else { return };
        let rows = keys.iter().filter_map(|&own| items.present_row(own)).filter(|&row| eligible.rows.contains(row));
        let rows: Vec<u32> = rows.collect();
        if eligible.rows.len() - rows.len() >= k {
            rows.into_iter().for_each(|row| eligible.rows.to_mut().remove(row));
        }
    }

    pub fn count(self, eligible: &Eligible) -> usize {
        if let Self::Argmax(..) = self { usize::MAX } else { eligible.rows.len() }
    }

    /// The attribute that a key of the request names.
    pub fn column(self, key: &'static str, name: &str) -> Checked<Column<'a>> {
        let column = match self {
            Self::Catalog(items) => items.catalog.attributes.column(name).map(|column| Box::new(column) as Column),
            Self::Named(named) => named.column(name).map(|column| Box::new(column) as Column),
            Self::Matrix(_) | Self::Argmax(..) => None,
        };
        column.ok_or_else(|| at(key)(invalid!("{key} names the attribute {name:?}, which the items do not have")))
    }

    /// Whether every value that an attribute has is a number.
    pub fn holds_numbers(self, name: &str) -> bool {
        let is_number = |kind: Option<Kind>| kind.is_none_or(|kind| kind == Kind::Number);
        match self {
            Self::Catalog(items) => is_number(items.catalog.attributes.kind(name)),
            Self::Named(named) => named
                .column(name)
                .is_some_and(|value| (0..named.given.ids.len() as u32).all(|place| is_number(value(place).kind()))),
            Self::Matrix(_) | Self::Argmax(..) => false,
        }
    }

    /// The index of the listed action with this id.
    pub fn find(self, id: &Action) -> Option<u32> {
        match self {
            Self::Catalog(items) => items.catalog.table.find(id),
            Self::Named(named) => named.place(id),
            Self::Matrix(matrix) => row_number(matrix.rows())(id),
            Self::Argmax(..) => None,
        }
    }

    /// That of a listed action. Empty if it has none.
    #[inline]
    pub fn embedding(self, index: u32) -> &'a [f32] {
        match self {
            Self::Catalog(items) => items.catalog.table.row(index),
            Self::Named(named) => named.embedding(index),
            Self::Matrix(matrix) => matrix.row(index as usize),
            Self::Argmax(..) => &[],
        }
    }

    /// What the model is told of an action that a search has found.
    #[inline]
    pub fn item(&'a self, space: &'a dyn Scored, index: u32) -> Item<'a> {
        match self {
            Self::Catalog(items) => items.item(index),
            Self::Named(named) => named.item(index),
            Self::Matrix(_) | Self::Argmax(..) => Item::without_id(space.embedding(index)),
        }
    }

    /// Whether the item with this own key may join what the search has found.
    #[inline]
    pub fn admits_key(self, space: &dyn Scored, own: u32) -> bool {
        matches!(self, Self::Catalog(items) if items.present_row(own).is_some_and(|row| space.admits(row)))
    }

    /// The eligible items with these own keys that are not `listed` yet. They are added to that.
    pub fn find_keys(
        self,
        space: &dyn Scored,
        keys: impl Iterator<Item = u32>,
        listed: &mut Vec<u32>,
    ) -> Vec<Candidate> {
        let Self::Catalog(items) = self else { return Vec::new() };
        Self::find_rows(space, keys.filter_map(|own| items.present_row(own)), listed)
    }

    /// [`Self::find_keys`] by rows.
    pub fn find_rows(space: &dyn Scored, rows: impl Iterator<Item = u32>, listed: &mut Vec<u32>) -> Vec<Candidate> {
        let start = listed.len();
        for row in rows.filter(|&row| space.admits(row)) {
            if !listed.contains(&row) {
                listed.push(row);
            }
        }
        space.score(&listed[start..])
    }

    /// Visits the action with this id, eligible or not.
    pub fn with_item<R>(self, id: &Action, context: &[f32], visit: impl FnOnce(Item) -> R) -> Result<R> {
        Ok(match self {
            Self::Catalog(items) => visit(items.item(items.catalog.table.require(id, "predict")?)),
            Self::Named(named) => visit(named.item(named.place(id).ok_or_else(|| unknown_id("predict", id))?)),
            Self::Matrix(matrix) => {
                let row = row_number(matrix.rows())(id).ok_or_else(|| unknown_id("predict", id))?;
                visit(Item::without_id(matrix.row(row as usize)))
            }
            Self::Argmax(space, _) => visit(Item::without_id(&Oracle { space, context }.embed(id.clone())?.embedding)),
        })
    }
}
