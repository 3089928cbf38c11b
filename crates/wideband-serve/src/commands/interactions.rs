//! Adding a table of interactions to the model in service.

use super::Location;
use super::swap::submit;
use crate::store::{Change, Write};
use serde::Serialize;
use wideband::{Action, Bandit, Result};

/// Keeps one change to some megabytes.
const MOST_ROWS: usize = 500_000;

#[derive(Serialize)]
pub struct Added {
    pub added: usize,
    /// The rows whose item the saved model's catalog does not have.
    pub unknown: usize,
    /// False if no server has taken them yet.
    pub in_service: bool,
}

/// Stores all rows or none. `rows` gets the saved model, and gives each user's key with an item.
pub fn add_interactions<I: Iterator<Item = (u64, Action)>>(
    location: &Location,
    rows: impl FnOnce(&Bandit) -> I,
) -> Result<Added> {
    let store = location.open()?;
    let saved = store.load_model(None)?;
    saved.require_histories("add-interactions")?;
    let mut rows = rows(&saved).map(|(user, item)| (user as i64, item)).peekable();
    drop(saved);
    let mut changes = Vec::new();
    while rows.peek().is_some() {
        let some = rows.by_ref().take(MOST_ROWS).collect();
        changes.push(Write::Change(Change::Interactions { rows: some, is_awaited: rows.peek().is_none() }));
    }
    let in_service = submit(&*store, &changes)?;
    // The catalog that took them may be newer than the one that was saved before.
    let (saved, mut outcome) = (store.load_model(None)?, Added { added: 0, unknown: 0, in_service });
    for change in &changes {
        let Write::Change(Change::Interactions { rows, .. }) = change else { continue };
        let unknown =
            rows.iter().filter(|row| saved.action_count().is_some() && saved.embedding(&row.1).is_none()).count();
        (outcome.added, outcome.unknown) = (outcome.added + rows.len() - unknown, outcome.unknown + unknown);
    }
    Ok(outcome)
}
