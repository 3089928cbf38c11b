//! How far a model has followed the store. It is saved with the model, in the same atomic step.

use super::{Commit, Progress};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tracing::warn;
use wideband::Bandit;

/// The annotation is a JSON object, of which this key is the service's.
const KEY: &str = "service";

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// Tells one store from another.
    pub store: i64,
    pub learned: i64,
    pub changes: i64,
    #[serde(default)]
    pub paused: bool,
    /// While it is paused, the change that did so. The revisions that follow it wait.
    #[serde(default)]
    pub paused_at: i64,
    /// How many late rewards the model has learned in its whole life.
    #[serde(default)]
    pub revisions: u64,
    /// All that the model has taken in was stored by then.
    #[serde(default)]
    pub commit: Commit,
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

    /// Where a model that starts to serve goes on from. It warns if that is not where the model left off.
    pub fn in_store(bandit: &Bandit, progress: &Progress) -> Self {
        let Progress { store, closed, changes, commit, .. } = *progress;
        let revisions = Self::of(bandit).map_or(0, |saved| saved.revisions);
        let present = Self { store, learned: closed, changes, commit, revisions, ..Self::default() };
        match Self::of(bandit) {
            Some(saved) if saved.store == store => {
                if saved.learned > closed || saved.changes > changes {
                    warn!("the store is older than this model, as if put back from a copy; what it had since is lost");
                }
                return Self {
                    learned: saved.learned.min(closed),
                    changes: saved.changes.min(changes),
                    paused_at: saved.paused_at.min(changes),
                    commit,
                    ..saved
                };
            }
            Some(_) if closed + changes == 0 => warn!(
                "this model has been served, but its store is missing or empty; \
                 its decisions, the lift and any change since its last save are not here"
            ),
            _ => {}
        }
        if present.learned + present.changes > 0 {
            warn!(
                "this model has not been served from this store; it will learn only decisions that close from now on"
            );
        }
        if present.changes > 0 {
            let count = present.changes;
            warn!("it may lack the {count} catalog changes made through this store; `wideband swap` would keep them");
        }
        present
    }

    /// The last change whose revision, if it is one, the model has.
    pub fn revised(self) -> i64 {
        if self.paused { self.paused_at } else { self.changes }
    }

    /// Positions in one store are ordered by this, even where a change has set learning back.
    pub fn order(self) -> (i64, i64) {
        (self.changes, self.learned)
    }

    pub fn mark(self, bandit: &mut Bandit) {
        let mut annotation = annotation(bandit);
        annotation.insert(KEY.to_owned(), serde_json::json!(self));
        bandit.set_annotation(Value::Object(annotation).to_string());
    }
}
