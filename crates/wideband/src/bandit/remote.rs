//! Deciding from a [`Retriever`]: one search turns a request into one that brings candidates with ids.
//!
//! The search is for the model's g. It also fetches, by id, what it cannot know to be worth a look: some members of the
//! spanner, the items with the largest biases, the nominees of the memory and the history, and items on trial.

use super::Bandit;
use super::rules::Rules;
use super::shortlist::for_each;
use crate::error::{Checked, Result, at, ensure, invalid};
use crate::item::{Item, ItemKey, KeyChange};
use crate::kernel::dense::dot;
use crate::model::Learner;
use crate::packed::Packed;
use crate::params::params;
use crate::space::retriever::OPENER;
use crate::{Action, Candidates, Catalog, Matrix, Request, Retriever, Search};
use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

params! {
    /// The embeddings' scale and the spanner come from a sample of at least and at most this many items,
    chosen sample: (usize, usize) = (2048, 1 << 16),
    /// and within that of this many numbers,
    chosen sample_numbers: usize = 1 << 22,
    /// and from a search each way along up to this many directions, which finds what the sample lacks.
    chosen probes: usize = 128,
    /// The items that a search finds beyond the slate.
    chosen depth: usize = 24,
    /// For rules that a slate does not meet yet, it finds up to this many.
    chosen greatest_depth: usize = 2048,
    /// The spanner's members take turns, this many in each decision.
    chosen members: usize = 16,
    /// It keeps the embeddings of this many items with the largest offsets,
    chosen favourites: usize = 512,
    /// and fetches this many of them, as of each other kind of nominee.
    chosen nominees: usize = 12,
}

/// An item's own key, its offset when it was last shown, and its embedding.
type Favourite = (u32, f32, Arc<Packed<f32>>);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Remote {
    params: Params,
    #[serde(skip)]
    retriever: Option<Arc<dyn Retriever>>,
    location: Option<String>,
    pub spanner: Arc<Vec<Action>>,
    favourites: Arc<Vec<Favourite>>,
}

/// Checks a retriever's answer, and keeps the first of each id.
fn tidied(found: Candidates) -> Result<Candidates> {
    if found.ids.is_empty() {
        return Ok(found);
    }
    found.check().map_err(|error| invalid!("the retriever's answer cannot be used: {error}"))?;
    let rows = found.embeddings.as_ref().ok_or_else(|| invalid!("the retriever's answer has no embeddings"))?;
    let mut seen: HashSet<(Option<i64>, Option<&str>)> = HashSet::default();
    let is_first = |&place: &usize| seen.insert((found.ids[place].as_int(), found.ids[place].as_text()));
    let kept: Vec<usize> = (0..found.ids.len()).filter(is_first).collect();
    let values: Vec<f32> = kept.iter().flat_map(|&place| rows.row(place)).copied().collect();
    let mut columns = found.columns.clone();
    columns.0.values_mut().for_each(|values| *values = kept.iter().map(|&place| values[place].clone()).collect());
    let ids: Vec<Action> = kept.iter().map(|&place| found.ids[place].clone()).collect();
    Ok(Candidates::new(ids).embeddings(Matrix::trusted(values, rows.columns())).columns(columns))
}

impl Search<'_> {
    fn unfiltered<'a>(query: &'a [f32], count: usize, also: &'a [Action]) -> Search<'a> {
        Search { query, count, also, allow: None, exclude: &[], filter: None }
    }
}

impl Remote {
    /// It has no spanner yet. Also returns a sample of the catalog.
    pub fn new(retriever: Arc<dyn Retriever>) -> Result<(Self, Catalog)> {
        let (params, location) = (Params::default(), retriever.location());
        let (least, most) = params.sample;
        let mut sample = tidied(retriever.sample(least)?)?;
        let affordable = sample.embeddings.as_ref().map_or(0, |rows| params.sample_numbers / rows.columns());
        if 2 * sample.ids.len() > least && affordable > least {
            sample = tidied(retriever.sample(affordable.min(most))?)?;
        }
        let rows = sample.embeddings.ok_or_else(|| invalid!("the retriever has no items"))?;
        let (spanner, favourites) = Default::default();
        let new = Self { params, retriever: Some(retriever), location, spanner, favourites };
        Ok((new, Catalog::with_ids(rows, sample.ids.to_vec())?))
    }

