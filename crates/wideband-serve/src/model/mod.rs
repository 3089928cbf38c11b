//! What the store's decisions and changes do to a bandit. Nothing here knows of threads or of HTTP.

mod catalog;
pub mod holdout;
pub mod influence;
mod revisions;
pub mod summary;

use crate::store::{Change, Position, Reconfiguration, Skipped, Store, each_change};
use revisions::Revised;
use wideband::{Action, Bandit, Decision, Error, Result};

/// Why a stored change did nothing. Every replica finds the same.
#[derive(Debug, PartialEq)]
pub enum Refusal {
    NoAction(Action),
    Invalid(String),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Invalid(error.to_string())
    }
}

/// What became of a change: how many of its rows were passed over, unless it was refused.
pub type Applied = Result<usize, Refusal>;

/// A bandit, and how far it has followed the store.
pub struct Served {
    pub bandit: Bandit,
    pub position: Position,
    pub skipped: Vec<Skipped>,
    /// Since the learner last took it.
    pub revised: Revised,
}

impl Served {
    pub fn new(bandit: Bandit, position: Position, skipped: Vec<Skipped>) -> Self {
        Self { bandit, position, skipped, revised: Revised::default() }
    }

    /// Applies the change with this number. The outer error is the store's, and it must then be tried again.
    pub fn apply(&mut self, number: i64, change: &Change, store: &dyn Store) -> Result<Applied> {
        match *change {
            Change::Catalog(ref change) => return Ok(catalog::apply(&mut self.bandit, change).map(|()| 0)),
            Change::Configure(ref settings) => {
                return Ok(configure(&mut self.bandit, settings).map(|()| 0).map_err(Refusal::from));
            }
            Change::Interactions { ref rows, .. } => {
                let added =
                    self.bandit.add_keyed_interactions(rows.iter().map(|(user, item)| (*user as u64, item.clone())));
                return Ok(added.map(|added| added.unknown).map_err(Refusal::from));
            }
            Change::Forget { user } => _ = self.bandit.forget_key(user as u64),
            Change::Revise(_) | Change::Pause if self.position.paused => {}
            Change::Revise(ref revision) => self.revise(revision),
            Change::Pause => (self.position.paused, self.position.paused_at) = (true, number),
            Change::Resume { skip_through, skip_after, .. } => {
                let Position { paused, paused_at, learned, .. } = self.position;
                if paused {
                    let mut resumed = self.with(self.bandit.snapshot());
                    resumed.catch_up(store, (paused_at, number), learned)?;
                    // After a crash, what closed before the pause may not be learned yet. `skipped` then does the rest.
                    let learned = if skip_after > Some(learned) { learned } else { learned.max(skip_through) };
                    resumed.position = Position { paused: false, paused_at: 0, learned, ..resumed.position };
                    *self = resumed;
                }
                self.skipped.extend(skip_after.map(|after| Skipped { change: number, after, through: skip_through }));
            }
            Change::Swap { model, relearn_after } => {
                let erased = store.erased()?;
                let incoming = match store.load_model(Some(model)) {
                    Err(error @ Error::Io { .. }) if store.is_shared() => return Err(error),
                    loaded => loaded.and_then(|incoming| successor(&self.bandit, incoming, &erased)),
                };
                let mut swapped = match incoming {
                    Ok(incoming) => self.with(incoming),
                    Err(error) => return Ok(Err(error.into())),
                };
                let own = Position::of(&swapped.bandit);
                swapped.position.revisions = own.map_or(0, |own| own.revisions);
                swapped.position.learned = relearn_after.unwrap_or(self.position.learned);
                if let Some(own) = own.filter(|own| relearn_after.is_some() && own.store == self.position.store) {
                    swapped.catch_up(store, (own.revised(), self.position.revised()), own.learned)?;
                }
                *self = swapped;
            }
        }
        Ok(Ok(0))
    }

    /// Another bandit in this one's place.
    pub fn with(&self, mut bandit: Bandit) -> Self {
        bandit.take_counts_of(&self.bandit);
        Self::new(bandit, self.position, self.skipped.clone())
    }
}

