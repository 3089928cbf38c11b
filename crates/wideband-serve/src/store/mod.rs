//! What a store keeps, and the one interface to both kinds: [`sqlite`] for one server, [`postgres`] for replicas.
//!
//! A store holds two sequences. *Decisions* get consecutive numbers, in which order they are closed and learned.
//! *Changes* are all else that alters the model. A saved model notes its [`Position`] in both, so whoever loads it can
//! go on from there and learn each decision exactly once.
//!
//! A late reward that counts is a change too, and its row has that change's number. A model that has learned the
//! decision revises it at that change. One that learns it later takes the rows of the changes that it has passed.

mod change;
#[cfg(all(test, unix))]
mod conformance;
mod flags;
mod jobs;
mod position;
pub mod postgres;
mod records;
pub mod sqlite;

pub use change::{CatalogChange, Change, Entry, Item, Reconfiguration};
pub use flags::{Flags, LateRewards};
pub use jobs::{Decisions, Figures, Journal, Models, Store, Upkeep};
pub use position::Position;
pub use records::{Combine, NewDecision, NewReward, NewShown, Outcome, Revision, Reward, Rule, Stored, Write};

use serde::{Deserialize, Serialize};
use std::time::Duration;
use wideband::{Bandit, Result};

/// How many rows to read at a time when going through all.
pub const PAGE: u32 = 256;
/// Clicks that are not learned yet are looked for in this many of a user's decisions, the latest.
const MOST_RECENT: u32 = 256;
/// And taken from this many that have a reward.
const MOST_REWARDED: u32 = 32;
/// After an outage, clients get up to this long to retry the rewards that they could not deliver.
pub const GRACE: Duration = Duration::from_secs(60);
/// A time that is further ahead than this was written before the clock was set back.
const CLOCK_SLACK_MS: i64 = 1000;

/// How far a store has come.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Progress {
    /// Tells one store from another.
    pub store: i64,
    /// The last decision whose reward window has closed.
    pub closed: i64,
    /// The last decision that may be learned. The leader sets the pace, so that all replicas keep one order.
    pub released: i64,
    /// The last decision that the summary counts.
    pub tallied: i64,
    /// The last decision that retention has deleted.
    pub pruned: i64,
    /// The last change.
    pub changes: i64,
    /// The [`Position::order`] of the saved model, where replicas share one.
    pub saved: (i64, i64),
    /// The bandit's count of decisions, so that a restart repeats no draw. Replicas have none in common.
    pub draws: Option<u64>,
    /// The last commit that a model can depend on.
    pub commit: Commit,
    /// The store's clock, in milliseconds since 1970.
    pub now_ms: i64,
}

/// A database that is restored or fails over gives its numbers out again, so the token tells two such commits apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Commit {
    pub number: i64,
    pub token: i64,
}

/// The decisions above `after` and up to `through`, whose rewards an operator has declared bad.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Skipped {
    /// The change that did so.
    pub change: i64,
    pub after: i64,
    pub through: i64,
}

impl Skipped {
    pub fn covers(&self, stored: &Stored) -> bool {
        stored.closed && self.has(stored.number)
    }

    pub fn has(&self, number: i64) -> bool {
        self.after < number && number <= self.through
    }
}

/// A user's part in the test with one holdout share.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct UserTotal {
    pub user: i64,
    /// Or a negative number, which the summary has given to one placement in such a test.
    pub share: f64,
    pub decisions: f64,
    pub reward: f64,
}

/// What the decisions after `from` and up to `through` add to the figures.
pub struct Tally {
    pub from: i64,
    pub through: i64,
    /// The summary that it builds on, and the new one.
    pub earlier: String,
    pub summary: String,
    pub users: Vec<UserTotal>,
}

/// A model that is kept, to be put into service.
#[derive(Clone, Debug, Serialize)]
pub struct KeptModel {
    pub number: i64,
    /// When it was kept, in milliseconds since 1970.
    pub time_ms: i64,
    pub note: String,
}

/// Passes on pages of the closed decisions up to `through`, and then pages of the open ones if they are wanted.
pub fn each_page(
    store: &dyn Store,
    through: i64,
    with_open: bool,
    mut take: impl FnMut(Vec<Stored>) -> Result<()>,
) -> Result<()> {
    for open in [false].into_iter().chain(with_open.then_some(true)) {
        let mut after = 0;
        loop {
            let page = if open { store.open(after, PAGE)? } else { store.closed(after, through, PAGE)? };
            let Some(last) = page.last() else { break };
            after = last.number;
            take(page)?;
        }
    }
    Ok(())
}

pub fn each_change(store: &dyn Store, mut after: i64, mut take: impl FnMut(Entry) -> Result<()>) -> Result<()> {
    loop {
        let page = store.changes(after, 16)?;
        let Some(last) = page.last() else { return Ok(()) };
        after = last.number;
        page.into_iter().try_for_each(&mut take)?;
    }
}

/// Passes on each late reward that counts from a change above `after` and up to `through`, as that change's number and
/// the decision.
pub fn each_revised(store: &dyn Store, mut after: i64, through: i64, mut take: impl FnMut(i64, &Stored)) -> Result<()> {
    while after < through {
        let page = store.revisions(after, through, PAGE)?;
        let Some(&(last, _)) = page.last() else { break };
        after = last;
        for (change, id) in page {
            store.find(&id)?.inspect(|stored| take(change, stored));
        }
    }
    Ok(())
}

fn each_user_total(store: &dyn Store, mut take: impl FnMut(&[UserTotal]) -> Result<()>) -> Result<()> {
    let mut first = Some(i64::MIN);
    while let Some(from) = first {
        let page = store.user_totals_from(from, 16 * PAGE)?;
        first = page.last().and_then(|last| last.user.checked_add(1));
        take(&page)?;
    }
    Ok(())
}

/// The kept models that changes after this one put into service.
pub fn awaited_models(store: &dyn Store, after: i64) -> Result<Vec<i64>> {
    let mut numbers = Vec::new();
    each_change(store, after, |entry| {
        if let Change::Swap { model, .. } = entry.change {
            numbers.push(model);
        }
        Ok(())
    })?;
    Ok(numbers)
}

/// The kept models that a copy of the store needs beside `bandit`.
fn models_to_copy(source: &dyn Store, bandit: &Bandit) -> Result<Vec<KeptModel>> {
    let awaited = awaited_models(source, Position::of(bandit).map_or(0, |position| position.changes))?;
    Ok(source.kept_models()?.into_iter().filter(|kept| awaited.contains(&kept.number)).collect())
}

fn no_such_model(number: i64) -> wideband::Error {
    wideband::Error::Invalid(format!("no model with the number {number} is kept; `wideband models` lists them"))
}

fn older_store(place: impl std::fmt::Display) -> wideband::Error {
    wideband::Error::Invalid(format!("{place} has the store of an older release; serve it with this one first"))
}
