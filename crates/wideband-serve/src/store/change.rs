//! All that alters a served model, other than a closed window. Stores keep these types in MessagePack, by their names.

use super::records::{Revision, decode, encode};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use wideband::{Action, AttributeValue, Policy, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Catalog(CatalogChange),
    Configure(Reconfiguration),
    /// Storing this also deletes the user's decisions.
    Forget {
        user: i64,
    },
    Pause,
    /// The decisions up to `skip_through` are never learned.
    Resume {
        skip_through: i64,
        /// How far learning had come, if any are skipped. Storing this marks those in between for good.
        #[serde(default)]
        skip_after: Option<i64>,
        /// The change that paused, if any are skipped. Storing this makes the late rewards since then count no more.
        #[serde(default)]
        skip_revisions_after: Option<i64>,
    },
    /// Puts a kept model into service. It learns the decisions after `relearn_after` again.
    Swap {
        model: i64,
        relearn_after: Option<i64>,
    },
    Interactions {
        /// Each user's key with an item, oldest first.
        rows: Vec<(i64, Action)>,
        /// Whether a command waits for a saved model to have them.
        is_awaited: bool,
    },
    /// A store adds this in the same commit as its late reward.
    Revise(Revision),
}

/// All of it applies, or none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CatalogChange {
    pub items: Vec<Item>,
    pub remove: Vec<Action>,
    /// Whether an id that the catalog lacks is an error in `remove`, and among the items with no embedding.
    pub must_exist: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Item {
    pub id: Action,
    /// Little-endian f32. Without it the item keeps the one that it has.
    #[serde(with = "serde_bytes")]
    embedding: Option<Vec<u8>>,
    pub attributes: BTreeMap<String, AttributeValue>,
}

impl Item {
    pub fn new(id: Action, embedding: Option<&[f32]>, attributes: BTreeMap<String, AttributeValue>) -> Self {
        Self { id, embedding: embedding.map(|values| bytemuck::cast_slice(values).to_vec()), attributes }
    }

    pub fn embedding(&self) -> Option<impl Iterator<Item = f32>> {
        Some(self.embedding.as_ref()?.chunks_exact(4).map(bytemuck::pod_read_unaligned))
    }
}

/// The settings to change. The others stay.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reconfiguration {
    pub policy: Option<Policy>,
    pub explore: Option<f64>,
    pub reward_range: Option<(f64, f64)>,
    pub max_users: Option<usize>,
    pub max_interactions: Option<usize>,
    pub max_ids: Option<usize>,
    pub horizon: Option<u64>,
    pub regret_bound: Option<f64>,
    /// These are apart, because a nil in a stored change means that the setting stays.
    #[serde(default)]
    pub clear_horizon: bool,
    #[serde(default)]
    pub clear_regret_bound: bool,
}

/// A change in its place in the store.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub number: i64,
    /// It applies once this decision is learned, so that every replica has it at the same point.
    pub after: i64,
    pub change: Change,
}

impl Change {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        encode(self, 0)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        decode(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn changes_of_earlier_releases_clear_nothing_and_mark_nothing() {
        let read = |old| Change::from_bytes(&encode(&old, 0).unwrap()).unwrap();
        let settings = json!({"policy": null, "explore": 0.5, "reward_range": null, "max_users": null,
            "horizon": null, "regret_bound": null});
        let expected = Reconfiguration { explore: Some(0.5), ..Reconfiguration::default() };
        assert_eq!(read(json!({"Configure": settings})), Change::Configure(expected));
        let resume = Change::Resume { skip_through: 7, skip_after: None, skip_revisions_after: None };
        assert_eq!(read(json!({"Resume": {"skip_through": 7}})), resume);
    }
}