pub fn configure(bandit: &mut Bandit, change: &Reconfiguration) -> Result<()> {
    let mut settings = bandit.settings().clone();
    settings.policy = change.policy.unwrap_or(settings.policy);
    settings.explore = change.explore.unwrap_or(settings.explore);
    settings.reward_range = change.reward_range.unwrap_or(settings.reward_range);
    settings.max_users = change.max_users.unwrap_or(settings.max_users);
    settings.max_interactions = change.max_interactions.unwrap_or(settings.max_interactions);
    settings.max_ids = change.max_ids.unwrap_or(settings.max_ids);
    settings.horizon = change.horizon.or(settings.horizon.filter(|_| !change.clear_horizon));
    // A regret bound needs a horizon, so it goes with it.
    let keeps_bound = !change.clear_regret_bound && settings.horizon.is_some();
    settings.regret_bound = change.regret_bound.or(settings.regret_bound.filter(|_| keeps_bound));
    bandit.configure(settings)
}

/// The saved model with the catalog that is in service, which may have changed since.
pub fn with_current_catalog(store: &dyn Store) -> Result<Bandit> {
    let (mut bandit, view) = store.snapshot()?;
    each_change(&*view, Position::of(&bandit).map_or(i64::MAX, |position| position.changes), |entry| {
        if let Change::Catalog(change) = entry.change {
            // What fails here was refused by the server too.
            _ = catalog::apply(&mut bandit, &change);
        }
        Ok(())
    })?;
    Ok(bandit)
}

/// Takes out of a stored decision what would keep this bandit from learning the rest.
pub fn fit(decision: &mut Decision, bandit: &Bandit) {
    // It was made after a `reembed` that has been rolled back.
    if bandit.embedding_model().is_none() && decision.embedding_model.take().is_some() {
        decision.embeddings = None;
        if decision.context.len() != bandit.context_dim() {
            decision.context = vec![0.0; bandit.context_dim()];
        }
    }
    if bandit.action_count().is_none() || decision.candidates.is_some() || decision.candidates_with_ids.is_some() {
        return;
    }
    // A baseline or a page may show items from elsewhere.
    let Decision { actions, shown, rewards, embeddings, .. } = decision;
    for (id, reward) in shown.as_ref().unwrap_or(actions).iter().zip(rewards) {
        let can_do_without =
            || if actions.contains(id) { embeddings.is_some() } else { bandit.require_histories("shown").is_ok() };
        reward.take_if(|_| bandit.embedding(id).is_none() && !can_do_without());
    }
}

/// Makes `incoming` take every request that `outgoing` takes: it gets the same catalog and reward range. It also
/// forgets the users that were erased, and gets the interactions. Where a `reembed` lies between the two, it keeps its
/// own embeddings.
pub fn successor(outgoing: &Bandit, mut incoming: Bandit, erased: &[i64]) -> Result<Bandit> {
    let shape = |bandit: &Bandit| {
        let actions = match (bandit.action_count(), bandit.has_string_ids()) {
            (None, _) => "no catalog",
            (Some(_), true) => "string ids",
            (Some(_), false) => "integer ids",
        };
        let embeddings = if bandit.has_embeddings() { bandit.dim() } else { 0 };
        format!("contexts of {} numbers, embeddings of {embeddings} and {actions}", bandit.context_dim())
    };
    let is_reembedded = catalog::is_reembedded(outgoing, &incoming);
    let has_same_ids = outgoing.action_count().is_some() && incoming.has_string_ids() == outgoing.has_string_ids();
    if shape(&incoming) != shape(outgoing) && !(is_reembedded && has_same_ids) {
        let (new, old) = (shape(&incoming), shape(outgoing));
        return Err(Error::Invalid(format!("the model has {new}, but the one in service has {old}")));
    }
    let range = outgoing.settings().reward_range;
    if incoming.settings().reward_range != range {
        configure(&mut incoming, &Reconfiguration { reward_range: Some(range), ..Reconfiguration::default() })?;
    }
    catalog::copy(outgoing, &mut incoming, is_reembedded)?;
    erased.iter().for_each(|&user| _ = incoming.forget_key(user as u64));
    incoming.take_interactions_of(outgoing)?;
    Ok(incoming)
}
