//! The table of who did what, and the history that each request has.

use super::{Bandit, OwnActions};
use crate::error::{Result, ensure};
use crate::history::{Entry, History};
use crate::model::labels::ItemList;
use crate::model::{Changed, Learner};
use crate::request::Past;
use crate::{Action, Request, User, UserHistory};
use std::sync::Arc;

/// Bounds the time that a request spends on its user's taste.
const MOST_NEW_CLICKS: usize = 32;

/// What became of some interactions.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Interactions {
    /// The rows that were taken.
    pub added: usize,
    /// Those that were passed over because the catalog does not have their item.
    pub unknown: usize,
}

/// A request's history.
#[derive(Default)]
pub(crate) struct Known {
    /// The user's own, and then the request's.
    pub history: History,
    /// The user's own alone, if there is a user.
    own: Option<Arc<History>>,
    /// The embeddings of the user's latest clicks that are not learned yet.
    pub new_clicks: Vec<Vec<f32>>,
    /// The ids of the request's history that were passed over.
    pub unknown_ids: usize,
}

impl Bandit {
    /// Adds what people did anywhere on the site, oldest first: a user and an item for each view, purchase or like. A
    /// user's history is their rows and their clicks, and items that share users are recommended together.
    ///
    /// It can be called at any time. A row that comes again only makes its item the user's latest. It needs the default
    /// recipe.
    pub fn add_interactions(
        &mut self,
        rows: impl IntoIterator<Item = (impl Into<User>, impl Into<Action>)>,
    ) -> Result<Interactions> {
        self.add_keyed_interactions(rows.into_iter().map(|(user, item)| (user.into().key(), item.into())))
    }

    /// [`Self::add_interactions`] for users of whom only [`User::key`] is left.
    #[doc(hidden)]
    pub fn add_keyed_interactions(&mut self, rows: impl Iterator<Item = (u64, Action)>) -> Result<Interactions> {
        self.check_histories("add_interactions")?;
        let (mut outcome, before) = (Interactions::default(), self.histories.rows());
        let (table, keys, now) =
            (self.own_actions.catalog().map(|catalog| &catalog.table), &mut self.keys, self.updates);
        let changed = self.histories.add_rows(rows.filter_map(|(user, id)| {
            let is_id = matches!(id, Action::Int(_) | Action::Text(_));
            let key = if table.is_none() && is_id { Some(keys.meet(None, &id, now).0) } else { keys.of_id(table, &id) };
            *(if key.is_some() { &mut outcome.added } else { &mut outcome.unknown }) += 1;
            Some((user, key?.own))
        }));
        // What was learned of the lists so far says little of those from a table that is several times as large.
        let added = self.histories.rows().saturating_sub(before);
        match &mut self.learner {
            Learner::Auto(model) if 2 * added > self.histories.len() => {
                model.start_from_table(self.histories.rows());
                self.renew_offsets(Changed::All, &[]);
            }
            _ => self.follow_popularity(before, changed),
        }
        self.limit_ids();
        Ok(outcome)
    }

    /// How many interactions the users' histories hold, clicks included.
    pub fn interactions(&self) -> usize {
        self.histories.len()
    }

    pub(super) fn check_histories(&self, what: &str) -> Result<()> {
        ensure!(self.learner.has_posterior(), "{what} needs the default recipe and a built-in model other than linear");
        ensure!(!matches!(self.own_actions, OwnActions::Argmax { .. }), "{what} needs items that have ids");
        Ok(())
    }

    /// Renews the offsets of the items whose popularity has changed. The table had `rows_before` rows.
    pub(super) fn follow_popularity(&mut self, rows_before: usize, changed: Vec<u32>) {
        if (rows_before == 0) != (self.histories.rows() == 0) {
            self.renew_offsets(Changed::All, &[]);
        } else if let Some(items) = self.items().filter(|_| !changed.is_empty()) {
            self.offset_rows(changed.into_iter().filter_map(|own| items.present_row(own)).collect(), true);
        }
    }

    pub(super) fn history(&self, request: &Request) -> Known {
        let key = |id: &Action| Some(self.keys.of_id(self.table(), id)?.own);
        let (longest, user) =
            (self.histories.params.longest, request.user.as_ref().filter(|_| self.learner.has_posterior()));
        let own = user.map(|user| {
            let mut own = self.histories.of(user.key()).cloned().unwrap_or_default();
            match &request.past {
                Past::Now => {}
                Past::WithClicks(ids) => {
                    Arc::make_mut(&mut own)
                        .extend(ids.iter().filter_map(key).map(|key| Entry::new(key, true)), longest);
                }
                Past::Without(ids) => {
                    let (keys, own) = (ids.iter().filter_map(key).collect::<Vec<_>>(), Arc::make_mut(&mut own));
                    own.items.retain(|entry| !keys.contains(&entry.key()));
                }
                Past::Recorded(UserHistory { items, clicked }) => {
                    let entry = |(at, id)| Some(Entry::new(key(id)?, clicked.contains(&at)));
                    let items = items.iter().enumerate().rev().take(longest).rev().filter_map(entry).collect();
                    own = Arc::new(History { items });
                }
            }
            own
        });
        let (mut history, given) =
            (own.as_deref().cloned().unwrap_or_default(), request.history.as_deref().unwrap_or_default());
        let entries: Vec<Entry> = given.iter().filter_map(key).map(|key| Entry::new(key, false)).collect();
        let unknown_ids = given.len() - entries.len();
        history.extend(entries, longest);
        Known { history, own, new_clicks: self.new_clicks(request), unknown_ids }
    }

    fn new_clicks(&self, request: &Request) -> Vec<Vec<f32>> {
        let (Past::WithClicks(ids), Some(table)) = (&request.past, self.table()) else { return Vec::new() };
        let latest = &ids[ids.len().saturating_sub(MOST_NEW_CLICKS)..];
        latest.iter().filter_map(|id| Some(table.row(table.find(id)?).to_vec())).collect()
    }

    /// The user's own history, as the record keeps it.
    pub(super) fn recorded_history(&self, known: &Known) -> Option<Arc<UserHistory>> {
        let (own, id) = (known.own.as_ref()?, |key: u32| self.keys.id(self.table(), key));
        let mut recorded = UserHistory { items: Vec::with_capacity(own.items.len()), ..UserHistory::default() };
        for (entry, id) in own.items.iter().filter_map(|entry| Some((entry, id(entry.key())?))) {
            recorded.clicked.extend(entry.is_click().then_some(recorded.items.len()));
            recorded.items.push(id);
        }
        Some(Arc::new(recorded))
    }

    /// The mean embedding of a history, for the identity prior to read where a request has no context.
    pub(super) fn mean_embedding(&self, history: &History) -> Option<Vec<f32>> {
        let items = self.items().filter(|_| self.learner.has_identity_prior())?;
        let rows: Vec<u32> = history.items.iter().filter_map(|entry| items.present_row(entry.key())).collect();
        let mut mean = (!rows.is_empty()).then(|| vec![0.0; self.dim])?;
        rows.iter().for_each(|&row| {
            crate::kernel::dense::add_scaled(&mut mean, 1.0 / rows.len() as f32, items.embedding(row))
        });
        Some(mean)
    }
}
