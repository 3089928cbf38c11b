//! The spec's description of a request's body. The library declares the keys, and a test keeps the two alike.

use super::spec::{ActionId, Condition, UserId};
use serde::Serialize;
use serde_json::Value;
use std::collections::BTreeMap;
use utoipa::ToSchema;

/// The value of a named feature. Lists and objects hold further ones.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum Feature {
    Missing,
    Flag(bool),
    Number(f64),
    Text(String),
    // TypeScript cannot resolve a generated type that refers to itself.
    List(Vec<Value>),
    Group(BTreeMap<String, Value>),
}

/// A vector, or named features such as `{"country": "DE", "age": 31}`.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum Context {
    Vector(Vec<f32>),
    Named(BTreeMap<String, Feature>),
}

/// One of another ranker's candidates. Its further keys are features if they are numbers, and attributes for `where`.
#[derive(Serialize, ToSchema)]
pub struct CandidateRow {
    id: ActionId,
    /// On any scale. A higher one is better.
    score: Option<f64>,
    embedding: Option<Vec<f32>>,
}

/// The same as columns, each with a value for each id.
#[derive(Serialize, ToSchema)]
pub struct CandidateColumns {
    id: Vec<ActionId>,
    score: Option<Vec<f64>>,
    embedding: Option<Vec<Vec<f32>>>,
}

/// Rows or columns with ids, or plain embeddings whose ids are their row numbers.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum Candidates {
    Embeddings(Vec<Vec<f32>>),
    Rows(Vec<CandidateRow>),
    Columns(CandidateColumns),
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = DecisionRequest)]
pub struct RequestBody {
    /// It can be left out with a user, a history or candidates, or if the items have no embeddings.
    context: Option<Context>,
    /// Named features beside the context, such as `{"device": "phone"}`.
    features: Option<BTreeMap<String, Feature>>,
    /// Where on the site it is shown.
    #[schema(min_length = 1, max_length = 256)]
    placement: Option<String>,
    /// Repeating an id returns the same decision. By default the server makes one up.
    #[schema(min_length = 1, max_length = 256)]
    id: Option<String>,
    /// Whom it is for.
    user: Option<UserId>,
    /// Items that this visit has met, oldest first. They follow the user's own history, and are not added to it.
    history: Option<Vec<ActionId>>,
    /// Makes the items of the history ineligible.
    exclude_history: Option<bool>,
    /// How many different actions to show; by default 1.
    #[schema(minimum = 1, maximum = 1000)]
    k: Option<u32>,
    /// How many of the slate's bottom slots may explore; by default 1.
    #[schema(maximum = 1000)]
    explore_slots: Option<u32>,
    /// The only eligible actions.
    allow: Option<Vec<ActionId>>,
    /// Actions that are not eligible.
    exclude: Option<Vec<ActionId>>,
    /// Conditions on attributes, such as `{"category": ["shoes"], "price": {"max": 50}, "in_stock": true}`.
    #[serde(rename = "where")]
    filter: Option<BTreeMap<String, Condition>>,
    /// For each of some attributes, the most items of a slate that may share a value of it, such as `{"brand": 2}`.
    max_per: Option<BTreeMap<String, u32>>,
    /// The greatest cosine between the embeddings of two items of a slate.
    max_similarity: Option<f64>,
    /// Items that must be shown, by their slots from 0, such as `{"0": "sku-9"}`.
    pins: Option<BTreeMap<String, ActionId>>,
    /// The attribute that the predicted reward is multiplied by, such as a margin.
    value: Option<String>,
    /// The attribute that is then subtracted, such as a price.
    cost: Option<String>,
    /// Pass over unknown ids in `allow`, and show fewer than `k` if fewer are eligible.
    partial: Option<bool>,
    /// What to choose among instead of the catalog.
    candidates: Option<Candidates>,
    /// What the present system would show, best first. The holdout, and in shadow mode everyone, gets the first `k`.
    baseline: Option<Vec<ActionId>>,
    /// Adds `parts` to a ranking.
    explain: Option<bool>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;
    use utoipa::PartialSchema;

    #[test]
    fn the_spec_describes_every_key_of_a_request() {
        let schema = serde_json::to_value(RequestBody::schema()).unwrap();
        let described: BTreeSet<&str> = schema["properties"].as_object().unwrap().keys().map(String::as_str).collect();
        assert_eq!(described, wideband::Request::KEYS.iter().copied().chain(["id", "baseline", "explain"]).collect());
    }
}
