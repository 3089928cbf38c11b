//! Changing the catalog.

use super::body::{Body, PathId, check_id, json};
use super::error::ApiError;
use super::lanes::{Lane, run_in};
use super::spec::{ActionId, Attribute, Refusals};
use super::storing::change;
use super::{App, Reply};
use crate::shared::Shared;
use crate::store::{CatalogChange, Change, Item};
use axum::extract::State;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashSet};
use utoipa::ToSchema;
use wideband::{Action, AttributeValue, Bandit, Matrix};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ActionRequest {
    /// Without it, an action that exists keeps its own.
    embedding: Option<Vec<f32>>,
    /// Strings, numbers, booleans or lists of strings. Null clears one, and those that are not named stay.
    #[schema(value_type = Option<BTreeMap<String, Attribute>>)]
    attributes: Option<BTreeMap<String, AttributeValue>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NamedAction {
    #[schema(value_type = ActionId)]
    id: Action,
    /// Without it, an action that exists keeps its own.
    embedding: Option<Vec<f32>>,
    #[schema(value_type = Option<BTreeMap<String, Attribute>>)]
    attributes: Option<BTreeMap<String, AttributeValue>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BulkRequest {
    actions: Option<Vec<NamedAction>>,
    /// Ids that the catalog lacks are passed over.
    #[schema(value_type = Option<Vec<ActionId>>)]
    remove: Option<Vec<Action>>,
}

#[derive(Serialize, ToSchema)]
pub struct ActionReply {
    #[schema(value_type = ActionId)]
    id: Action,
}

#[derive(Serialize, ToSchema)]
pub struct BulkReply {
    /// How many the request had.
    actions: usize,
    remove: usize,
}

pub fn check_catalog(bandit: &Bandit, field: &str) -> Result<(), ApiError> {
    bandit.action_count().map(drop).ok_or_else(|| ApiError::bad(field, "this model has no catalog"))
}

/// An id from a path or a query, where all is text.
pub fn parse_id(bandit: &Bandit, field: &str, id: String) -> Result<Action, ApiError> {
    check_catalog(bandit, field)?;
    match id.parse() {
        _ if bandit.has_string_ids() => Ok(Action::Text(id)),
        Ok(number) => Ok(Action::Int(number)),
        Err(_) => Err(ApiError::bad(field, format!("this catalog's ids are integers, but the id is {id:?}"))),
    }
}

pub fn check_type(bandit: &Bandit, id: &Action) -> Result<(), ApiError> {
    match (id, bandit.has_string_ids()) {
        (Action::Text(_), true) | (Action::Int(_), false) => Ok(()),
        (_, texts) => {
            let kind = if texts { "strings" } else { "integers" };
            Err(ApiError::bad("id", format!("this catalog's ids are {kind}, but the id is {id}")))
        }
    }
}

/// Checks all that does not depend on what the catalog holds.
fn item(bandit: &Bandit, id: Action, request: ActionRequest) -> Result<Item, ApiError> {
    check_type(bandit, &id)?;
    if let (Action::Text(text), None) = (&id, bandit.embedding(&id)) {
        check_id("id", text)?;
    }
    let refuse = |message: String| ApiError::bad("embedding", message);
    let embedding = match request.embedding {
        None if request.attributes.is_none() && bandit.has_embeddings() => {
            return Err(refuse("give an embedding, attributes or both".into()));
        }
        None => None,
        Some(_) if !bandit.has_embeddings() => return Err(refuse("this catalog's items have no embeddings".into())),
        Some(values) if values.len() != bandit.dim() => {
            return Err(refuse(format!(
                "the embedding has {} numbers, but {} are expected",
                values.len(),
                bandit.dim()
            )));
        }
        Some(values) => {
            Some(Matrix::new(values, bandit.dim()).map_err(|error| refuse(format!("the embedding's {error}")))?)
        }
    };
    Ok(Item::new(id, embedding.as_ref().map(Matrix::as_slice), request.attributes.unwrap_or_default()))
}

async fn change_one(shared: &Shared, id: String, body: Body, must_exist: bool) -> Reply {
    let bandit = shared.bandit();
    let id = parse_id(&bandit, "id", id)?;
    let lane = (!body.is_small()).then_some(Lane::Catalog);
    let item = run_in(lane, move || item(&bandit, id, body.parse()?)).await?;
    if must_exist && item.embedding().is_some() {
        return Err(ApiError::bad("embedding", "PATCH takes only attributes; PUT changes an embedding"));
    }
    let (id, catalog) = (item.id.clone(), CatalogChange { items: vec![item], remove: Vec::new(), must_exist });
    change(shared, Change::Catalog(catalog), "attributes").await.map(|()| json(&ActionReply { id }))
}

/// Add an action, or change its embedding or attributes
#[utoipa::path(put, path = "/v1/actions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)), request_body = ActionRequest,
    responses((status = 200, description = "The change is stored, and decisions see it", body = ActionReply), Refusals))]
