//! Changing the model in service. The change goes through the store, so every replica takes it, and a server that is
//! not running takes it when it starts.

use super::Location;
use crate::model::{successor, with_current_catalog};
use crate::store::{Change, Combine, KeptModel, LateRewards, Outcome, Position, Reconfiguration, Rule, Store, Write};
use serde::Serialize;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use wideband::{Bandit, Error, Result, Settings};

const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// The model to put into service.
pub enum Incoming {
    Folder(PathBuf),
    Kept(i64),
}

#[derive(Clone, Copy)]
pub struct SwapOptions {
    /// The model learns the stored decisions that it has not: all, unless it was once served from this store.
    pub relearn: bool,
    /// It may lack the prior that the holdout ranks by, because every request brings a baseline.
    pub without_prior: bool,
}

#[derive(Serialize)]
pub struct Swapped {
    /// The numbers under which the two models are kept.
    pub incoming: i64,
    pub outgoing: i64,
    /// False if no server has taken it yet.
    pub in_service: bool,
}

pub fn kept_models(location: &Location) -> Result<Vec<KeptModel>> {
    location.open()?.kept_models()
}

pub fn swap(location: &Location, incoming: &Incoming, options: SwapOptions) -> Result<Swapped> {
    let store = location.open()?;
    let (bandit, origin) = match incoming {
        Incoming::Folder(folder) => (Bandit::load(folder)?, folder.display().to_string()),
        Incoming::Kept(number @ 1..) => (store.load_model(Some(*number))?, format!("the kept model {number}")),
        Incoming::Kept(_) => return Err(Error::Invalid("the kept models' numbers start at 1".into())),
    };
    let (outgoing, progress) = (with_current_catalog(&*store)?, store.progress()?);
    let flags = store.flags()?.unwrap_or_default();
    if flags.late_rewards == LateRewards::Learn {
        bandit.require_revising("--late-rewards learn")?;
    }
    let has_holdout = flags.holdout > 0.0 || flags.shadow;
    if has_holdout && outgoing.has_prior() && !bandit.has_prior() && !options.without_prior {
        return Err(Error::Invalid(
            "the baseline is the prior's ranking, and this model has none, so a request without a baseline would fail; \
             if every request has one, add --without-prior"
                .into(),
        ));
    }
    let learned =
        Position::of(&bandit).filter(|position| position.store == progress.store).map_or(0, |own| own.learned);
    let relearn_after = options.relearn.then(|| learned.max(progress.pruned).min(progress.closed));
    // Servers do this again. Here it shows a model that does not fit, and leaves them little to do.
    let bandit = successor(&outgoing, bandit, &store.erased()?)?;
    let outgoing = store.keep_model(&outgoing, "taken out of service")?;
    let incoming = store.keep_model(&bandit, &format!("put into service from {origin}"))?;
    let in_service = submit(&*store, &[Write::Change(Change::Swap { model: incoming, relearn_after })])?;
    Ok(Swapped { incoming, outgoing, in_service })
}

/// Returns the saved model with the settings that `change` makes of its own.
pub fn configure(location: &Location, change: impl FnOnce(Settings) -> Result<Settings>) -> Result<Bandit> {
    fn if_changed<T: PartialEq>(old: T, new: T) -> Option<T> {
        (new != old).then_some(new)
    }
    let store = location.open()?;
    let mut bandit = store.load_model(None)?;
    let (old, new) = (bandit.settings().clone(), change(bandit.settings().clone())?);
    let changed = Reconfiguration {
        policy: if_changed(old.policy, new.policy),
        explore: if_changed(old.explore, new.explore),
        reward_range: if_changed(old.reward_range, new.reward_range),
        max_users: if_changed(old.max_users, new.max_users),
        max_interactions: if_changed(old.max_interactions, new.max_interactions),
        max_ids: if_changed(old.max_ids, new.max_ids),
        horizon: if_changed(old.horizon, new.horizon).flatten(),
        regret_bound: if_changed(old.regret_bound, new.regret_bound).flatten(),
        clear_horizon: if_changed(old.horizon, new.horizon) == Some(None),
        clear_regret_bound: if_changed(old.regret_bound, new.regret_bound) == Some(None),
    };
    store.flags()?.zip(changed.reward_range).map_or(Ok(()), |(flags, range)| flags.check_reward_range(range))?;
    bandit.configure(new)?;
    submit(&*store, &[Write::Change(Change::Configure(changed))]).map(|_| bandit)
}

/// Fails if a server with the flags of the last one would refuse these settings.
pub fn check_next_start(location: &Location, settings: &Settings) -> Result<()> {
    let flags = location.open().and_then(|store| store.flags()).ok().flatten();
    flags.map_or(Ok(()), |flags| flags.check_reward_range(settings.reward_range))
}

/// Stores changes as one, and while a server runs waits until a saved model has them.
pub(super) fn submit(store: &dyn Store, changes: &[Write]) -> Result<bool> {
    let unused = Rule { combine: Combine::First, default_reward: 0.0 };
    let number = match store.write(changes, unused, 0)?.last() {
        None => return Ok(true),
        Some(&Outcome::Changed(number)) => number,
        Some(_) => return Err(Error::io("the store", std::io::ErrorKind::StorageFull.into())),
    };
    store.flush()?;
    let start = Instant::now();
    loop {
        let is_deleted =
            || store.changes(number - 1, 1).map(|next| next.first().is_none_or(|next| next.number > number));
        if store.progress()?.saved.0 >= number || is_deleted()? {
            return Ok(true);
        }
        if !store.is_served()? || start.elapsed() > LONGEST_WAIT {
            return Ok(false);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
