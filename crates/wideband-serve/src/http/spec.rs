//! The OpenAPI document, generated from the handlers and their types.

use super::body::json;
use super::error::ApiError;
use super::{actions, control, decisions, histories, listing, monitoring, rewards, status, why};
use axum::response::Response;
use serde::Serialize;
use std::collections::BTreeMap;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{self, Content, Ref, RefOr, ResponseBuilder};
use utoipa::{IntoResponses, OpenApi, ToSchema};

/// An id in the catalog or a row number; in a built-in action space, a list of elements or coordinates.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = Action)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum ActionId {
    Integer(i64),
    Text(String),
    List(Vec<f64>),
}

/// `17` and `"17"` are the same user.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(as = User)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum UserId {
    Integer(i64),
    Text(String),
}

/// What an item has for one attribute. In a change, null clears it.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum Attribute {
    Missing,
    Flag(bool),
    Number(f64),
    Text(String),
    Texts(Vec<String>),
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum Scalar {
    Flag(bool),
    Number(f64),
    Text(String),
}

/// Both ends are included.
#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Bounds {
    min: Option<f64>,
    max: Option<f64>,
}

/// A value, one of a list, or a number within bounds.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum Match {
    Is(Scalar),
    AnyOf(Vec<Scalar>),
    Between(Bounds),
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Negation {
    not: Match,
}

/// What an attribute must be, or must not be.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes the library's type")]
pub enum Condition {
    Matches(Match),
    Not(Negation),
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "it describes the library's type")]
pub struct RankReply {
    /// Best first.
    actions: Vec<ActionId>,
    /// The predicted reward of each.
    rewards: Vec<f64>,
    /// With `explain`, the named parts of each action's score, in log odds.
    parts: Option<Vec<BTreeMap<String, f64>>>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "it describes the library's type")]
pub struct Group {
    decisions: u64,
    /// The mean per decision.
    reward: Option<f64>,
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "it describes the library's type")]
pub struct LiftReply {
    bandit: Group,
    baseline: Group,
    /// bandit / baseline − 1.
    lift: Option<f64>,
    /// A 90% interval that holds however often it is looked at.
    #[schema(min_items = 2, max_items = 2)]
    ci: Option<Vec<f64>>,
    /// The holdout's share in this test.
    holdout: f64,
}

/// What every decision record has. Readers ignore other keys.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it describes the library's type")]
pub struct DecisionRecord {
    version: u32,
    id: String,
    context: Vec<f32>,
    actions: Vec<ActionId>,
    probabilities: Vec<f64>,
    support: Vec<ActionId>,
    support_probabilities: Vec<f64>,
    /// What the page really showed, if it said.
    shown: Option<Vec<ActionId>>,
    /// One for each of `shown`, or else of `actions`, and null while unknown.
    rewards: Vec<Option<f64>>,
    /// For each of `actions`, the attribute that the request's `value` names, as it was.
    values: Option<Vec<f64>>,
    /// The same for `cost`.
    costs: Option<Vec<f64>>,
}

/// The errors that the guarded routes share.
pub struct Refusals;

impl IntoResponses for Refusals {
    fn responses() -> BTreeMap<String, RefOr<openapi::Response>> {
        let refusal = |(status, description): (u16, &str)| {
            let content = Content::new(Some(Ref::from_schema_name(ApiError::name())));
            (
                status.to_string(),
                ResponseBuilder::new().description(description).content("application/json", content).into(),
            )
        };
        BTreeMap::from(
            [
                (400, "The request does not fit the model; `field` says where"),
                (401, "The token is missing or wrong"),
                (403, "The token is read-only; or the server has none, and a web page tried to write or the Host is not its own"),
                (404, "There is no such decision or action"),
                (408, "The body did not arrive within 30 s"),
                (413, "The body is beyond 4 MiB"),
                (429, "The server is overloaded"),
                (503, "The store failed, or the server is stopping"),
                (507, "The disk or the store is full"),
            ]
            .map(refusal),
        )
    }
}

#[derive(OpenApi)]
#[openapi(
    info(title = "wideband", description = "Decide now, and learn when the reward arrives."),
    paths(
        decisions::decide, decisions::rank, decisions::cancel, rewards::reward, rewards::shown, rewards::record,
        histories::add,
        actions::upsert, actions::amend, actions::remove, actions::bulk, listing::list, listing::one,
        control::forget, control::settings, control::configure, control::pause, control::resume,
        monitoring::lift, monitoring::health, monitoring::readiness, monitoring::metrics, status::page, why::page, openapi
    ),
    components(schemas(ApiError, ActionId, UserId, DecisionRecord)),
    security((), ("token" = []))
)]
struct Spec;

/// This document
#[utoipa::path(get, path = "/openapi.json", responses((status = 200, description = "The spec", body = BTreeMap<String, Value>), Refusals))]
pub async fn openapi() -> Response {
    let mut spec = Spec::openapi();
    spec.components
        .get_or_insert_default()
        .add_security_scheme("token", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    json(&spec)
}