pub async fn upsert(State(shared): App, PathId(id): PathId, body: Body) -> Reply {
    change_one(&shared, id, body, false).await
}

/// Set attributes of an action that exists
#[utoipa::path(patch, path = "/v1/actions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)), request_body = ActionRequest,
    responses((status = 200, description = "The change is stored, and decisions see it", body = ActionReply), Refusals))]
pub async fn amend(State(shared): App, PathId(id): PathId, body: Body) -> Reply {
    change_one(&shared, id, body, true).await
}

/// Remove an action
#[utoipa::path(delete, path = "/v1/actions/{id}", params(("id" = String, Path, min_length = 1, max_length = 256)),
    responses((status = 200, description = "The change is stored, and decisions see it", body = ActionReply), Refusals))]
pub async fn remove(State(shared): App, PathId(id): PathId) -> Reply {
    let id = parse_id(&shared.bandit(), "id", id)?;
    let catalog = CatalogChange { items: Vec::new(), remove: vec![id.clone()], must_exist: true };
    change(&shared, Change::Catalog(catalog), "id").await.map(|()| json(&ActionReply { id }))
}

fn bulk_change(bandit: &Bandit, request: BulkRequest) -> Result<CatalogChange, ApiError> {
    check_catalog(bandit, "actions")?;
    if request.actions.is_none() && request.remove.is_none() {
        return Err(ApiError::bad("actions", "give actions, remove or both"));
    }
    let mut seen = HashSet::new();
    let mut once = |id: &Action| match seen.insert(id.to_string()) {
        true => Ok(()),
        false => Err(ApiError::bad("id", format!("the id {id} is in the request twice"))),
    };
    let checked = |(at, NamedAction { id, embedding, attributes })| {
        let item = once(&id).and_then(|()| item(bandit, id, ActionRequest { embedding, attributes }));
        item.map_err(|error| error.within("actions", at))
    };
    let items = request.actions.into_iter().flatten().enumerate().map(checked).collect::<Result<_, _>>()?;
    let remove = request.remove.unwrap_or_default();
    for (at, id) in remove.iter().enumerate() {
        check_type(bandit, id).and_then(|()| once(id)).map_err(|error| error.within("remove", at))?;
    }
    Ok(CatalogChange { items, remove, must_exist: false })
}

/// Add, change and remove many actions. All of it is done, or none
#[utoipa::path(post, path = "/v1/actions", request_body = BulkRequest,
    responses((status = 200, description = "The changes are stored, and decisions see them", body = BulkReply), Refusals))]
pub async fn bulk(State(shared): App, body: Body) -> Reply {
    let (bandit, lane) = (shared.bandit(), (!body.is_small()).then_some(Lane::Catalog));
    let catalog = run_in(lane, move || bulk_change(&bandit, body.parse()?)).await?;
    let reply = BulkReply { actions: catalog.items.len(), remove: catalog.remove.len() };
    change(&shared, Change::Catalog(catalog), "actions").await.map(|()| json(&reply))
}