    /// Shows the model the sample, and finds a spanner of it and of the items that lie far out in any direction.
    pub fn start(&mut self, sample: &Catalog, learner: &mut Learner) -> Result<()> {
        let Learner::Auto(model) = learner else {
            return Err(invalid!("a retriever needs the default recipe and a built-in model other than linear"));
        };
        model.start_from_sample(&sample.embeddings().iter().collect::<Vec<_>>());
        let (mut ids, mut values) =
            (sample.ids().unwrap_or_default().to_vec(), sample.embeddings().as_slice().to_vec());
        // The rows of the inverse correlations lean toward the directions in which the sample hardly varies.
        for direction in model.basis.metric.chunks(sample.dim()).take(self.params.probes) {
            for side in [1.0, -1.0] {
                let query: Vec<f32> = model.basis.to_embeddings(direction).0.iter().map(|value| side * value).collect();
                let found = self.search(&Search::unfiltered(&query, 2, &[]))?;
                values.extend(found.embeddings.iter().flat_map(Matrix::as_slice));
                ids.extend_from_slice(&found.ids);
            }
        }
        let rows = Catalog::new(Matrix::new(values, sample.dim())?)?.spanner(1.2)?.rows;
        self.spanner = Arc::new(rows.into_iter().map(|row| ids[row].clone()).collect());
        Ok(())
    }

    /// After loading. It does not connect.
    pub fn reopen(&mut self) -> Result<()> {
        self.retriever = self.location.as_ref().zip(OPENER.get()).map(|(location, open)| open(location)).transpose()?;
        Ok(())
    }

    fn search(&self, search: &Search) -> Result<Candidates> {
        let missing = || invalid!("this bandit was saved with your own retriever, which must be given to it again");
        let found = tidied(self.retriever.as_ref().ok_or_else(missing)?.search(search)?)?;
        let (dim, expected) = (found.embeddings.as_ref().map(Matrix::columns), search.query.len());
        let dim = dim.filter(|_| !found.ids.is_empty()).unwrap_or(expected);
        ensure!(dim == expected, "the retriever's embeddings have {dim} numbers, but {expected} are expected");
        Ok(found)
    }

    /// Takes note of an item's offset, which the database's search cannot add.
    pub fn note(&mut self, key: ItemKey, offset: f32, embedding: &[f32]) {
        let known = self.favourites.iter().position(|each| each.0 == key.own);
        if known.is_none() && (offset <= 0.0 || embedding.is_empty()) {
            return;
        }
        let favourites = Arc::make_mut(&mut self.favourites);
        if let Some(at) = known {
            favourites.remove(at);
        }
        if offset > 0.0 && !embedding.is_empty() {
            let place = favourites.partition_point(|each| each.1 >= offset);
            favourites.insert(place, (key.own, offset, Arc::new(Packed(embedding.to_vec()))));
            favourites.truncate(self.params.favourites);
        }
    }

    pub fn follow_keys(&mut self, change: KeyChange) {
        if let KeyChange::Release { is_kept } = change {
            Arc::make_mut(&mut self.favourites).retain(|each| is_kept(each.0));
        }
    }

    /// The own keys of the best favourites that `admits`.
    fn best_favourites(&self, g: &[f32], admits: impl Fn(u32) -> bool) -> Vec<u32> {
        let score = |(own, offset, embedding): &Favourite| (dot(&embedding.0, g) + offset, *own);
        let mut scored: Vec<(f32, u32)> = self.favourites.iter().map(score).collect();
        scored.sort_unstable_by(|left, right| right.0.total_cmp(&left.0).then(left.1.cmp(&right.1)));
        scored.into_iter().map(|each| each.1).filter(|&own| admits(own)).take(self.params.nominees).collect()
    }
}

/// What a request's candidates are fetched for.
#[derive(Clone, Copy)]
pub(super) enum Purpose<'a> {
    Deciding,
    Ranking,
    /// Ranking by the prior alone.
    Baseline,
    /// These items, eligible or not.
    Predicting(&'a [Action]),
}

impl Bandit {
    /// Gives a loaded bandit the retriever that it was made with, or another for the same items and embeddings.
    pub fn set_retriever(&mut self, retriever: impl Retriever + 'static) -> Result<()> {
        let remote = self.remote.as_mut().ok_or_else(|| invalid!("this bandit was not made with a retriever"))?;
        remote.location = retriever.location();
        remote.retriever = Some(Arc::new(retriever));
        Ok(())
    }

    /// Whether its catalog stays in a database.
    #[doc(hidden)]
    pub fn has_retriever(&self) -> bool {
        self.remote.is_some()
    }

