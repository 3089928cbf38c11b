//! How far a model has followed the store. It is saved with the model, in the same atomic step.

use crate::store::Store;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use wideband::{Bandit, Result};

/// The annotation is a JSON object, of which this key is the service's.
const KEY: &str = "service";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// Tells one store from another.
    store: i64,
    pub learned: i64,
    pub changes: i64,
}

fn annotation(bandit: &Bandit) -> Map<String, Value> {
    let other_text = || {
        Map::from_iter(
            [("text".to_owned(), bandit.annotation().into())].into_iter().filter(|_| !bandit.annotation().is_empty()),
        )
    };
    serde_json::from_str(bandit.annotation()).unwrap_or_else(|_| other_text())
}

impl Position {
    pub fn of(bandit: &Bandit) -> Option<Self> {
        serde_json::from_value(annotation(bandit).remove(KEY)?).ok()
    }

    pub fn mark(self, bandit: &mut Bandit) {
        let mut annotation = annotation(bandit);
        annotation.insert(KEY.to_owned(), serde_json::json!(self));
        bandit.set_annotation(Value::Object(annotation).to_string());
    }
}

/// Finds where the model left off, and brings its catalog and its count of decisions up to date.
pub fn recover(bandit: &mut Bandit, store: &Store) -> Result<Position> {
    let progress = store.progress()?;
    let present = Position { store: progress.store, learned: progress.closed, changes: progress.changes };
    let mut position = match Position::of(bandit).filter(|position| position.store == progress.store) {
        // A store that was restored from a backup may be behind the model.
        Some(saved) => Position {
            learned: saved.learned.min(present.learned),
            changes: saved.changes.min(present.changes),
            ..saved
        },
        None if progress.stored + progress.changes == 0 => present,
        None => {
            say!(
                "warning: this model has not been served from this store; it will learn only decisions that close from now on"
            );
            if progress.changes > 0 {
                say!(
                    "warning: it may lack the {} catalog changes made through this store; send them again",
                    progress.changes
                );
            }
            present
        }
    };
    let changes = store.changes_after(position.changes)?;
    let lost = present.changes - position.changes - changes.len() as i64;
    if lost > 0 {
        say!(
            "warning: this model is older than the store and lacks {lost} catalog changes that are no longer kept; send them again"
        );
    }
    for (id, embedding) in changes {
        if let Err(error) = crate::learner::apply(bandit, &id, embedding.as_ref()) {
            say!("warning: a stored change to the action {id} no longer applies: {error}");
        }
    }
    position.changes = present.changes;
    bandit.skip_to(progress.draws as u64);
    position.mark(bandit);
    Ok(position)
}
