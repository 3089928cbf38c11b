//! Reading the catalog.

use super::actions::{check_catalog, parse_id};
use super::body::{PathId, long_json};
use super::error::ApiError;
use super::lanes::Lane;
use super::spec::{ActionId, Attribute, Refusals};
use super::storing::catch_up;
use super::{App, Reply};
use axum::extract::{RawQuery, State};
use serde::Serialize;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use utoipa::ToSchema;
use wideband::{Action, AttributeValue, Bandit};

const USUAL_PAGE: usize = 1000;
const LONGEST_PAGE: usize = 10_000;
const MOST_NUMBERS: usize = 1 << 20;

#[derive(Serialize, ToSchema)]
pub struct ListedAction<'a> {
    #[schema(value_type = ActionId)]
    id: &'a Action,
    #[serde(skip_serializing_if = "Option::is_none")]
    embedding: Option<&'a [f32]>,
    #[schema(value_type = BTreeMap<String, Attribute>)]
    attributes: BTreeMap<&'a str, &'a AttributeValue>,
}

#[derive(Serialize, ToSchema)]
pub struct ActionPage<'a> {
    actions: Vec<ListedAction<'a>>,
    /// The path and query of the next page, or null after the last.
    next: Option<String>,
}

fn listed<'a>(bandit: &'a Bandit, id: &'a Action) -> Option<ListedAction<'a>> {
    let embedding = bandit.embedding(id).filter(|_| bandit.has_embeddings());
    Some(ListedAction { id, embedding, attributes: bandit.attributes(id)? })
}

/// Pages go by id, so that changes in between neither repeat nor skip an action that stays.
fn by_id(left: &Action, right: &Action) -> Ordering {
    match (left, right) {
        (Action::Text(left), Action::Text(right)) => left.cmp(right),
        _ => left.as_int().cmp(&right.as_int()),
    }
}

fn page(bandit: &Bandit, query: &str) -> Reply {
    check_catalog(bandit, "actions")?;
    let (mut after, mut limit) = (None, USUAL_PAGE);
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            "after" => after = Some(parse_id(bandit, "after", value.into_owned())?),
            "limit" => {
                let fault =
                    || ApiError::bad("limit", format!("limit is {value:?}, but it must be from 1 to {LONGEST_PAGE}"));
                limit = value.parse().ok().filter(|limit| (1..=LONGEST_PAGE).contains(limit)).ok_or_else(fault)?;
            }
            _ => return Err(ApiError::bad(&name, format!("unknown parameter {name:?}; expected after or limit"))),
        }
    }
    let (mut ids, length) = (bandit.ids().unwrap_or_default(), limit.min(MOST_NUMBERS / bandit.dim()));
    ids.retain(|id| after.as_ref().is_none_or(|after| by_id(id, after).is_gt()));
    let has_more = ids.len() > length;
    if has_more {
        ids.select_nth_unstable_by(length, by_id);
        ids.truncate(length);
    }
    ids.sort_unstable_by(by_id);
    let next = ids.last().filter(|_| has_more).map(|last| {
        let last = if let Action::Text(text) = last { text.clone() } else { last.to_string() };
        format!(
            "/v1/actions?after={}&limit={limit}",
            form_urlencoded::byte_serialize(last.as_bytes()).collect::<String>()
        )
    });
    long_json(&ActionPage { actions: ids.iter().filter_map(|id| listed(bandit, id)).collect(), next })
}

/// The catalog, in pages and by id
#[utoipa::path(get, path = "/v1/actions", params(
        ("after" = Option<String>, Query, description = "The last id of the page before"),
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 10000, description = "1,000 by default")),
    responses((status = 200, description = "One page", body = ActionPage), Refusals))]
pub async fn list(State(shared): App, RawQuery(query): RawQuery) -> Reply {
    catch_up(&shared, 0).await;
    Lane::Catalog.run(move || page(&shared.bandit(), &query.unwrap_or_default())).await
}

/// One action
#[utoipa::path(get, path = "/v1/actions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)),
    responses((status = 200, description = "The action", body = ListedAction), Refusals))]
pub async fn one(State(shared): App, PathId(id): PathId) -> Reply {
    catch_up(&shared, 0).await;
    let bandit = shared.bandit();
    let id = parse_id(&bandit, "id", id)?;
    long_json(&listed(&bandit, &id).ok_or_else(|| ApiError::no_action(&id))?)
}