    /// The requests, each with candidates if the catalog is in a database.
    pub(super) fn retrieved<'r, 'a>(
        &self,
        requests: &'r [Request<'a>],
        purpose: Purpose,
    ) -> Checked<Cow<'r, [Request<'a>]>> {
        let Some(remote) = &self.remote else { return Ok(requests.into()) };
        let first = self.decisions.load(Relaxed);
        let each = |(offset, request): (usize, &Request<'a>)| {
            if request.candidates.is_some() || request.candidates_with_ids.is_some() {
                return Ok(request.clone());
            }
            let mut count = request.k.saturating_add(remote.params.depth);
            loop {
                let found = self.fetch(remote, request, count, purpose, first.wrapping_add(offset as u64))?;
                let may_have_more = (count..).contains(&found.ids.len()) && count < remote.params.greatest_depth;
                let filled = request.clone().candidates_with_ids(found);
                if !may_have_more
                    || Rules::keys(request).is_empty()
                    || matches!(purpose, Purpose::Predicting(_))
                    || self.rank_request(&filled)?.actions.len() == request.k
                {
                    return Ok(filled);
                }
                count *= 4;
            }
        };
        Ok(for_each(requests.iter().enumerate(), each)?.into())
    }

    fn fetch(
        &self,
        remote: &Remote,
        request: &Request,
        count: usize,
        purpose: Purpose,
        turn: u64,
    ) -> Checked<Candidates> {
        let (inputs, id) = (self.inputs(request)?, |own: u32| self.keys.id(None, own));
        if let Purpose::Predicting(ids) = purpose {
            let found = remote.search(&Search::unfiltered(&vec![0.0; self.dim], 0, ids))?;
            return if found.ids.is_empty() {
                Err(invalid!("the retriever has none of these ids").into())
            } else {
                Ok(found)
            };
        }
        let (belief, history) = (self.belief(&inputs)?, &inputs.known.history);
        let mut exclude = request.exclude.as_deref().unwrap_or_default().to_vec();
        if request.exclude_history {
            exclude.extend(history.items.iter().filter_map(|entry| id(entry.key())));
            exclude.extend_from_slice(request.history.as_deref().unwrap_or_default());
        }
        let excluded: HashSet<u32> = exclude.iter().filter_map(|id| Some(self.keys.of_id(None, id)?.own)).collect();
        let admits = |own: u32| !excluded.contains(&own);
        let mut also: Vec<Action> = request.pins.iter().flat_map(|pins| pins.values().cloned()).collect();
        let prior =
            matches!(purpose, Purpose::Baseline).then(|| self.learner.prior_g(&inputs.vector, self.dim)).flatten();
        if prior.is_none() {
            let related = self.histories.related(history);
            let nominees = self.histories.nominees(&related, remote.params.nominees.max(request.k), admits);
            let nominees =
                nominees.into_iter().chain(belief.nominees()).chain(remote.best_favourites(&belief.g, admits));
            also.extend(nominees.filter_map(id));
        }
        if let Purpose::Deciding = purpose {
            let (members, size) = (remote.params.members.min(remote.spanner.len()), remote.spanner.len().max(1));
            let first = (turn % size as u64) as usize * members;
            also.extend((first..first + members).map(|at| remote.spanner[at % size].clone()));
            also.extend(self.exploration.trials.turn(turn).filter_map(id));
        }
        let (query, allow, filter) =
            (prior.as_ref().unwrap_or(&belief.g), request.allow.as_deref(), request.filter.as_deref());
        let found = remote.search(&Search { query, count, also: &also, allow, exclude: &exclude, filter })?;
        let key = if filter.is_some() {
            "where"
        } else if allow.is_some() {
            "allow"
        } else {
            "exclude"
        };
        if found.ids.is_empty() {
            return Err(at(key)(invalid!("the retriever found no eligible action")));
        }
        Ok(found)
    }

    /// After learning about these items.
    pub(super) fn note_favourites<'a>(&mut self, shown: impl Iterator<Item = (Option<ItemKey>, &'a [f32])>) {
        let Some(remote) = &mut self.remote else { return };
        for (key, embedding) in shown.filter_map(|(key, embedding)| Some((key?, embedding))) {
            let item = Item { key: Some(key), popularity: self.histories.popularity(key.own), ..Item::default() };
            remote.note(key, self.learner.offset(&item), if embedding.len() == self.dim { embedding } else { &[] });
        }
    }
}
