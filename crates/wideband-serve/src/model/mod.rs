//! What the store's decisions and changes do to a bandit. Nothing here knows of threads or of HTTP.

mod catalog;
pub mod holdout;
pub mod summary;

use crate::store::{Change, Position, Reconfiguration, Store};
use wideband::{Action, Bandit, Error, Result};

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

/// A bandit, and how far it has followed the store.
pub struct Served {
    pub bandit: Bandit,
    pub position: Position,
}

impl Served {
    /// The outer error is the store's, and the change must then be tried again.
    pub fn apply(&mut self, change: &Change, store: &dyn Store) -> Result<Result<(), Refusal>> {
        match *change {
            Change::Catalog(ref change) => return Ok(catalog::apply(&mut self.bandit, change)),
            Change::Configure(ref settings) => return Ok(configure(&mut self.bandit, settings).map_err(Refusal::from)),
            Change::Forget { user } => _ = self.bandit.forget_key(user as u64),
            Change::Pause => self.position.paused = true,
            Change::Resume { skip_through, .. } => {
                let skipped = if self.position.paused { skip_through } else { 0 };
                self.position =
                    Position { paused: false, learned: self.position.learned.max(skipped), ..self.position };
            }
            Change::Swap { model, relearn_after } => {
                let erased = store.erased()?;
                let incoming = match store.load_model(Some(model)) {
                    Err(error @ Error::Io { .. }) if store.is_shared() => return Err(error),
                    loaded => loaded.and_then(|incoming| successor(&self.bandit, incoming, &erased)),
                };
                match incoming {
                    Ok(incoming) => self.replace(incoming),
                    Err(error) => return Ok(Err(error.into())),
                }
                self.position.learned = relearn_after.unwrap_or(self.position.learned);
            }
        }
        Ok(Ok(()))
    }

    pub fn replace(&mut self, mut bandit: Bandit) {
        bandit.take_counts_of(&self.bandit);
        self.bandit = bandit;
    }
}

pub fn configure(bandit: &mut Bandit, change: &Reconfiguration) -> Result<()> {
    let mut settings = bandit.settings().clone();
    settings.policy = change.policy.unwrap_or(settings.policy);
    settings.explore = change.explore.unwrap_or(settings.explore);
    settings.reward_range = change.reward_range.unwrap_or(settings.reward_range);
    settings.max_users = change.max_users.unwrap_or(settings.max_users);
    settings.horizon = change.horizon.or(settings.horizon.filter(|_| !change.clear_horizon));
    // A regret bound needs a horizon, so it goes with it.
    let keeps_bound = !change.clear_regret_bound && settings.horizon.is_some();
    settings.regret_bound = change.regret_bound.or(settings.regret_bound.filter(|_| keeps_bound));
    bandit.configure(settings)
}

/// Makes `incoming` take every request that `outgoing` takes: it gets the same catalog and reward range. It also
/// forgets the users that were erased.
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
    if shape(&incoming) != shape(outgoing) {
        let (new, old) = (shape(&incoming), shape(outgoing));
        return Err(Error::Invalid(format!("the model has {new}, but the one in service has {old}")));
    }
    let range = outgoing.settings().reward_range;
    if incoming.settings().reward_range != range {
        configure(&mut incoming, &Reconfiguration { reward_range: Some(range), ..Reconfiguration::default() })?;
    }
    catalog::copy(outgoing, &mut incoming)?;
    erased.iter().for_each(|&user| _ = incoming.forget_key(user as u64));
    Ok(incoming)
}
